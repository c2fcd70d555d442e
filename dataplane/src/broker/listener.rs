//! The listening end: it keeps one idle connection to some broker, and dials again for each call.

use crate::resolver::{Directory, HOME, Notice, Reader, Registrar};
use crate::route::{Handshakes, Keepalive, LinkId, Links, Way};
use crate::{Error, ErrorKind, Result, Route};
use ahash::AHashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings;
use tautline_protocol::Malformed;
use tautline_protocol::handshake::{Bare, Brokered};
use tautline_protocol::message::control::{Query, Routes, Ticket, TicketRequest};
use tautline_protocol::printable::Printable;
use tautline_protocol::ticket::{self, CallId, SIGNAL_BYTES, Signal, TICKET_BYTES};

/// Calls that are being answered at once. Further callers are told that nobody answered.
pub(crate) const MAX_ANSWERING: usize = 4096;
/// The first wait is at most this, and each failure adds as much again.
const BACKOFF_STEP: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
/// So that two live listeners with one name do not take it from each other in a tight loop.
const AFTER_REPLACEMENT: Duration = Duration::from_secs(30);

pub(crate) struct Listener {
    /// Its other routes, and its name if it is a tunnel.
    routes: Routes,
    /// The serving side of each call.
    handshakes: Handshakes,
    settings: settings::Broker,
    reader: Reader<()>,
    stage: Stage,
    answering: AHashSet<LinkId>,
    /// Dials each call, if another role is to serve it.
    answer_elsewhere: Option<Box<dyn Fn(Way) + Send>>,
    failures: u32,
    /// The broker that failed last.
    avoid: String,
    /// This host's, when it dialled its broker.
    own_addresses: Vec<IpAddr>,
}

enum Stage {
    Resting(Instant),
    Asking,
    /// The ticket is the control plane's at first, and then the broker's own for answering.
    Connected {
        link: LinkId,
        ticket: Ticket,
        listening: bool,
        /// When the latest heartbeat came. An older broker sends none.
        heard_at: Option<Instant>,
    },
    Stopped,
}

/// What a listener works with, all of which its role owns.
pub(crate) struct Parts<'a> {
    pub links: &'a mut Links,
    pub directory: &'a mut Directory,
    pub registrar: &'a mut Registrar,
}

/// A way to the broker of `ticket`, and through it to `inner`.
pub(crate) fn way(ticket: &Ticket, call: CallId, inner: Handshakes, keepalive: Keepalive) -> Way {
    let sealed = ticket.sealed.clone();
    let key = ticket.key.clone();
    let way = Way::tcp(&ticket.broker, move || {
        Box::new(Brokered::new(ticket::packet(&sealed, &key, call), inner()))
    });
    Way { route: Route::Broker, keepalive: Some(keepalive), ..way }
}

impl Listener {
    pub fn new(
        routes: Routes,
        handshakes: Handshakes,
        settings: &settings::Broker,
        links: &mut Links,
        now: Instant,
    ) -> Self {
        links.tick_at(now);
        Self {
            routes,
            handshakes,
            settings: settings.clone(),
            reader: Reader::default(),
            stage: Stage::Resting(now),
            answering: AHashSet::new(),
            answer_elsewhere: None,
            failures: 0,
            avoid: String::new(),
            own_addresses: Vec::new(),
        }
    }

    /// `answer` keeps to [`MAX_ANSWERING`] by itself.
    pub fn answering_with(self, answer: impl Fn(Way) + Send + 'static) -> Self {
        Self { answer_elsewhere: Some(Box::new(answer)), ..self }
    }

    pub fn owns(&self, link: LinkId) -> bool {
        matches!(self.stage, Stage::Connected { link: own, .. } if own == link)
    }

    /// A link has opened or closed. Says whether it was the answer to a call.
    pub fn settled(&mut self, link: LinkId) -> bool {
        self.answering.remove(&link)
    }

    pub fn stop(&mut self, links: &mut Links) {
        if let Stage::Connected { link, .. } = std::mem::replace(&mut self.stage, Stage::Stopped) {
            links.abort(link);
        }
    }

    pub fn tick(&mut self, parts: Parts<'_>, now: Instant) {
        let Parts { links, directory, registrar } = parts;
        self.reader.tick(directory, links, now);
        match self.stage {
            Stage::Resting(until) if now < until => links.tick_at(until),
            Stage::Resting(_) => {
                let request = TicketRequest {
                    publisher: registrar.id,
                    tunnel: self.routes.tunnel.clone(),
                    avoid: self.avoid.clone(),
                };
                self.reader.read((), HOME, Query::Ticket(request), now, (directory, links), now);
                self.stage = Stage::Asking;
            }
            Stage::Connected { heard_at: Some(heard_at), .. } => {
                let limit = Keepalive::for_listener(&self.settings).limit();
                if now < heard_at + limit {
                    return links.tick_at(heard_at + limit);
                }
                let cause = Error::new(ErrorKind::TimedOut, format!("it was silent for {limit:?}"));
                self.give_up(&cause, Parts { links, directory, registrar }, now);
            }
            _ => {}
        }
    }

    /// Leaves its broker for another, if it has one.
    pub fn give_up(&mut self, cause: &Error, parts: Parts<'_>, now: Instant) {
        if let Stage::Connected { link, .. } = self.stage {
            parts.links.abort(link);
            self.closed(cause, parts, now);
        }
    }

    /// Takes the answer about a ticket, and gives back every other notice.
    pub fn notice(&mut self, notice: Notice, parts: Parts<'_>, now: Instant) -> Option<Notice> {
        let is_up = matches!(notice, Notice::Up(_));
        let other = self.reader.notice(notice, parts.directory, parts.links, now);
        if is_up && self.has_moved(parts.directory) {
            let cause = Error::new(ErrorKind::Unreachable, "this host's address has changed");
            self.give_up(&cause, parts, now);
        }
        other
    }

    fn has_moved(&self, directory: &Directory) -> bool {
        let present = directory.own_addresses();
        let is_known = !present.is_empty() && !self.own_addresses.is_empty();
        is_known && !self.own_addresses.iter().any(|earlier| present.contains(earlier))
    }

    pub fn work(&mut self, parts: Parts<'_>, now: Instant) {
        let (Some(((), _, answer)), Stage::Asking) = (self.reader.answers.pop_front(), &self.stage)
        else {
            return;
        };
        let missing = || Malformed("the control plane's answer holds no ticket").into();
        match answer
            .and_then(|mut pieces| pieces.pop().and_then(|piece| piece.ticket).ok_or_else(missing))
        {
            Ok(ticket) => {
                let keepalive = Keepalive::for_listener(&self.settings);
                let call = ticket::ask_for_heartbeats(keepalive.idle_seconds());
                let way = way(&ticket, call, Arc::new(|| Box::new(Bare)), keepalive);
                let link = parts.links.dial(vec![way]);
                self.own_addresses = parts.directory.own_addresses();
                self.stage = Stage::Connected { link, ticket, listening: false, heard_at: None };
            }
            Err(cause) => self.rest(cause, Duration::ZERO, parts, now),
        }
    }

    pub fn received(&mut self, bytes: &[u8], parts: Parts<'_>, now: Instant) -> Result<usize> {
        let Stage::Connected { link, ticket, listening, heard_at } = &mut self.stage else {
            return Ok(bytes.len());
        };
        let mut rest = bytes;
        if !*listening {
            let Some((sealed, after)) = rest.split_at_checked(TICKET_BYTES) else { return Ok(0) };
            ticket.sealed = sealed.into();
            *listening = true;
            rest = after;
            self.failures = 0;
            tracing::info!("listening at the broker {}", Printable(&ticket.broker));
            parts.registrar.set_routes(
                Ok(Routes { broker: ticket.broker.clone(), ..self.routes.clone() }),
                parts.links,
            );
        }
        while let Some((&[signal, ref call @ ..], after)) = rest.split_first_chunk::<SIGNAL_BYTES>()
        {
            rest = after;
            if signal == Signal::Call as u8 && self.answering.len() < MAX_ANSWERING {
                let keepalive = Keepalive::for_tunnel(&self.settings);
                let way = way(ticket, *call, self.handshakes.clone(), keepalive);
                if let Some(answer) = &self.answer_elsewhere {
                    answer(way);
                } else {
                    self.answering.insert(parts.links.dial(vec![way]));
                }
            } else if signal == Signal::Heartbeat as u8 {
                *heard_at = Some(now);
                parts.links.tick_at(now + Keepalive::for_listener(&self.settings).limit());
            } else if signal == Signal::Replaced as u8 {
                parts.links.abort(*link);
                let cause = Error::new(
                    ErrorKind::Unreachable,
                    "another listener has taken this name at the broker",
                );
                self.rest(cause, AFTER_REPLACEMENT, parts, now);
                return Ok(bytes.len());
            }
        }
        Ok(bytes.len() - rest.len())
    }

    pub fn closed(&mut self, cause: &Error, parts: Parts<'_>, now: Instant) {
        if let Stage::Connected { ticket, .. } = &self.stage {
            self.avoid.clone_from(&ticket.broker);
        }
        let mut cause = cause.context(format_args!("the broker at {}", Printable(&self.avoid)));
        if cause.kind() == ErrorKind::TimedOut {
            // Those who wait for the registration go on waiting only through an outage.
            cause = Error::new(ErrorKind::Unreachable, cause);
        }
        self.rest(cause, Duration::ZERO, parts, now);
    }

    fn rest(&mut self, cause: Error, at_least: Duration, parts: Parts<'_>, now: Instant) {
        if matches!(self.stage, Stage::Connected { listening: true, .. }) {
            tracing::warn!("nobody can call until a broker is reached again: {cause}");
        }
        self.failures = self.failures.saturating_add(1).min(1000);
        let until = now
            + at_least
            + (BACKOFF_STEP * self.failures).min(LONGEST_BACKOFF).mul_f64(fastrand::f64());
        self.stage = Stage::Resting(until);
        parts.links.tick_at(until);
        parts.registrar.set_routes(Err(cause), parts.links);
    }
}
