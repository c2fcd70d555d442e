//! `taut members`

use crate::options::{Global, Patience};
use crate::output;
use anyhow::Result;
use std::collections::BTreeSet;
use tautline::{Member, Subscriber};
use tautline_protocol::printable::Printable;

#[derive(clap::Args)]
pub struct Args {
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    patience: Patience,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (subscriber, _) = Subscriber::new(&global.config()?)?;
    let members = subscriber.members().wait_timeout(args.patience.timeout)?;
    let fingerprints: BTreeSet<_> = members.iter().filter_map(fingerprint).collect();
    let mut lines = String::new();
    for member in &members {
        lines += &if args.json { as_json(member) } else { as_text(member, fingerprints.len() > 1) };
        lines.push('\n');
    }
    output::print(&lines)
}

fn fingerprint(member: &Member) -> Option<&str> {
    Some(member.permissions.as_str()).filter(|fingerprint| !fingerprint.is_empty())
}

fn as_json(member: &Member) -> String {
    let Member { role, address, key, .. } = member;
    let mut object = serde_json::json!({ "role": role, "address": address, "key": key });
    if let Some(fingerprint) = fingerprint(member) {
        object["permissions"] = fingerprint.into();
    }
    object.to_string()
}

fn as_text(member: &Member, permissions_differ: bool) -> String {
    let role = Printable(&member.role).to_string();
    let address = Printable(&member.address).to_string();
    let line = format!("{role:<8} {address:<22} {}", member.key);
    match fingerprint(member).filter(|_| permissions_differ) {
        Some(fingerprint) => format!("{line}  permissions differ: {}", Printable(fingerprint)),
        None => line.trim_end().into(),
    }
}
