//! The credentials, and each replica of the control plane.

use super::members::Roll;
use super::{Findings, dial, path};
use anyhow::Result;
use std::io::{self, ErrorKind};
use std::time::UNIX_EPOCH;
use tautline::Pattern;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings::Settings;
use tautline_protocol::message::control::{Query, Welcome};
use tautline_protocol::message::{Code, Empty, Refusal};
use tautline_protocol::printable::Printable;

/// A grant is renewed with 20 s left.
const MOST_SKEW_SECONDS: f64 = 10.0;
pub(super) const IDENTITY_REMEDY: &str = "Give --config a client's settings, with its [identity] and the control plane's [trust]; `taut init` writes them.";

pub(super) fn check(findings: &mut Findings, mut settings: Settings, path: Option<&Pattern>) {
    if crate::config::is_for_control(&settings) {
        return match tautline_control::check(&settings) {
            Ok(()) => {
                findings.ok("settings", "a control plane's; give a client's to check the cluster")
            }
            Err(cause) => findings.fail(
                "settings",
                format_args!("{cause:#}"),
                "Mend that, and the control plane will start.",
            ),
        };
    }
    let credentials = match Credentials::load(&settings) {
        Ok(credentials) => credentials,
        Err(cause) => return findings.fail("credentials", cause, IDENTITY_REMEDY),
    };
    findings.ok(
        "credentials",
        if credentials.is_named() { "they can be read" } else { "none: this client is anonymous" },
    );
    let home = ServerName::of_home(&settings);
    let mut roll = Roll::default();
    for address in std::mem::take(&mut settings.control.0) {
        match visit(&address, &credentials, &home, &mut roll) {
            Ok(welcome) => {
                report_welcome(findings, &address, &welcome);
                settings.control.0.push(address);
            }
            Err(cause) => report_failure(findings, &address, &cause),
        }
    }
    roll.check(findings);
    if let Some(path) = path.filter(|_| !settings.control.0.is_empty()) {
        path::check(findings, &settings, &credentials, path);
    }
}

fn visit(
    address: &str,
    credentials: &Credentials,
    home: &ServerName,
    roll: &mut Roll,
) -> Result<Welcome> {
    let (mut replica, welcome) = dial::greet(address, credentials, home)?;
    let members = replica.ask(Query::Members(Empty {}))?.members;
    roll.add(replica.socket().peer_addr()?, members);
    Ok(welcome)
}

fn report_failure(findings: &mut Findings, address: &str, cause: &anyhow::Error) {
    let broken = cause.downcast_ref::<io::Error>();
    if broken.is_some_and(|cause| cause.kind() == ErrorKind::WouldBlock) {
        let remedy = "It may be frozen, or something else may hold the port.";
        return findings.fail("control", format_args!("{address}: it does not answer"), remedy);
    }
    let refusal = broken.and_then(|cause| cause.get_ref()?.downcast_ref::<Refusal>());
    let remedy = match refusal.map(Refusal::code) {
        Some(Code::Unauthenticated | Code::Denied) => IDENTITY_REMEDY,
        Some(Code::Other) => "Mend that, or wait for it to pass. Clients keep trying meanwhile.",
        _ => {
            "Start `taut control` there, name the right address with --control, or open the port in the firewall."
        }
    };
    findings.fail("control", format_args!("{address}: {cause}"), remedy);
}

fn report_welcome(findings: &mut Findings, address: &str, welcome: &Welcome) {
    let kind = if welcome.grant_ms == 0 { "open to all" } else { "secure" };
    findings.ok(
        "control",
        format_args!(
            "{address} holds {}, is {kind}, and knows {} other replicas",
            Printable(&welcome.root),
            welcome.replicas.len()
        ),
    );
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let skew = (now - welcome.time_ms as f64 / 1e3).abs();
    let found = format!("{skew:.1} s from that replica's");
    if skew <= MOST_SKEW_SECONDS {
        findings.ok("clock", found);
    } else {
        let remedy = "Grants and tickets expire by the clock. Run NTP on both hosts.";
        findings.fail("clock", found, remedy);
    }
}
