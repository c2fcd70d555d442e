//! Running a site's processes on hosts in network namespaces.

#[path = "../../../src/bench/host.rs"]
mod host;

pub use host::Host;

use super::{Process, Site};
use anyhow::Result;
use std::process::Command;

impl Host {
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

impl Site {
    /// Has `outer` run `inner`.
    pub fn wrap<'a>(outer: &'a mut Command, inner: &Command) -> &'a mut Command {
        for (name, value) in inner.get_envs() {
            _ = if let Some(value) = value {
                outer.env(name, value)
            } else {
                outer.env_remove(name)
            };
        }
        outer
            .arg(inner.get_program())
            .args(inner.get_args())
            .current_dir(inner.get_current_dir().unwrap())
    }

    pub fn spawn_on(&self, host: &Host, words: &str) -> Process {
        Process::start(Self::wrap(&mut host.command(""), &self.command(words)))
    }

    /// Starts a server, and gives its address.
    #[track_caller]
    pub fn serve_on(&self, host: &Host, words: &str) -> (Process, String) {
        let server = self.spawn_on(host, words);
        let address = server.prints("listening on ").replace("listening on ", "");
        (server, address)
    }
}

/// Runs `work` on a thread whose sockets, and whose own threads' sockets, are the host's.
pub fn on<T: Send>(host: &Host, work: impl FnOnce() -> T + Send) -> T {
    let entered = || host.enter().map(|()| work()).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(entered).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
