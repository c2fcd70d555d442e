//! The control plane on hosts as operators have them.

mod addresses;
mod answers;
mod containers;
mod replicas;
mod shares;

use crate::harness::{Ended, Process, Site};
use std::process::Command;

const ALL_FOR_A: &str = "rule = [{ path = '/', who = 'a', allow = 'all' }]";

/// Runs `taut` in a mount namespace of its own, after `script` and under the command `runner`.
pub fn spawn_after(site: &Site, script: &str, runner: &str, words: &str) -> Process {
    let mut outer = Command::new("unshare");
    outer.args(["--mount", "sh", "-ec", &format!("{script}\nexec {runner} \"$@\""), "sh"]);
    Process::start(Site::wrap(&mut outer, &site.command(words)))
}

fn address_of(server: &Process) -> String {
    server.prints("listening on ").replace("listening on ", "")
}

/// Checks the doctor's exit status, and that it has printed `finding`, with any white space.
#[track_caller]
fn assert_finds(doctor: Ended, code: i32, finding: &str) {
    let report = doctor.out.join(" ").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(doctor.code == Some(code) && report.contains(finding), "no `{finding}`: {doctor:#?}");
}
