//! Host names that a test changes while its processes run. It needs root.

use super::hosts::Host;
use super::{Process, Site};
use std::process::Command;

/// What `sh` runs in a mount namespace of its own, before it becomes the command.
const MOUNT: &str = r#"mount --bind etc-hosts /etc/hosts &&
    mount --bind etc-nsswitch.conf /etc/nsswitch.conf && exec "$@""#;

impl Site {
    /// Replaces the lines of the `/etc/hosts` that [`Self::spawn_with_names`] gives to processes.
    pub fn set_names(&self, lines: &str) {
        self.write("etc-hosts", &format!("127.0.0.1 localhost\n{lines}\n"));
        // No name server is asked for a name that is missing.
        self.write("etc-nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n");
    }

    /// Runs `taut` with the names of [`Self::set_names`], on `host` if there is one.
    pub fn spawn_with_names(&self, host: Option<&Host>, words: &str) -> Process {
        let mut outer = host.map_or_else(|| Command::new("env"), |host| host.command(""));
        outer.args(["unshare", "--mount", "sh", "-c", MOUNT, "sh"]);
        Process::start(Self::wrap(&mut outer, &self.command(words)))
    }
}
