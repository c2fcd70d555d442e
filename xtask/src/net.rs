//! Test hosts in network namespaces. Each lives as long as the process that holds it open.

use crate::shell::{command, read};
use anyhow::{Context, Result};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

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

    /// The file of its namespace.
    pub fn namespace(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }

    /// A command that runs on this host, as the same process.
    pub fn command(&self, line: &str) -> Command {
        command(&format!("nsenter --net={} {line}", self.namespace()))
    }

    /// Runs a shell script on this host.
    pub fn run(&self, script: &str) -> Result<String> {
        read(self.command("sh -ec").arg(script))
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

    /// Makes this host a home router: it masquerades what leaves by `outer`, and lets nothing new in.
    pub fn masquerade(&self, outer: &str) -> Result<()> {
        let rules = format!(
            "table ip home {{
                chain out {{ type nat hook postrouting priority 100; oifname {outer} masquerade fully-random; }}
                chain through {{ type filter hook forward priority 0; iifname {outer} ct state != established drop; }}
                chain own {{ type filter hook input priority 0; iifname {outer} drop; }}
            }}"
        );
        self.run(&format!("echo 1 > /proc/sys/net/ipv4/ip_forward; echo '{rules}' | nft -f -"))
            .map(drop)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
