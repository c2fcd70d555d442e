//! `taut doctor`

mod cluster;
mod dial;
mod host;
mod members;
mod path;
mod tunnel;

use crate::options::Global;
use crate::output::{self, Reported};
use anyhow::Result;
use std::fmt::Display;
use tautline::Pattern;

#[derive(clap::Args)]
pub struct Args {
    /// Also check each step of reaching this path
    path: Option<Pattern>,
}

/// Prints each finding as it is made, and remembers whether any has failed.
#[derive(Default)]
struct Findings {
    has_failed: bool,
}

impl Findings {
    fn show(&self, verdict: &str, subject: &str, found: impl Display, remedy: &str) {
        let remedy = if remedy.is_empty() { String::new() } else { format!("{:19}{remedy}\n", "") };
        let _ = output::print(&format!(
            "{verdict:<5} {subject:<12} {}\n{remedy}",
            found.to_string().replace(char::is_control, " ")
        ));
    }

    fn ok(&self, subject: &str, found: impl Display) {
        self.show("ok", subject, found, "");
    }

    /// For what only makes Tautline slower, or what not every host needs.
    fn advise(&self, holds: bool, subject: &str, found: impl Display, remedy: &str) {
        if holds { self.ok(subject, found) } else { self.show("warn", subject, found, remedy) }
    }

    fn fail(&mut self, subject: &str, found: impl Display, remedy: &str) {
        self.has_failed = true;
        self.show("FAIL", subject, found, remedy);
    }
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let mut findings = Findings::default();
    host::check(&findings);
    match global.settings() {
        Ok(settings) => cluster::check(&mut findings, settings, args.path.as_ref()),
        Err(cause) => findings.fail(
            "settings",
            cause,
            "Mend that; `taut config check` looks at the file alone.",
        ),
    }
    if findings.has_failed { Err(Reported.into()) } else { Ok(()) }
}
