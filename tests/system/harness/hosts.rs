//! Running a site's processes on hosts in network namespaces.

use super::{Process, Site};
use std::process::Command;
use xtask::net::Host;

impl Site {
    pub fn command_on(&self, host: &Host, words: &str) -> Command {
        let (taut, mut entered) = (self.command(words), host.command(""));
        entered
            .arg(taut.get_program())
            .args(taut.get_args())
            .current_dir(taut.get_current_dir().unwrap());
        for (name, value) in taut.get_envs() {
            _ = if let Some(value) = value {
                entered.env(name, value)
            } else {
                entered.env_remove(name)
            };
        }
        entered
    }

    pub fn spawn_on(&self, host: &Host, words: &str) -> Process {
        Process::start(&mut self.command_on(host, words))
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
    use std::os::fd::AsFd;
    let namespace = std::fs::File::open(host.namespace()).unwrap();
    let entered = || {
        rustix::thread::move_into_link_name_space(namespace.as_fd(), None).map(|()| work()).unwrap()
    };
    std::thread::scope(|scope| {
        scope.spawn(entered).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
