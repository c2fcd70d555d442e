//! The caller's end: for each local connection it resolves the name and calls through the broker.

use super::pairs::{self, Pairs};
use crate::broker::listener;
use crate::pending::Promise;
use crate::resolver::{ClusterId, Directory, Reader};
use crate::route::{Keepalive, LinkId, Links, Opened, Role};
use crate::{Error, ErrorKind, Path, Result};
use slotmap::SecondaryMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics::Page;
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Client, Dial};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::control::{Offer, Patterns, Query, Response};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::tunnel::{Open, TunnelMessage, Turn};
use tautline_protocol::record::Cipher;

/// How long one answer of the resolver serves further connections.
const FRESH_FOR: Duration = Duration::from_millis(250);
const UNSURE_PAUSE: Duration = Duration::from_millis(200);
const MAX_REFERRALS: u32 = 64;

pub(super) struct Connecting {
    links: Links,
    directory: Directory,
    /// Each read counts the referrals that led to it.
    reader: Reader<u32>,
    name: Path,
    keepalive: Keepalive,
    offers: Option<(Instant, Vec<Offer>)>,
    /// The local connections that have no tunnel yet.
    locals: SecondaryMap<LinkId, Local>,
    /// Those of them that wait for the resolver.
    unresolved: Vec<LinkId>,
    /// The local connection of each call.
    calls: SecondaryMap<LinkId, LinkId>,
    pairs: Pairs,
}

#[derive(Default)]
struct Local {
    /// What was read before reading stopped.
    early: Vec<u8>,
    has_ended: bool,
    untried: Vec<Offer>,
    /// Why the first call failed. A later one may only have met a listener that has been replaced.
    first_failure: Option<Error>,
    outcome: Option<Promise<()>>,
}

impl Connecting {
    pub fn new(settings: &Settings, name: &Path, cores: usize, now: Instant) -> Result<Self> {
        let mut links = Links::new(cores);
        let directory = Directory::new(settings, &mut links, now)?;
        let keepalive = Keepalive::for_tunnel(&settings.broker);
        Ok(Self {
            links,
            directory,
            reader: Reader::default(),
            name: name.clone(),
            keepalive,
            offers: None,
            locals: SecondaryMap::new(),
            unresolved: Vec::new(),
            calls: SecondaryMap::new(),
            pairs: Pairs::new(keepalive),
        })
    }

    pub fn carry(&mut self, socket: OwnedFd, outcome: Promise<()>) {
        self.locals.insert(
            self.links.take_on(socket, crate::Route::Tcp, pairs::bare()),
            Local { outcome: Some(outcome), ..Local::default() },
        );
    }

    fn resolve(&mut self, referrals: u32, at: Instant, now: Instant) {
        let cluster = self.directory.route(&self.name);
        let query = Query::Resolve(Patterns { patterns: vec![self.name.to_string()] });
        self.reader.read(
            referrals,
            cluster,
            query,
            at,
            (&mut self.directory, &mut self.links),
            now,
        );
    }

    fn resolved(
        &mut self,
        referrals: u32,
        cluster: ClusterId,
        answer: Result<Vec<Response>>,
        now: Instant,
    ) {
        let found = match answer.map(|mut pieces| pieces.pop().unwrap_or_default()) {
            Ok(piece) if piece.unsure => return self.resolve(referrals, now + UNSURE_PAUSE, now),
            Ok(piece) if !piece.referrals.is_empty() => {
                match self.directory.follow(cluster, &piece.referrals[0], &mut self.links, now) {
                    Ok(_) if referrals < MAX_REFERRALS => {
                        return self.resolve(referrals + 1, now, now);
                    }
                    followed => followed.and(Err(Error::new(
                        ErrorKind::Protocol,
                        "referral loop: the clusters refer it to each other",
                    ))),
                }
            }
            Ok(mut piece) => piece
                .groups
                .pop()
                .and_then(|group| group.refusal)
                .map_or(Ok(piece.offers), |refusal| Err(refusal.into())),
            Err(cause) => Err(cause),
        };
        let cause = found.as_ref().err().cloned();
        match found {
            Ok(offers) => self.offers = Some((now, offers)),
            // While the control plane is away, the last ticket is good for up to a minute.
            Err(cause) if cause.kind() == ErrorKind::Unreachable => {}
            Err(_) => self.offers = None,
        }
        for local in std::mem::take(&mut self.unresolved) {
            self.begin(local, cause.clone());
        }
    }

    fn begin(&mut self, link: LinkId, cause: Option<Error>) {
        let Some(local) = self.locals.get_mut(link) else { return };
        local.untried = self.offers.as_ref().map(|(_, offers)| offers.clone()).unwrap_or_default();
        fastrand::shuffle(&mut local.untried);
        self.call_next(
            link,
            cause.unwrap_or_else(|| Error::new(ErrorKind::NotFound, "no such listener")),
        );
    }

    fn call_next(&mut self, link: LinkId, mut cause: Error) {
        let Some(local) = self.locals.get_mut(link) else { return };
        while let Some(Offer { key, routes, grant, ticket, .. }) = local.untried.pop() {
            let routes = routes.unwrap_or_default();
            let (Some(ticket), Some(key), false) =
                (ticket, PublicKey::from_bytes(&key), routes.tunnel.is_empty())
            else {
                cause = if routes.tunnel.is_empty() {
                    Error::new(
                        ErrorKind::NotFound,
                        "no such listener: it is a value, for `taut sub`",
                    )
                } else {
                    Error::new(
                        ErrorKind::Denied,
                        "a tunnel takes permission to subscribe and to write, and a live broker",
                    )
                };
                continue;
            };
            let terms = self.directory.credentials.peer_terms(
                Purpose::Tunnel,
                key,
                &routes.service_principal,
            );
            let handshakes = Arc::new(move || {
                Box::new(Client::new(Dial { ciphers: Cipher::BROKERED, ..terms() })) as _
            });
            let call =
                self.links.dial(vec![listener::way(&ticket, [0; 16], handshakes, self.keepalive)]);
            self.links.send(call, &TunnelMessage::from(Turn::Open(Open { grant })));
            self.calls.insert(call, link);
            return;
        }
        if let Some(first) =
            local.first_failure.take().filter(|first| first.to_string() != cause.to_string())
        {
            cause = cause.context(format_args!("{first}; from another listener"));
        }
        self.links.abort(link);
        match self.locals.remove(link).and_then(|local| local.outcome) {
            Some(outcome) => outcome.keep(Err(cause), &mut self.links),
            None => tracing::warn!("cannot reach {}: {cause}", self.name),
        }
    }

    fn take_answer(&mut self, call: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let Some((turn, length)) = pairs::first_turn(plaintext)? else { return Ok(0) };
        match turn {
            Some(Turn::Opened(_)) => {}
            Some(Turn::Refused(refusal)) => return Err(refusal.into()),
            _ => {
                return Err(
                    tautline_protocol::Malformed("the listener did not open the tunnel").into()
                );
            }
        }
        let Some((link, local)) =
            self.calls.remove(call).and_then(|link| Some((link, self.locals.remove(link)?)))
        else {
            self.links.abort(call);
            return Ok(plaintext.len());
        };
        self.pairs.join(link, call, local.outcome, &mut self.links, now);
        self.pairs.received(link, &local.early, &mut self.links, now)?;
        if local.has_ended {
            self.pairs.ended(link, &mut self.links);
        }
        Ok(length + self.pairs.received(call, &plaintext[length..], &mut self.links, now)?)
    }
}

impl Role for Connecting {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        if self.directory.owns(link) {
            return self.directory.opened(link, &opened, &mut self.links, now);
        } else if self.calls.contains_key(link) {
            return;
        }
        self.links.pause(link, true);
        self.locals.entry(link).map(|entry| entry.or_default());
        if self
            .offers
            .as_ref()
            .is_some_and(|(at, offers)| now < *at + FRESH_FOR && !offers.is_empty())
        {
            return self.begin(link, None);
        }
        self.unresolved.push(link);
        if self.unresolved.len() == 1 {
            self.resolve(0, now, now);
        }
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        if self.pairs.owns(link) {
            self.pairs.received(link, plaintext, &mut self.links, now)
        } else if let Some(local) = self.locals.get_mut(link) {
            local.early.extend_from_slice(plaintext);
            Ok(plaintext.len())
        } else if self.directory.owns(link) {
            self.directory.received(link, plaintext, &mut self.links, now)
        } else {
            self.take_answer(link, plaintext, now)
        }
    }

    fn drained(&mut self, link: LinkId, now: Instant) {
        self.pairs.drained(link, &mut self.links, now);
    }

    fn half_closed(&mut self, link: LinkId) -> bool {
        match self.locals.get_mut(link) {
            Some(local) => local.has_ended = true,
            None => self.pairs.ended(link, &mut self.links),
        }
        true
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        if self.directory.owns(link) {
            self.directory.closed(link, &cause, &mut self.links, now);
        } else if let Some(local) = self.calls.remove(link) {
            if let Some(local) = self.locals.get_mut(local) {
                local.first_failure.get_or_insert_with(|| cause.clone());
            }
            self.call_next(local, cause);
        } else if self.locals.remove(link).is_none() {
            self.pairs.closed(link, cause, &mut self.links);
        }
    }

    fn tick(&mut self, now: Instant) {
        self.directory.tick(&mut self.links, now);
        self.pairs.tick(&mut self.links, now);
        self.reader.tick(&mut self.directory, &mut self.links, now);
    }

    fn work(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            self.reader.notice(notice, &mut self.directory, &mut self.links, now);
        }
        while let Some((referrals, cluster, answer)) = self.reader.answers.pop_front() {
            self.resolved(referrals, cluster, answer, now);
        }
    }

    fn report(&self, page: &mut Page) {
        self.directory.report(page);
    }

    fn stopped(&mut self) {
        self.locals.clear();
        self.pairs.clear();
    }
}
