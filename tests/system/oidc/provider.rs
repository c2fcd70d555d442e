//! `tests/node/provider.js`, and a cluster that trusts it.

use crate::harness::{Ended, Process, Site, eventually};
use serde_json::Value;
use tautline::Driver;
use tautline_identity::files;

pub const OPEN_RULES: &str = "rule = [{ path = '/', who = 'authenticated', allow = 'all' }]";

pub struct Provider {
    pub process: Process,
    pub url: String,
}

impl Provider {
    /// `place` is its address, its port, and optionally the name that it goes by.
    pub fn start(site: &Site, place: &str) -> Self {
        let mut command = xtask::shell::command("node tests/node/provider.js");
        let process = Process::start(command.arg(site.file("")).args(place.split(' ')));
        let url = process.prints("://");
        Self { process, url }
    }

    pub fn mint(&mut self, claims: &Value) -> String {
        let printed = self.process.out.lock().len();
        self.process.send(&claims.to_string());
        eventually("the token is printed", || self.process.out.lock().len() > printed);
        self.process.out.lock()[printed].clone()
    }
}

/// Writes `control.toml`, `a.toml` for a key, and `secret.toml` and `refresh.toml` for tokens. Each
/// of the three with an OIDC table ends in it.
pub fn configure(site: &Site, issuer: &str, rules: &str) {
    site.secure(&["a"], rules);
    let server = format!("[server.oidc]\nissuer = '{issuer}'\naudience = 'urn:tautline'");
    site.append("control.toml", &server);
    let key = site.run("key show control.key").succeeds().concat();
    let client =
        format!("trust.key = '{key}'\n[identity.oidc]\nissuer = '{issuer}'\nclient_id = 'x'");
    site.write("secret.toml", &format!("{client}\nclient_secret_file = 'secret'"));
    site.write("refresh.toml", &format!("{client}\nrefresh_token_file = 'refresh'"));
    files::create(&site.file("secret"), "secret", true).unwrap();
    files::create(&site.file("refresh"), "first", true).unwrap();
}

pub fn cluster(rules: &str) -> (Site, Provider, Process) {
    let mut site = Site::new(Driver::Auto);
    let provider = Provider::start(&site, &format!("{} 0", site.host));
    configure(&site, &provider.url, rules);
    let control = site.start_control("--config control.toml");
    (site, provider, control)
}

/// Runs `taut` as a client whose token has these claims.
pub fn run_as(site: &Site, claims: &Value, words: &str) -> Ended {
    site.write("claims.json", &claims.to_string());
    site.run(&format!("{words} --config secret.toml"))
}

/// Sends SIGHUP, and waits until the permissions have been read.
pub fn reload(control: &Process) {
    control.err.lock().retain(|line| !line.contains("reloaded the permissions"));
    control.signal(rustix::process::Signal::HUP);
    control.says("reloaded the permissions");
}
