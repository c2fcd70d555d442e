//! A path that names a tunnel, which has no value to subscribe to.

use super::{Findings, dial};
use anyhow::{Context, Result, bail};
use std::time::{Duration, Instant};
use tautline_identity::blocking::Connection;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_protocol::handshake::{Brokered, Client, Dial};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Offer, Patterns, Query};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::tunnel::{Open, TunnelMessage, Turn};
use tautline_protocol::printable::Printable;
use tautline_protocol::record::Cipher;
use tautline_protocol::ticket;

const MAX_REFERRALS: usize = 64;
/// The listener gives its own service 5 s.
const OPEN_TIME: Duration = Duration::from_secs(10);

/// The listeners under `path`, at the first of `replicas` or at a cluster that it refers to.
pub(super) fn find(
    replicas: &[String],
    credentials: &Credentials,
    home: &ServerName,
    path: &str,
) -> Result<Vec<Offer>> {
    let mut addresses = replicas.to_vec();
    let mut name = home.clone();
    for _ in 0..MAX_REFERRALS {
        let greeted = addresses.iter().find_map(|at| dial::greet(at, credentials, &name).ok());
        let (mut replica, _) = greeted.context("no replica answers")?;
        let mut answer = replica.ask(Query::Resolve(Patterns { patterns: vec![path.into()] }))?;
        answer.offers.retain(|offer| !tunnel_of(offer).is_empty());
        let referral = answer.referrals.pop().filter(|_| answer.offers.is_empty());
        let Some(referral) = referral else { return Ok(answer.offers) };
        addresses = referral.addresses;
        name.key = PublicKey::from_bytes(&referral.key);
        name.service_principal = Some(referral.service_principal).filter(|name| !name.is_empty());
    }
    bail!("the clusters refer it to each other")
}

fn tunnel_of(offer: &Offer) -> &str {
    offer.routes.as_ref().map_or("", |routes| &routes.tunnel)
}

/// Of the listeners under one name, one that works is enough, so the others only warn.
pub(super) fn check(findings: &mut Findings, offers: &[Offer], credentials: &Credentials) {
    let mut names: Vec<_> = offers.iter().map(tunnel_of).collect();
    names.sort();
    names.dedup();
    for name in names {
        let mut any_works = false;
        for offer in offers.iter().filter(|offer| tunnel_of(offer) == name) {
            any_works |= check_listener(findings, offer, credentials);
        }
        if !any_works {
            let found = format_args!("no listener opens {}", Printable(name));
            findings.fail("tunnel", found, "Mend one of the listeners above.");
        }
    }
}

fn check_listener(findings: &Findings, offer: &Offer, credentials: &Credentials) -> bool {
    let name = Printable(tunnel_of(offer));
    let start = Instant::now();
    if let Err(cause) = call(offer, credentials) {
        let remedy = "Let TCP reach the broker that `taut route` shows, and start the service that `taut expose` names.";
        findings.advise(false, "tunnel", format_args!("{name}: {cause:#}"), remedy);
        return false;
    }
    let time = start.elapsed();
    findings.ok("tunnel", format_args!("{name} was opened, and reached its service in {time:.0?}"));
    true
}

/// Opens a tunnel, and ends it without sending anything.
fn call(offer: &Offer, credentials: &Credentials) -> Result<()> {
    let ticket = offer.ticket.as_ref();
    let ticket =
        ticket.context("a tunnel takes permission to subscribe and to write, and a live broker")?;
    let key = PublicKey::from_bytes(&offer.key).context("the listener has no key")?;
    let principal = offer.routes.as_ref().map_or("", |routes| &routes.service_principal);
    let terms = credentials.peer_terms(Purpose::Tunnel, key, principal);
    let handshake = Brokered::new(
        ticket::packet(&ticket.sealed, &ticket.key, [0; 16]),
        Box::new(Client::new(Dial { ciphers: Cipher::BROKERED, ..terms() })),
    );
    let socket = dial::connect(&ticket.broker).context("cannot reach the broker")?;
    socket.set_read_timeout(Some(OPEN_TIME))?;
    let mut tunnel = Connection::open(socket, handshake)?;
    tunnel.send(&TunnelMessage::from(Turn::Open(Open { grant: offer.grant.clone() })))?;
    match tunnel.receive::<TunnelMessage>()?.turn {
        Some(Turn::Opened(_)) => Ok(tunnel.send(&TunnelMessage::from(Turn::End(Empty {})))?),
        Some(Turn::Refused(refusal)) => Err(refusal.into()),
        _ => bail!("the listener did not open the tunnel"),
    }
}
