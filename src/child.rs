//! Other `taut` processes that a demo or a benchmark starts. None outlives its parent.

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};
use std::io::{BufRead, BufReader};
use std::process::{ChildStdout, Command, Stdio};
use tautline::Driver;

pub struct Child {
    process: std::process::Child,
    output: BufReader<ChildStdout>,
    name: String,
}

impl Child {
    /// Runs `taut` with these arguments, and without the caller's `TAUT_` settings.
    pub fn start(driver: Driver, arguments: &[&str]) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(arguments).args([
            "--driver",
            &driver.to_string(),
            "--die-with",
            &std::process::id().to_string(),
        ]);
        for name in ["TAUT_CONFIG", "TAUT_CONTROL", "TAUT_ROUTE", "TAUT_METRICS"] {
            command.env_remove(name);
        }
        command.env("TAUT_LOG", std::env::var_os("TAUT_LOG").unwrap_or("error".into()));
        let name = arguments.iter().take(2).copied().collect::<Vec<_>>().join(" ");
        Self::foreign(&mut command).map(|mut child| (child.name = name, child).1)
    }

    /// Runs another program. It is ended on drop, but would survive a SIGKILL of this process.
    pub fn foreign(command: &mut Command) -> Result<Self> {
        let mut process = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start a process")?;
        let output = BufReader::new(process.stdout.take().context("the pipe is missing")?);
        Ok(Self { process, output, name: String::new() })
    }

    /// Starts a server on a free port of loopback unless the arguments say where, and gives its address.
    pub fn serve(driver: Driver, arguments: &[&str]) -> Result<(Self, String)> {
        let listen: &[&str] =
            if arguments.contains(&"--listen") { &[] } else { &["--listen", "127.0.0.1:0"] };
        let mut server = Self::start(driver, &[arguments, listen].concat())?;
        let address = server
            .line()?
            .strip_prefix("listening on ")
            .context("the server did not give its address")?
            .into();
        Ok((server, address))
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// The next line of its output.
    pub fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        if self.output.read_line(&mut line)? == 0 {
            bail!("`taut {}` ended early ({})", self.name, self.process.wait()?);
        }
        Ok(line.trim_end().into())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The child's side: has the kernel end this process when its parent ends, however that happens.
pub fn die_with(parent: i32) -> Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(getppid() == Pid::from_raw(parent.max(0)), "the parent process has ended");
    Ok(())
}
