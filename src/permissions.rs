//! `taut permissions`

use crate::options::Global;
use crate::output::{self, Reported};
use anyhow::{Context, Result};
use std::fmt::Write;
use std::path::PathBuf;
use tautline::Path;
use tautline_control::permissions::{Caller, Permissions};
use tautline_protocol::handshake::Identity;
use tautline_protocol::message::hello::Mechanism;
use tautline_protocol::rights::Rights;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check the file and, given a principal and a path, say which rule decides each right
    Check {
        /// A key's name, a Kerberos principal, oidc:SUBJECT, or anonymous
        #[arg(requires = "path")]
        principal: Option<String>,
        path: Option<Path>,
        /// Show only this right, and exit with 1 if it is denied
        right: Option<Rights>,
        /// A group that the principal's token would name; give it once for each
        #[arg(long = "group", value_name = "NAME")]
        groups: Vec<String>,
        /// [default: server.permissions of the settings]
        #[arg(long, visible_alias = "permissions")]
        file: Option<PathBuf>,
    },
}

pub fn run(
    global: &Global,
    Command::Check { principal, path, right, groups, file }: &Command,
) -> Result<()> {
    let settings = global.settings()?;
    let file = file
        .as_ref()
        .or(settings.server.permissions.as_ref())
        .context("name the file with --file, or the control plane's settings with --config")?;
    let permissions = Permissions::from_file(file)?;
    let Some((principal, path)) = principal.as_ref().zip(path.as_ref()) else {
        return output::print(&format!("{} is valid\n", file.display()));
    };
    let mut groups = groups.clone();
    if settings.server.system_groups {
        let service = settings.identity.service_principal.as_deref();
        let found = tautline_control::system_groups(principal, service);
        groups.extend(found.context("cannot look up the account's groups")?);
    }
    let principal = if principal == "anonymous" { String::new() } else { principal.clone() };
    let identity = Identity { principal, groups, ..Identity::default() };
    let caller = Caller::new(identity, Mechanism::Anonymous, None);
    let mut out = String::new();
    let mut denied = false;
    for (name, asked) in
        Rights::NAMED.into_iter().filter(|&(_, each)| right.is_none_or(|right| right.any_of(each)))
    {
        let decision = permissions.decide(&caller, path, asked);
        denied |= decision.is_none_or(|(_, allowed)| !allowed);
        match decision {
            Some((rule, allowed)) => {
                let verdict = if allowed { "allowed" } else { "denied" };
                writeln!(
                    out,
                    "{name:<16} {verdict} by the rule for {} on line {}",
                    rule.path, rule.line
                )?;
            }
            None => writeln!(out, "{name:<16} denied, because no rule allows it")?,
        }
    }
    output::print(&out)?;
    if denied && right.is_some() { Err(Reported.into()) } else { Ok(()) }
}
