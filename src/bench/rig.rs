//! A throw-away cluster on loopback, in which the two halves of a workload run on a CPU each.

use super::{Auth, Half, Report, machine, name_of};
use crate::child::Child;
use crate::init;
use anyhow::{Context, Result, ensure};
use std::io::Write;
use std::path::{Path, PathBuf};
use tautline::{Driver, Route};
use tautline_identity::blocking::Connection;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::kerberos;
use tautline_identity::settings::{DEFAULT_CONTROL, Settings};
use tautline_protocol::handshake::Client;
use tempfile::TempDir;

pub struct Rig {
    pub control: Child,
    address: String,
    /// The servers that the route needs.
    pub servers: Vec<Child>,
    /// The edge's address for web clients, if there is one.
    pub websocket: String,
    driver: Driver,
    /// What each half is run with.
    pub arguments: Vec<String>,
    folder: TempDir,
}

/// This command's arguments, without those that the rig decides.
pub fn own_arguments() -> Vec<String> {
    let (mut kept, mut given) = (Vec::new(), std::env::args().skip(1));
    while let Some(argument) = given.next() {
        match argument.split('=').next() {
            Some("--config" | "--control" | "--driver" | "--die-with")
                if !argument.contains('=') =>
            {
                drop(given.next())
            }
            Some("--config" | "--control" | "--driver" | "--die-with" | "--json") => {}
            _ => kept.push(argument),
        }
    }
    kept
}

fn text(path: &Path) -> Result<&str> {
    path.to_str().context("the name of the temporary folder is not UTF-8")
}

impl Rig {
    pub fn new(settings: &Settings, auth: Auth, arguments: Vec<String>) -> Result<Self> {
        Self::on("127.0.0.1", settings, auth, arguments)
    }

    /// With the control plane on this address of the host.
    pub fn on(ip: &str, settings: &Settings, auth: Auth, arguments: Vec<String>) -> Result<Self> {
        let (folder, driver) =
            (tempfile::Builder::new().prefix("taut-bench").tempdir()?, settings.reactor.driver.0);
        let file = |name: &str| folder.path().join(name);
        if settings.clear {
            ensure!(
                auth == Auth::Key,
                "--clear sessions are anonymous, so they cannot use Kerberos"
            );
            std::fs::write(file("control.toml"), "")?;
            ["publisher.toml", "subscriber.toml"]
                .into_iter()
                .try_for_each(|name| std::fs::write(file(name), "clear = true"))?;
        } else {
            init::write_set_up(
                folder.path(),
                DEFAULT_CONTROL.parse()?,
                DEFAULT_CONTROL,
                &["publisher".into(), "subscriber".into()],
            )?;
        }
        if !settings.clear {
            // For the web clients of an edge.
            let idle = "\n[[rule]]\npath = '/idle'\nwho = 'anonymous'\nallow = 'subscribe'\n";
            std::fs::OpenOptions::new()
                .append(true)
                .open(file("permissions.toml"))?
                .write_all(idle.as_bytes())?;
        }
        if auth == Auth::Kerberos {
            use_kerberos(folder.path())?;
        }
        let (control, address) = Child::serve(
            driver,
            &[
                "control",
                "--listen",
                &format!("{ip}:0"),
                "--lease",
                "1h",
                "--config",
                text(&file("control.toml"))?,
            ],
        )?;
        Ok(Self {
            control,
            address,
            servers: Vec::new(),
            websocket: String::new(),
            driver,
            arguments,
            folder,
        })
    }

    pub fn with_route(mut self, route: Route) -> Result<Self> {
        if route == Route::Edge {
            // The subscribers share one CPU, so each waits long for its turn.
            self.configure("publisher", "[edge]\nflush_timeout = '60s'\nnode_timeout = '60s'\n[publisher]\nbacklog_bytes = 262144")?;
            let (mut edge, _) =
                self.serve(&["edge", "--websocket", "127.0.0.1:0", "--cores", "1"], "publisher")?;
            self.websocket = edge
                .line()?
                .split('/')
                .nth(2)
                .context("the edge gave no WebSocket address")?
                .into();
            self.servers.push(edge);
        } else if !matches!(route, Route::Tcp | Route::Shm) {
            self.servers.push(self.serve(&[&route.to_string()], "publisher")?.0);
        }
        Ok(self)
    }

    /// Adds tables to a client's settings.
    pub fn configure(&self, client: &str, tables: &str) -> Result<()> {
        Ok(writeln!(
            std::fs::OpenOptions::new().append(true).open(self.settings_of(client))?,
            "\n{tables}"
        )?)
    }

    fn settings_of(&self, client: &str) -> PathBuf {
        self.folder.path().join(format!("{client}.toml"))
    }

    /// Runs `taut` as one of the rig's two clients.
    pub fn run(&self, arguments: &[&str], client: &str) -> Result<Child> {
        Child::start(
            self.driver,
            &[
                arguments,
                &["--control", &self.address, "--config", text(&self.settings_of(client))?],
            ]
            .concat(),
        )
    }

    pub fn serve(&self, arguments: &[&str], client: &str) -> Result<(Child, String)> {
        Child::serve(
            self.driver,
            &[
                arguments,
                &["--control", &self.address, "--config", text(&self.settings_of(client))?],
            ]
            .concat(),
        )
    }

    /// A blocking connection to the control plane.
    pub fn connect(&self, client: &str) -> Result<Connection> {
        let settings = Settings::from_file(&self.settings_of(client))?;
        let terms = Credentials::load(&settings)?.control_terms(&ServerName::of_home(&settings))?;
        Ok(Connection::open(std::net::TcpStream::connect(&self.address)?, Client::new(terms()))?)
    }

    pub fn config(&self, client: &str) -> Result<tautline::Config> {
        Ok(tautline::Config::from_file(self.settings_of(client))?
            .control(&self.address)
            .driver(self.driver))
    }

    /// Gives the subscribing half's report.
    pub fn run_halves(&self) -> Result<Report> {
        let _publisher = self.start(Half::Publisher)?;
        Ok(self.start(Half::Subscriber)?.1)
    }

    /// Starts one half, and waits for its report.
    pub fn start(&self, half: Half) -> Result<(Child, Report)> {
        let (cpus, name) = (machine::cpus()?, name_of(&half));
        let cpu = cpus[half as usize % cpus.len()].to_string();
        let arguments = self
            .arguments
            .iter()
            .map(String::as_str)
            .chain(["--half", &name, "--cpu", &cpu, "--json"]);
        let mut child = self.run(&arguments.collect::<Vec<_>>(), &name)?;
        let report = serde_json::from_str(&child.line()?)?;
        Ok((child, report))
    }
}

/// Has both halves show the caller's ticket, and the control plane and the publisher the keytab's key.
fn use_kerberos(folder: &Path) -> Result<()> {
    kerberos::require()?;
    let missing = "Kerberos needs a ticket and a keytab (KRB5_KTNAME); `cargo xtask realm COMMAND` provides both";
    let service =
        format!("service_principal = {:?}", kerberos::keytab_principal().context(missing)?);
    let control = format!(
        "identity = {{ key_file = \"control.key\", {service} }}\nserver.permissions = \"permissions.toml\""
    );
    std::fs::write(folder.join("control.toml"), control)?;
    std::fs::write(
        folder.join("publisher.toml"),
        format!("identity = {{ kerberos = true, {service} }}\ntrust.{service}"),
    )?;
    std::fs::write(
        folder.join("subscriber.toml"),
        format!("identity.kerberos = true\ntrust.{service}"),
    )?;
    let mut permissions =
        std::fs::OpenOptions::new().append(true).open(folder.join("permissions.toml"))?;
    let allowed = service.trim_start_matches("service_principal = ");
    Ok(writeln!(
        permissions,
        "[[rule]]\npath = \"/\"\nwho = \"authenticated\"\nallow = \"all\"\n[advertise]\nauthenticated = {allowed}"
    )?)
}
