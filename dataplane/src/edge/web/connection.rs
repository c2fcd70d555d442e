//! A web client as its worker knows it, and what it makes the worker hold.

use super::exchange::{Action, Outcome, REQUEST_WINDOW_BYTES, Subscription, Tx};
use super::owed::Owed;
use super::pulse::Pulse;
use super::requests::Identity;
use super::socket::Socket;
use crate::Result;
use crate::edge::logins::Login;
use crate::edge::totals::{Meter, STRANGER_BYTES, Totals};
use crate::route::{LinkId, Links};
use ahash::AHashSet;
use std::fmt;
use std::net::SocketAddr;
use tautline_protocol::printable::Printable;

/// A client is not read while this many of its requests are unanswered.
const MAX_UNANSWERED: usize = 1024;
/// Nor while this many of them are listings, whose answers can be long.
const MAX_OWN_LISTINGS: usize = 4;
/// An answer of this length is sent even if the edge's total has no room.
const SHORT_ANSWER_BYTES: usize = 1 << 10;

pub(super) struct Connection {
    pub link: LinkId,
    address: SocketAddr,
    principal: String,
    pub socket: Socket,
    pub pulse: Pulse,
    pub identity: Identity,
    pub subscriptions: AHashSet<Subscription>,
    pub owed: Owed,
    pub outstanding: Outstanding,
    pub meters: Meters,
}

/// Its parts of the edge's totals.
pub(super) struct Meters {
    incoming: Meter,
    /// It follows the backlog up at once, and down at intervals.
    pub backlog: Meter,
    pub owed: Meter,
}

/// A client's requests that are with the node.
#[derive(Default)]
pub(super) struct Outstanding {
    pub unanswered: usize,
    listings: usize,
    /// A login decides how the next message is read.
    is_logging_in: bool,
    /// Of those that the node has not given credit for.
    pub bytes: usize,
}

impl Outstanding {
    fn is_full(&self) -> bool {
        self.is_logging_in
            || self.unanswered >= MAX_UNANSWERED
            || self.listings >= MAX_OWN_LISTINGS
            || self.bytes >= REQUEST_WINDOW_BYTES
    }

    pub fn asked(&mut self, action: Action, bytes: usize) {
        self.unanswered += 1;
        self.bytes += bytes;
        match action {
            Action::Authenticate => self.is_logging_in = true,
            Action::List => self.listings += 1,
            _ => {}
        }
    }

    fn answered(&mut self, action: Action) {
        self.unanswered -= 1;
        match action {
            Action::Authenticate => self.is_logging_in = false,
            Action::List => self.listings -= 1,
            _ => {}
        }
    }
}

impl Connection {
    pub fn new(
        link: LinkId,
        address: SocketAddr,
        socket: Socket,
        pulse: Pulse,
        totals: &Totals,
    ) -> Self {
        Self {
            link,
            address,
            principal: String::new(),
            socket,
            pulse,
            identity: Identity::new(),
            subscriptions: AHashSet::new(),
            owed: Owed::default(),
            outstanding: Outstanding::default(),
            meters: Meters {
                incoming: totals.strangers.meter(None),
                backlog: totals.strangers.meter(None),
                owed: totals.owed.meter(None),
            },
        }
    }

    fn log_in(&mut self, login: &Login, totals: &Totals) {
        if !self.identity.is_logged_in() {
            self.principal.clone_from(&login.principal);
            self.meters = Meters {
                incoming: totals.incoming.meter(login.sharer()),
                backlog: totals.backlogs.meter(login.sharer()),
                owed: totals.owed.meter(login.sharer()),
            };
            self.socket.allow_large_messages();
        }
        self.identity.log_in(login.access.clone());
    }

    /// Sends a message if the edge's total has room for it.
    #[inline]
    pub fn try_send(&mut self, text: &str, links: &mut Links) -> Result<()> {
        self.meters.backlog.cover(links.backlog(self.link) + text.len())?;
        self.socket.send(text, links);
        Ok(())
    }

    pub fn answer(
        &mut self,
        tx: &Tx,
        action: Action,
        outcome: &Outcome,
        totals: &Totals,
        links: &mut Links,
    ) {
        self.outstanding.answered(action);
        if let Outcome::LoggedIn(login) = outcome {
            self.log_in(login, totals);
        }
        let mut text = self.identity.format(tx, action, outcome);
        let Err(cause) = self.try_send(&text, links) else { return };
        let has_content = matches!(outcome, Outcome::Reply(_) | Outcome::Listed(_));
        if has_content && text.len() > SHORT_ANSWER_BYTES {
            let cause = cause.context("it was done, but its answer is left out");
            text = self.identity.format(tx, action, &Outcome::Failed(cause));
        }
        self.socket.send(&text, links);
    }

    /// Whether another request may be read. Each leads to an answer, which needs room.
    pub fn may_ask(&mut self, backlog: usize, backlog_limit: usize) -> bool {
        let limit = if self.identity.is_logged_in() { 2 * backlog_limit } else { STRANGER_BYTES };
        !self.outstanding.is_full() && backlog < limit && self.meters.backlog.cover(backlog).is_ok()
    }

    /// Counts what it has sent and the node has not served.
    pub fn count_incoming(&mut self) -> Result<()> {
        self.meters.incoming.set(self.socket.held_bytes() + self.outstanding.bytes)
    }

    /// Gives back the room that its backlog no longer needs.
    pub fn recount_backlog(&mut self, backlog: usize) {
        let spare = self.meters.backlog.amount().saturating_sub(backlog);
        self.meters.backlog.remove(spare);
        if backlog == 0 {
            self.owed.is_starved = false;
        }
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if self.principal.is_empty() { "anonymous" } else { &self.principal };
        write!(f, "{} at {}", Printable(name), self.address)
    }
}
