//! Each step on the way to a path.

use super::cluster::IDENTITY_REMEDY;
use super::{Findings, tunnel};
use std::time::{Duration, Instant};
use tautline::{Config, ErrorKind, Options, Pattern, Route, Subscriber};
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings::Settings;

const PATIENCE: Duration = Duration::from_secs(10);
const ABSENCE_REMEDY: &str =
    "See what is published with `taut ls`, and start the path's publisher.";
/// Each route, with what to do if it fails.
const ROUTES: [(Route, &str); 5] = [
    (Route::Shm, "It works only on the publisher's host, in its network namespace."),
    (
        Route::Tcp,
        "Open the publisher's port, give it --advertise, or behind NAT give it --via broker or --via relay.",
    ),
    (Route::Relay, "Let UDP reach the relays that `taut members` lists."),
    (Route::Broker, "Let TCP reach the broker that `taut route` shows."),
    (
        Route::Edge,
        "Let TCP reach the edges that `taut members` lists, and give them the right to subscribe.",
    ),
];

pub(super) fn check(
    findings: &mut Findings,
    settings: &Settings,
    credentials: &Credentials,
    path: &Pattern,
) {
    if let Err(cause) = follow(findings, settings, credentials, path) {
        findings.fail("resolve", format_args!("{path}: {cause}"), remedy(&cause, ABSENCE_REMEDY));
    }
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

fn follow(
    findings: &mut Findings,
    settings: &Settings,
    credentials: &Credentials,
    path: &Pattern,
) -> tautline::Result<()> {
    let config = Config::from(settings.clone());
    let (subscriber, _) = Subscriber::new(&config)?;
    let publishers = subscriber.publishers(path).wait_timeout(PATIENCE)?;
    if publishers.is_empty() {
        findings.fail("resolve", format_args!("nobody publishes {path}"), ABSENCE_REMEDY);
        return Ok(());
    }
    findings.ok("resolve", format_args!("publishers of {path}: {}", publishers.len()));
    let offered = publishers.iter().flat_map(|publisher| &publisher.routes);
    let mut routes: Vec<_> = offered.map(|&(route, _)| route).collect();

    if routes.contains(&Route::Broker) {
        let home = ServerName::of_home(settings);
        // If they cannot be asked for, the routes are tried, and say what is wrong.
        let listeners = tunnel::find(&settings.control.0, credentials, &home, path);
        let listeners = listeners.unwrap_or_default();
        tunnel::check(findings, &listeners, credentials);
        if listeners.len() >= publishers.len() {
            return Ok(());
        }
    }
    let members = subscriber.members().wait_timeout(PATIENCE)?;
    if members.iter().any(|member| member.role == "edge") {
        routes.push(Route::Edge);
    }
    check_routes(findings, &config, path, &routes)
}

/// One route that works is enough, so the others only warn.
fn check_routes(
    findings: &mut Findings,
    config: &Config,
    path: &Pattern,
    offered: &[Route],
) -> tautline::Result<()> {
    let mut any_works = false;
    for (route, remedy_here) in ROUTES.into_iter().filter(|(route, _)| offered.contains(route)) {
        let start = Instant::now();
        let (subscriber, _) = Subscriber::new(&config.clone().route(route))?;
        let options = Options::default().once(true).conflate(true);
        let subscription = subscriber.subscribe_with(path, options)?;
        let subject = route.to_string();
        if let Err(cause) = subscription.established().wait_timeout(PATIENCE) {
            findings.advise(false, &subject, &cause, remedy(&cause, remedy_here));
            continue;
        }
        any_works = true;
        let time = start.elapsed();
        let found = format!("connected, was admitted and got the current value in {time:.0?}");
        findings.ok(&subject, found);
    }
    if !any_works {
        let found = format_args!("no route reaches {path}");
        findings.fail("subscribe", found, "Mend one of the routes above.");
    }
    Ok(())
}
