//! One run of one system on one workload.

use anyhow::{Context, Result, ensure};
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use xtask::realm::{NAME as REALM, Realm};
use xtask::shell::{self, command};

pub type Report = serde_json::Map<String, serde_json::Value>;

/// It is ended on drop.
pub struct Running(Child);

impl Running {
    fn start(command: &mut Command) -> Result<Self> {
        // A peer's publisher complains when its subscriber has finished.
        let is_taut = command.get_program().as_encoded_bytes().ends_with(b"taut");
        Ok(Self(
            command
                .stdout(Stdio::piped())
                .stderr(if is_taut { Stdio::inherit() } else { Stdio::null() })
                .spawn()
                .with_context(|| format!("cannot run {command:?}"))?,
        ))
    }

    fn report(command: &mut Command) -> Result<(Self, Report)> {
        let mut running = Self::start(command)?;
        let mut line = String::new();
        BufReader::new(running.0.stdout.as_mut().context("the pipe is missing")?)
            .read_line(&mut line)?;
        Ok((
            running,
            serde_json::from_str(&line)
                .with_context(|| format!("no report came from {command:?}"))?,
        ))
    }

    fn resident_bytes(&self) -> Result<f64> {
        let totals = std::fs::read_to_string(format!("/proc/{}/smaps_rollup", self.0.id()))?;
        let kib = totals.lines().find_map(|line| {
            line.strip_prefix("Rss:")?.split_whitespace().next()?.parse::<f64>().ok()
        });
        Ok(kib.context("the kernel does not report resident memory")? * 1024.0)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Runner {
    realm: Realm,
    /// The CPUs of the two halves: the first two that this process may use, as in `taut bench`.
    cpus: [usize; 2],
}

impl Runner {
    pub fn new() -> Result<Self> {
        let allowed = rustix::thread::sched_getaffinity(None)?;
        let cpus: Vec<_> =
            (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        limit.current = limit.maximum;
        rustix::process::setrlimit(rustix::process::Resource::Nofile, limit)?;
        Ok(Self {
            realm: Realm::start(&["user"], &["taut/localhost"])?,
            cpus: *cpus.first_chunk().context("it takes two CPUs")?,
        })
    }

    /// `system` is `taut` or a system of `peer`, then its own options. `workload` is a name and options.
    pub fn measure(&self, system: &str, workload: &str) -> Result<Report> {
        let report = match system.strip_prefix("taut") {
            Some(options) => Running::report(&mut self.taut(workload, options))?.1,
            None => {
                let (_others, mut subscriber, mut report) = self.prepare_peer(system, workload)?;
                report.extend(Running::report(&mut subscriber)?.1);
                report
            }
        };
        ensure!(
            report.get("lost").is_none_or(|lost| lost == 0),
            "{system} lost updates in {workload}"
        );
        Ok(report)
    }

    fn taut(&self, workload: &str, options: &str) -> Command {
        let mut taut = Command::new(shell::target().join("release/taut"));
        taut.args(format!("bench {workload} {options} --json").split_whitespace());
        taut.env("PATH", shell::search_path()).envs(self.realm.environment("user"));
        taut
    }

    /// Starts all of a peer but its subscriber.
    fn prepare_peer(
        &self,
        system: &str,
        workload: &str,
    ) -> Result<(Vec<Running>, Command, Report)> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let (name, options) = system.split_once(' ').unwrap_or((system, ""));
        let options = options.replace("--kerberos", &format!("--kerberos taut/localhost@{REALM}"));
        let half = |half: &str, cpu: Option<usize>| {
            let mut peer = command(&cpu.map_or("env".into(), |cpu| format!("taskset -c {cpu}")));
            peer.arg(shell::target().join("peers/release/peer"))
                .envs(self.realm.environment("user"));
            peer.args(
                format!("{name} {half} {workload} {options} --port {port}").split_whitespace(),
            );
            peer
        };
        let server = match name {
            "netidx" | "aeron-ipc" => Some(Running::report(&mut half("server", None))?.0),
            "nats" => Some(start_nats(port)?),
            _ => None,
        };
        let empty = server.as_ref().map(Running::resident_bytes).transpose()?;
        let (publisher, mut report) = Running::report(&mut half("publisher", Some(self.cpus[0])))?;
        if let (Some(server), Some(empty), Some(count)) =
            (&server, empty, workload.strip_prefix("names --count "))
        {
            let count: f64 = count.split(' ').next().unwrap_or_default().parse()?;
            report.insert(
                "resolver_bytes_per_name".into(),
                ((server.resident_bytes()? - empty) / count).into(),
            );
        }
        Ok((
            [publisher].into_iter().chain(server).collect(),
            half("subscriber", Some(self.cpus[1])),
            report,
        ))
    }
}

fn start_nats(port: u16) -> Result<Running> {
    let server = Running::start(&mut command(&format!("nats-server -a 127.0.0.1 -p {port}")))?;
    let is_up = |_| {
        TcpStream::connect(("127.0.0.1", port))
            .map_err(|_| std::thread::sleep(Duration::from_millis(10)))
            .is_ok()
    };
    ensure!((0..500).any(is_up), "nats-server did not start");
    Ok(server)
}
