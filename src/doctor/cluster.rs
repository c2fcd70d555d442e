//! The credentials, each replica of the control plane, and the way to a path.

use super::Findings;
use anyhow::{Context, Result};
use std::net::TcpStream;
use std::time::{Duration, Instant, UNIX_EPOCH};
use tautline::{Config, ErrorKind, Options, Pattern, Route, Subscriber};
use tautline_identity::blocking::Connection;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings::{self, Settings};
use tautline_protocol::handshake::Client;
use tautline_protocol::message::control::{Response, Welcome};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::printable::Printable;

const PATIENCE: Duration = Duration::from_secs(10);
/// A grant is renewed with 20 s left.
const MOST_SKEW_SECONDS: f64 = 10.0;
const ABSENCE_REMEDY: &str =
    "See what is published with `taut ls`, and start the path's publisher.";
const IDENTITY_REMEDY: &str = "Give --config a client's settings, with its [identity] and the control plane's [trust]; `taut init` writes them.";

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
    let mut addresses = std::mem::take(&mut settings.control.0);
    addresses.retain(|address| check_replica(findings, address, &credentials, &settings));
    settings.control.0 = addresses;
    if let Some(path) = path.filter(|_| !settings.control.0.is_empty())
        && let Err(cause) = check_path(findings, &settings.into(), path)
    {
        findings.fail("resolve", format_args!("{path}: {cause}"), remedy(&cause, ABSENCE_REMEDY));
    }
}

fn greet(address: &str, credentials: &Credentials, settings: &Settings) -> Result<Welcome> {
    let found = settings::resolve(address).map_err(anyhow::Error::msg)?;
    let mut attempts =
        found.iter().map(|address| TcpStream::connect_timeout(address, PATIENCE / 2));
    let first = attempts.next().context("the name has no address")?;
    let socket = first.or_else(|cause| attempts.flatten().next().ok_or(cause))?;
    socket.set_read_timeout(Some(PATIENCE / 2))?;
    let terms = credentials.control_terms(&ServerName::of_home(settings))?;
    let response: Response = Connection::open(socket, Client::new(terms()))?.receive()?;
    response.refusal.map_or(Ok(()), |refusal| Err(std::io::Error::other(refusal)))?;
    response.welcome.context("it did not introduce itself")
}

fn check_replica(
    findings: &mut Findings,
    address: &str,
    credentials: &Credentials,
    settings: &Settings,
) -> bool {
    let welcome = match greet(address, credentials, settings) {
        Ok(welcome) => welcome,
        Err(cause) => {
            let broken = cause.downcast_ref::<std::io::Error>();
            let (found, remedy) = match broken
                .and_then(|cause| cause.get_ref()?.downcast_ref::<Refusal>())
                .map(Refusal::code)
            {
                Some(Code::Unauthenticated | Code::Denied) => (cause.to_string(), IDENTITY_REMEDY),
                _ if broken.is_some_and(|cause| cause.kind() == std::io::ErrorKind::WouldBlock) => {
                    (
                        "it does not answer".into(),
                        "It may be frozen, or something else may hold the port.",
                    )
                }
                _ => (
                    cause.to_string(),
                    "Start `taut control` there, name the right address with --control, or open the port in the firewall.",
                ),
            };
            findings.fail("control", format_args!("{address}: {found}"), remedy);
            return false;
        }
    };
    let kind = if welcome.grant_ms == 0 { "open to all" } else { "secure" };
    findings.ok(
        "control",
        format_args!(
            "{address} holds {}, is {kind}, and knows {} other replicas",
            Printable(&welcome.root),
            welcome.replicas.len()
        ),
    );
    let skew = (UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
        - welcome.time_ms as f64 / 1e3)
        .abs();
    match format!("{skew:.1} s from that replica's") {
        found if skew <= MOST_SKEW_SECONDS => findings.ok("clock", found),
        found => findings.fail(
            "clock",
            found,
            "Grants and tickets expire by the clock. Run NTP on both hosts.",
        ),
    }
    true
}

fn remedy(cause: &tautline::Error, otherwise: &'static str) -> &'static str {
    match cause.kind() {
        ErrorKind::Denied => {
            "On the control plane's host, `taut permissions check` says which rule decides."
        }
        ErrorKind::Unauthenticated => IDENTITY_REMEDY,
        _ => otherwise,
    }
}

/// One route that works is enough, so the others only warn.
fn check_path(findings: &mut Findings, config: &Config, path: &Pattern) -> tautline::Result<()> {
    let (subscriber, _) = Subscriber::new(config)?;
    let publishers = subscriber.publishers(path).wait_timeout(PATIENCE)?;
    if publishers.is_empty() {
        findings.fail("resolve", format_args!("nobody publishes {path}"), ABSENCE_REMEDY);
        return Ok(());
    }
    findings.ok("resolve", format_args!("publishers of {path}: {}", publishers.len()));
    let mut routes: Vec<_> = publishers
        .iter()
        .flat_map(|publisher| &publisher.routes)
        .map(|&(route, _)| route)
        .collect();
    routes.extend(
        subscriber
            .members()
            .wait_timeout(PATIENCE)?
            .iter()
            .any(|member| member.role == "edge")
            .then_some(Route::Edge),
    );
    let mut any_works = false;
    for (route, remedy_here) in [
        (Route::Shm, "It works only on the publisher's host, in its network namespace."),
        (Route::Tcp, "Open the publisher's port, give it --advertise, or behind NAT give it --via broker or --via relay."),
        (Route::Relay, "Let UDP reach the relays that `taut members` lists."),
        (Route::Broker, "Let TCP reach the broker that `taut route` shows."),
        (Route::Edge, "Let TCP reach the edges that `taut members` lists, and give them the right to subscribe."),
    ].into_iter().filter(|(route, _)| routes.contains(route)) {
        let (start, (subscriber, _)) = (Instant::now(), Subscriber::new(&config.clone().route(route))?);
        let subscription = subscriber.subscribe_with(path, Options::default().once(true).conflate(true))?;
        match subscription.established().wait_timeout(PATIENCE) {
            Ok(()) => (any_works = true, findings.ok(&route.to_string(), format_args!("connected, was admitted and got the current value in {:.0?}", start.elapsed()))).0,
            Err(cause) => findings.advise(false, &route.to_string(), &cause, remedy(&cause, remedy_here)),
        }
    }
    if !any_works {
        findings.fail(
            "subscribe",
            format_args!("no route reaches {path}"),
            "Mend one of the routes above.",
        );
    }
    Ok(())
}
