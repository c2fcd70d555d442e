//! The listener's end: it checks each caller, then joins it to a new connection to the service.

use super::pairs::{self, Pairs};
use crate::broker::listener::{Listener, Parts};
use crate::pending::Promise;
use crate::resolver::{Directory, Registrar};
use crate::route::{Keepalive, LinkId, Links, Opened, Role, Way};
use crate::{Error, ErrorKind, Path, Result};
use slotmap::SecondaryMap;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use tautline_identity::metrics::Page;
use tautline_identity::quota::{Hold, Quota};
use tautline_identity::settings::Settings;
use tautline_protocol::Malformed;
use tautline_protocol::handshake::Peer;
use tautline_protocol::message::control::Routes;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::tunnel::{Open, TunnelMessage, Turn};
use tautline_protocol::message::{Code, Empty, Refusal};
use tautline_protocol::path_map::PathMap;
use tautline_protocol::rights::Rights;

const OPEN_TIME: Duration = Duration::from_secs(10);
/// What a caller may hold of its first message, and all callers together beyond that.
const OPEN_BYTES: usize = 4 << 10;
const LARGE_GRANT_BYTES: usize = 16 << 20;

/// A caller that has yet to show a grant.
struct Unchecked {
    peer: Peer,
    deadline: Instant,
    bytes: Hold,
}

pub(super) struct Exposing {
    links: Links,
    directory: Directory,
    registrar: Registrar,
    listener: Listener,
    name: Path,
    names: PathMap,
    service: String,
    unchecked: SecondaryMap<LinkId, Unchecked>,
    large_grants: Quota,
    seats: Quota,
    /// Each connection to the service that is being dialled, with its caller and that one's seat.
    dialling: SecondaryMap<LinkId, (LinkId, Hold)>,
    pairs: Pairs,
    leaving: Option<Promise<()>>,
}

impl Exposing {
    pub fn new(
        settings: &Settings,
        name: &Path,
        service: &str,
        cores: usize,
        now: Instant,
    ) -> Result<Self> {
        let mut links = Links::new(cores);
        let directory = Directory::new(settings, &mut links, now)?;
        let handshakes =
            crate::route::handshakes(settings, Purpose::Tunnel, directory.credentials.key.clone())?;
        let service_principal = settings.identity.service_principal.clone().unwrap_or_default();
        let routes = Routes { tunnel: name.to_string(), service_principal, ..Routes::default() };
        let listener = Listener::new(routes, handshakes, &settings.broker, &mut links, now);
        let mut names = PathMap::default();
        names.update(name, |_| Some(0));
        Ok(Self {
            links,
            directory,
            registrar: Registrar::new(now),
            listener,
            name: name.clone(),
            names,
            service: service.into(),
            unchecked: SecondaryMap::new(),
            large_grants: Quota::new(LARGE_GRANT_BYTES, 1.0),
            seats: Quota::new(settings.publisher.max_subscribers, settings.principal_share),
            dialling: SecondaryMap::new(),
            pairs: Pairs::new(Keepalive::for_tunnel(&settings.broker)),
            leaving: None,
        })
    }

    pub fn await_registration(&mut self, promise: Promise<()>) {
        self.registrar.add_barrier(promise, &mut self.links);
    }

    pub fn leave(&mut self, promise: Promise<()>, now: Instant) {
        self.listener.stop(&mut self.links);
        self.registrar.leave(&mut self.directory, &mut self.links, now);
        self.leaving = Some(promise);
        self.links.nudge();
    }

    fn listener(&mut self) -> (&mut Listener, Parts<'_>) {
        (
            &mut self.listener,
            Parts {
                links: &mut self.links,
                directory: &mut self.directory,
                registrar: &mut self.registrar,
            },
        )
    }

    fn check(&self, peer: &Peer, open: &Open, now: Instant) -> Result<(), String> {
        if !self.directory.needs_grants() {
            return Ok(());
        }
        let (granted, _) = self.registrar.verify(
            open.grant.as_ref().ok_or("no grant was presented")?,
            peer,
            &self.directory,
            now,
        )?;
        let allowed = [Rights::SUBSCRIBE, Rights::WRITE]
            .into_iter()
            .all(|right| granted.allows(&self.name, right));
        if allowed {
            Ok(())
        } else {
            Err("a tunnel takes permission to subscribe and to write".into())
        }
    }

    fn refuse(&mut self, caller: LinkId, refusal: Refusal) {
        self.links.send(caller, &TunnelMessage::from(Turn::Refused(refusal)));
        self.links.dismiss(caller);
    }

    fn take_open(&mut self, caller: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let Some((turn, length)) = pairs::first_turn(plaintext)? else {
            let large = plaintext.len().saturating_sub(OPEN_BYTES);
            if self.unchecked.get_mut(caller).is_some_and(|own| own.bytes.resize(large).is_err()) {
                return Err(Error::new(ErrorKind::Limit, "too many long grants are arriving"));
            }
            return Ok(0);
        };
        let (Some(Turn::Open(open)), Some(unchecked)) = (turn, self.unchecked.remove(caller))
        else {
            return Err(Malformed("the caller sent data before the tunnel was open").into());
        };
        match self.admit(&unchecked.peer, &open, now) {
            Ok(seat) => {
                let service = self.links.dial(vec![Way::tcp(&self.service, || pairs::bare()())]);
                self.dialling.insert(service, (caller, seat));
            }
            Err(refusal) => self.refuse(caller, refusal),
        }
        Ok(length)
    }

    fn admit(&self, peer: &Peer, open: &Open, now: Instant) -> Result<Hold, Refusal> {
        self.check(peer, open, now).map_err(|reason| Refusal::new(Code::Denied, reason))?;
        let grant = open.grant.as_ref().filter(|_| self.directory.needs_grants());
        let mut seat = self.seats.hold(grant.map(|grant| grant.principal.as_str()));
        seat.grow(1).map_err(|cause| {
            Refusal::new(
                Code::Limit,
                format!("the listener has as many tunnels as it allows: {cause}"),
            )
        })?;
        Ok(seat)
    }
}

impl Role for Exposing {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        if self.directory.owns(link) {
            self.directory.opened(link, &opened, &mut self.links, now);
        } else if self.listener.settled(link) {
            let deadline = now + OPEN_TIME;
            let bytes = self.large_grants.hold(None);
            self.unchecked.insert(link, Unchecked { peer: opened.peer, deadline, bytes });
            self.links.tick_at(deadline);
        } else if let Some((caller, seat)) = self.dialling.remove(link) {
            self.links.send(caller, &TunnelMessage::from(Turn::Opened(Empty {})));
            self.pairs.join(link, caller, None, &mut self.links, now);
            self.pairs.keep_seat(link, seat);
        }
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        if self.pairs.owns(link) {
            self.pairs.received(link, plaintext, &mut self.links, now)
        } else if self.directory.owns(link) {
            self.directory.received(link, plaintext, &mut self.links, now)
        } else if self.listener.owns(link) {
            let (listener, parts) = self.listener();
            listener.received(plaintext, parts, now)
        } else {
            self.take_open(link, plaintext, now)
        }
    }

    fn drained(&mut self, link: LinkId, now: Instant) {
        self.pairs.drained(link, &mut self.links, now);
    }

    fn half_closed(&mut self, link: LinkId) -> bool {
        let paired = self.pairs.owns(link);
        self.pairs.ended(link, &mut self.links);
        paired
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        if self.pairs.owns(link) {
            self.pairs.closed(link, cause, &mut self.links);
        } else if self.directory.owns(link) {
            self.directory.closed(link, &cause, &mut self.links, now);
        } else if self.listener.owns(link) {
            let (listener, parts) = self.listener();
            listener.closed(&cause, parts, now);
        } else if let Some((caller, _)) = self.dialling.remove(link) {
            tracing::warn!("cannot reach the service at {}: {cause}", self.service);
            self.refuse(
                caller,
                Refusal::new(
                    Code::Other,
                    format!("the listener cannot reach its service: {cause}"),
                ),
            );
        } else if !self.listener.settled(link) && self.unchecked.remove(link).is_none() {
            let service = self.dialling.iter().find(|(_, (caller, _))| *caller == link);
            if let Some((service, _)) = service {
                self.dialling.remove(service);
                self.links.abort(service);
            }
        }
    }

    fn tick(&mut self, now: Instant) {
        self.directory.tick(&mut self.links, now);
        self.pairs.tick(&mut self.links, now);
        self.registrar.dirty = true;
        let (listener, parts) = self.listener();
        listener.tick(parts, now);
        self.unchecked.retain(|link, &mut Unchecked { deadline, .. }| {
            if deadline <= now {
                self.links.abort(link)
            } else {
                self.links.tick_at(deadline)
            }
            now < deadline
        });
    }

    fn work(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            let (listener, parts) = self.listener();
            if let Some(notice) = listener.notice(notice, parts, now) {
                self.registrar.notice(notice, &mut self.directory, &mut self.links, now);
            }
        }
        let (listener, parts) = self.listener();
        listener.work(parts, now);
        if self.registrar.dirty {
            self.registrar.work(
                (&self.names, &BTreeSet::new()),
                &mut self.directory,
                &mut self.links,
                now,
            );
        }
        if let Some(promise) = self.leaving.take_if(|_| self.registrar.has_left()) {
            promise.keep(Ok(()), &mut self.links);
        }
    }

    fn report(&self, page: &mut Page) {
        self.directory.report(page);
        self.registrar.report(page);
    }

    fn stopped(&mut self) {
        self.registrar.leave(&mut self.directory, &mut self.links, Instant::now());
        self.leaving = None;
    }
}
