//! Hosts in network namespaces, for a benchmark and for the tests. Each lives as long as the process that holds it open.

use anyhow::{Context, Result, ensure};
use std::io::{BufRead, BufReader};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};

/// A command from words separated by spaces. It finds the administrator's programs too.
fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command
        .args(words)
        .env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default()));
    command
}

/// A host with only loopback, until it is wired to others. Making one needs root.
pub struct Host(Child);

impl Host {
    pub fn new() -> Result<Self> {
        // It ends with its input, so nothing is left even if this process is killed.
        let mut holder = command("unshare --net sh -c");
        let mut holder =
            holder.arg("echo; exec cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let ready =
            BufReader::new(holder.stdout.take().context("the pipe is missing")?).lines().next();
        ready.context("cannot make a network namespace; that needs root")??;
        let host = Self(holder);
        host.run("ip link set lo up").map(|_| host)
    }

    /// Moves the calling thread here, with the sockets, threads and processes that it goes on to make.
    pub fn enter(&self) -> Result<()> {
        Ok(rustix::thread::move_into_link_name_space(
            std::fs::File::open(self.namespace())?.as_fd(),
            None,
        )?)
    }

    fn namespace(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }

    /// A command that runs on this host, as the same process.
    pub fn command(&self, line: &str) -> Command {
        command(&format!("nsenter --net={} {line}", self.namespace()))
    }

    /// Runs a shell script on this host.
    pub fn run(&self, script: &str) -> Result<String> {
        let output = self.command("sh -ec").arg(script).output().context("cannot run nsenter")?;
        ensure!(
            output.status.success(),
            "`{script}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// Joins two hosts with a veth pair. Each end is a device name and its addresses.
    pub fn wire(&self, own: &str, other: &Self, theirs: &str) -> Result<()> {
        let device = |end: &str| end.split(' ').next().unwrap_or_default().to_owned();
        self.run(&format!(
            "ip link add {} type veth peer name {} netns {}",
            device(own),
            device(theirs),
            other.0.id()
        ))?;
        for (host, end) in [(self, own), (other, theirs)] {
            let options = |address: &str| if address.contains(':') { "nodad" } else { "" };
            let add = |address| {
                format!("ip address add {address} dev {} {}; ", device(end), options(address))
            };
            host.run(&format!(
                "{}ip link set {} up",
                end.split(' ').skip(1).map(add).collect::<String>(),
                device(end)
            ))?;
        }
        Ok(())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
