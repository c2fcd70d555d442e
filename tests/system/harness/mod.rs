//! A place for one test: a folder, a loopback address, and the processes and clients in it.

pub mod hosts;
pub mod names;
mod process;
pub mod proxy;
pub mod raw;
pub mod web;

pub use process::{Ended, Process, kib};

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use tautline::{Config, Driver, Event, Publisher, Route, Subscriber, Updates};
use tempfile::TempDir;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    wait_until(PATIENCE, what, condition);
}

#[track_caller]
fn wait_until(allowed: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + allowed;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct Site {
    /// The `taut` that it runs.
    pub binary: PathBuf,
    pub driver: Driver,
    /// The only route that subscribers use, if there is one.
    pub route: Option<Route>,
    /// What clients are given as the control plane.
    pub control: String,
    /// An address of loopback that no other test uses, so that a port stays free for a restart.
    pub host: String,
    folder: TempDir,
}

impl Site {
    pub fn new(driver: Driver) -> Self {
        static SITES: AtomicU32 = AtomicU32::new(0);
        let number = SITES.fetch_add(1, Ordering::Relaxed);
        let host =
            format!("127.{}.{}.{}", 1 + std::process::id() % 250, number / 250, 1 + number % 250);
        Self {
            binary: env!("CARGO_BIN_EXE_taut").into(),
            driver,
            route: None,
            control: format!("{host}:1"),
            host,
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.file(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.file(name), text).unwrap();
    }

    pub fn append(&self, name: &str, text: &str) {
        self.write(name, &format!("{}\n{text}\n", self.read(name)));
    }

    /// `taut` with these words, in the site's folder.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .args(["--die-with", &std::process::id().to_string()])
            .args(words.split_whitespace());
        command.current_dir(self.folder.path()).env_remove("TAUT_CONFIG").env_remove("TAUT_LOG");
        command.env("TAUT_CONTROL", &self.control).env("TAUT_DRIVER", self.driver.to_string());
        command
            .env("TAUT_ROUTE", self.route.map_or(String::new(), |route| route.to_string()))
            .env_remove("TAUT_METRICS");
        command
    }

    pub fn spawn(&self, words: &str) -> Process {
        Process::start(&mut self.command(words))
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Ended {
        self.spawn(words).wait()
    }

    /// Starts a server, on a free port unless the words name one, and gives its address.
    #[track_caller]
    pub fn serve(&self, words: &str) -> (Process, String) {
        let listen = if words.contains("--listen") {
            String::new()
        } else {
            format!("--listen {}:0", self.host)
        };
        let server = self.spawn(&format!("{words} {listen}"));
        let address = server.prints("listening on ").replace("listening on ", "");
        (server, address)
    }

    /// Starts the control plane that this site's clients use.
    #[track_caller]
    pub fn start_control(&mut self, options: &str) -> Process {
        let (control, address) = self.serve(&format!("control {options}"));
        self.control = address;
        control
    }

    /// Writes `control.toml` and `NAME.toml` for each client, and permissions with these rules.
    pub fn secure(&self, clients: &[&str], rules: &str) {
        let names: String = clients.iter().map(|name| format!(" --client {name}")).collect();
        self.run(&format!("init . {names}")).succeeds();
        self.set_rules(rules);
    }

    /// Replaces all of the permissions but their keys.
    pub fn set_rules(&self, rules: &str) {
        let text = self.read("permissions.toml");
        let keys = text[text.find("[keys]").unwrap()..].split("\n\n").next().unwrap();
        self.write("permissions.toml", &format!("{rules}\n{keys}\n\n"));
    }

    /// Runs `taut pub` on these lines, and waits until the control plane has the last path.
    #[track_caller]
    pub fn publish(&self, options: &str, lines: &str) -> Process {
        let mut publisher = self.spawn(&format!("pub {options}"));
        publisher.send(lines);
        let last = lines
            .lines()
            .rev()
            .find(|line| line.starts_with('/'))
            .and_then(|line| line.split('|').next())
            .unwrap();
        let identity = options.split_once("--config ").map_or(String::new(), |(_, rest)| {
            format!("--config {}", rest.split(' ').next().unwrap())
        });
        eventually("the path is published", || {
            self.run(&format!("ls {identity} {last}")).code == Some(0)
        });
        publisher
    }

    fn here(&self, config: Config) -> Config {
        self.route
            .into_iter()
            .fold(config.control(&self.control).driver(self.driver), Config::route)
    }

    pub fn config(&self) -> Config {
        self.here(Config::default())
    }

    pub fn config_of(&self, client: &str) -> Config {
        self.here(Config::from_file(self.file(&format!("{client}.toml"))).unwrap())
    }

    pub fn publisher(&self) -> Publisher {
        Publisher::new(&self.config()).unwrap()
    }

    pub fn subscriber(&self) -> (Subscriber, Updates) {
        Subscriber::new(&self.config()).unwrap()
    }
}

/// Reads until an event's text holds `end`, and gives the text of each, leaving out `Waiting`.
#[track_caller]
pub fn events_until(updates: &mut Updates, end: &str) -> Vec<String> {
    let mut seen: Vec<String> = Vec::new();
    while !seen.iter().any(|event| event.contains(end)) {
        let events = updates
            .recv_timeout(PATIENCE)
            .unwrap_or_else(|cause| panic!("{cause}; no `{end}` in {seen:?}"));
        seen.extend(events.filter_map(|event| match event {
            Event::Update(update) => Some(format!("{} {:?}", update.path(), update.value())),
            Event::Gap { path, .. } => Some(format!("gap {path}")),
            Event::Unpublished(path) => Some(format!("unpublished {path}")),
            Event::Subscribed(pattern) => Some(format!("subscribed {pattern}")),
            _ => None,
        }));
    }
    seen
}

/// The number at the end of each `path|type|value` line.
pub fn numbers(lines: &[String]) -> Vec<u64> {
    lines.iter().map(|line| line.rsplit('|').next().unwrap().parse().unwrap()).collect()
}

/// Counts up on one path of a `taut pub` until it is dropped or the publisher ends.
pub struct Counter(
    #[allow(dead_code, reason = "dropping it stops the thread")] std::sync::mpsc::Sender<()>,
);

impl Counter {
    pub fn start(publisher: &mut Process, path: &'static str) -> Self {
        use std::io::Write;
        let (mut input, (stop, stopped)) = (publisher.take_input(), std::sync::mpsc::channel());
        let running = move || {
            stopped.recv_timeout(Duration::from_millis(2))
                == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
        };
        std::thread::spawn(move || {
            (1..)
                .take_while(|_| running())
                .try_for_each(|n| input.write_all(format!("{path}|u64|{n}\n").as_bytes()))
        });
        Self(stop)
    }
}

/// Waits until a subscriber of a [`Counter`] has printed more, and checks that it has missed nothing.
#[track_caller]
pub fn assert_flowing(subscriber: &Process) {
    let before = subscriber.out.lock().len();
    eventually("more values arrive", || subscriber.out.lock().len() > before + 20);
    let seen = numbers(&subscriber.out.lock());
    assert!(seen.windows(2).all(|pair| pair[1] == pair[0] + 1), "a value is missing or repeated");
    assert!(!subscriber.has_said("gap") && !subscriber.has_said("unpublished"));
}
