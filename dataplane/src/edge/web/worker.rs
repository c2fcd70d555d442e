//! The role that owns one core's web clients. Only that core ever takes its lock.

use super::exchange::{
    Action, Command, Outcome, REQUEST_WINDOW_BYTES, Report, Subscription, ToWorker, WebId,
};
use super::owed::{NoticeIds, Owed, Recipients};
use super::queue::WAKE_BYTES;
use super::requests::Identity;
use super::socket::Socket;
use crate::edge::node::{Mailbox, Note};
use crate::route::{LinkId, Links, Opened, Role};
use crate::{Error, Result, Route};
use ahash::AHashSet;
use slotmap::SecondaryMap;
use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use tautline_identity::settings;
use tautline_protocol::handshake::Bare;
use tautline_protocol::pattern_map::PatternMap;

const PING_AFTER: Duration = Duration::from_secs(30);
const SILENCE: Duration = Duration::from_secs(90);
/// How often it looks for silent clients.
const SILENCE_CHECK: Duration = Duration::from_secs(1);
/// Messages of one client in one turn.
const SHARE: usize = 256;
/// Of the node's messages in one turn. That is about a frame for each client, which is what a turn sends.
const TURN_BYTES: u64 = 32 << 10;
/// A client is not read while this many of its requests are unanswered.
const MAX_UNANSWERED: usize = 1024;
/// Nor while this many of them are listings, whose answers can be long.
const MAX_OWN_LISTINGS: usize = 4;

/// A web client as its worker knows it.
pub(super) struct Connection {
    pub link: LinkId,
    pub socket: Socket,
    pub identity: Identity,
    pub subscriptions: AHashSet<Subscription>,
    pub owed: Owed,
    outstanding: Outstanding,
    heard_at: Instant,
    is_pinged: bool,
}

/// A client's requests that are with the node.
#[derive(Default)]
struct Outstanding {
    unanswered: usize,
    listings: usize,
    /// A login decides how the next message is read.
    is_logging_in: bool,
    /// Of those that the node has not given credit for.
    bytes: usize,
}

impl Outstanding {
    fn is_full(&self) -> bool {
        self.is_logging_in
            || self.unanswered >= MAX_UNANSWERED
            || self.listings >= MAX_OWN_LISTINGS
            || self.bytes >= REQUEST_WINDOW_BYTES
    }

    fn asked(&mut self, action: Action, bytes: usize) {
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

pub(super) struct Worker {
    pub links: Links,
    pub settings: settings::Edge,
    tls: Option<Arc<rustls::ServerConfig>>,
    pub clients: SecondaryMap<WebId, Box<Connection>>,
    by_link: SecondaryMap<LinkId, WebId>,
    /// The clients that may have messages to read.
    resumed: Vec<WebId>,
    check_at: Option<Instant>,

    pub recipients: PatternMap<Recipients>,
    pub notice_ids: NoticeIds,
    /// The clients that are owed values, and when conflated ones go next.
    pub owing: AHashSet<WebId>,
    pub repay_at: Option<Instant>,

    /// The node's batches, and the bytes that it has ever taken from them.
    pub inbox: VecDeque<std::vec::IntoIter<ToWorker>>,
    pub taken: Arc<AtomicU64>,
    /// What it gives the node at the end of this turn.
    pub reports: Vec<(WebId, Report)>,
    node: Mailbox,
}

impl Worker {
    pub fn new(
        settings: &settings::Edge,
        tls: Option<Arc<rustls::ServerConfig>>,
        notice_ids: NoticeIds,
        node: Mailbox,
    ) -> Self {
        Self {
            links: Links::new(1),
            settings: settings.clone(),
            tls,
            clients: SecondaryMap::new(),
            by_link: SecondaryMap::new(),
            resumed: Vec::new(),
            check_at: None,
            recipients: PatternMap::default(),
            notice_ids,
            owing: AHashSet::new(),
            repay_at: None,
            inbox: VecDeque::new(),
            taken: Arc::default(),
            reports: Vec::new(),
            node,
        }
    }

    /// Takes a turn's share of what the node has sent.
    fn take_inbox(&mut self, now: Instant) {
        let before = self.taken.load(Ordering::Relaxed);
        let mut taken = before;
        while taken - before < TURN_BYTES
            && let Some(batch) = self.inbox.front_mut()
        {
            let Some(message) = batch.next() else {
                self.inbox.pop_front();
                continue;
            };
            taken += message.bytes() as u64;
            match message {
                ToWorker::Notice(path, change) => self.notify(&path, &change),
                ToWorker::Command(id, command) => self.obey(id, command, now),
            }
            // After each, since one notice to many clients is long work and must not look like a stall.
            self.taken.store(taken, Ordering::Release);
        }
        if taken / WAKE_BYTES != before / WAKE_BYTES {
            self.node.wake();
        }
    }

    fn obey(&mut self, id: WebId, command: Command, now: Instant) {
        match command {
            Command::Adopt(socket) => self.adopt(id, socket, now),
            Command::Answer(tx, action, outcome) => self.answer(id, &tx, action, &outcome),
            Command::Credit(bytes) => {
                if let Some(client) = self.clients.get_mut(id) {
                    client.outstanding.bytes -= bytes;
                    self.resume(id);
                }
            }
            Command::Start(subscription) => self.start(id, subscription),
            Command::Stop(subscription) => self.stop(id, &subscription),
            Command::Current(debt, value) => self.send_first(id, debt, value),
            Command::Fetched { paid, unpaid } => self.fetched(id, paid, unpaid),
            Command::Close(reason) => self.close(id, &reason, Report::CutOff),
        }
    }

    fn adopt(&mut self, id: WebId, socket: OwnedFd, now: Instant) {
        let Ok(mut tls) = self.tls.clone().map(rustls::ServerConnection::new).transpose() else {
            self.reports.push((id, Report::CutOff));
            return;
        };
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(None);
        }
        let link = self.links.take_on(socket, Route::Tcp, Arc::new(|| Box::new(Bare)));
        let client = Connection {
            link,
            socket: Socket::new(link, tls),
            identity: Identity::new(),
            subscriptions: AHashSet::new(),
            owed: Owed::default(),
            outstanding: Outstanding::default(),
            heard_at: now,
            is_pinged: false,
        };
        self.by_link.insert(link, id);
        self.clients.insert(id, Box::new(client));
    }

    fn answer(&mut self, id: WebId, tx: &str, action: Action, outcome: &Outcome) {
        let Some(client) = self.clients.get_mut(id) else { return };
        client.outstanding.answered(action);
        if let Outcome::LoggedIn(login) = outcome {
            client.identity.log_in(login.access.clone());
            client.socket.allow_large_messages();
        }
        let text = client.identity.format(tx, action, outcome);
        client.socket.send(&text, &mut self.links);
        self.resume(id);
    }

    /// Has a client that was not being read looked at again.
    fn resume(&mut self, id: WebId) {
        if self.clients.get(id).is_some_and(|client| self.links.is_paused(client.link)) {
            self.resumed.push(id);
        }
    }

    /// Reads a client's messages until it has none, has had its share, or must wait.
    fn read(&mut self, id: WebId) {
        let Some(client) = self.clients.get_mut(id) else { return };
        let link = client.link;
        for _ in 0..SHARE {
            if client.outstanding.is_full()
                || self.links.backlog(link) >= 2 * self.settings.client_backlog_bytes
            {
                return self.links.pause(link, true);
            }
            let request = match client.socket.next(&mut self.links) {
                Ok(Some(message)) => client.identity.parse(&message),
                Ok(None) => return self.links.pause(link, false),
                Err(cause) => return self.close(id, &cause.to_string(), Report::Ended),
            };
            client.outstanding.asked(request.action, request.bytes);
            self.reports.push((id, Report::Request(request)));
        }
        self.links.pause(link, true);
        self.resumed.push(id);
    }

    fn check_silence(&mut self, now: Instant) {
        let mut silent = Vec::new();
        for (id, client) in &mut self.clients {
            if client.heard_at + SILENCE <= now {
                silent.push(id);
            } else if client.heard_at + PING_AFTER <= now && !client.is_pinged {
                client.is_pinged = true;
                client.socket.ping(&mut self.links);
            }
        }
        for id in silent {
            self.close(id, "it fell silent", Report::CutOff);
        }
    }

    /// Ends a client's connection, and tells the node with `report`.
    pub fn close(&mut self, id: WebId, reason: &str, report: Report) {
        let Some(mut client) = self.clients.remove(id) else { return };
        self.by_link.remove(client.link);
        if self.links.backlog(client.link) < self.settings.client_backlog_bytes {
            client.socket.close(reason, &mut self.links);
            self.links.dismiss(client.link);
        } else {
            self.links.abort(client.link);
        }
        self.owing.remove(&id);
        for subscription in &client.subscriptions {
            self.stop(id, subscription);
        }
        self.reports.push((id, report));
    }
}

impl Role for Worker {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, _: LinkId, _: Opened, _: Instant) {}

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let &id = self.by_link.get(link).ok_or_else(Error::closed)?;
        let client = &mut self.clients[id];
        client.heard_at = now;
        client.is_pinged = false;
        if client.socket.feed(plaintext, &self.settings.origins.0, &mut self.links)? {
            self.read(id);
        } else {
            self.close(id, "it was a plain request", Report::Ended);
        }
        Ok(plaintext.len())
    }

    fn drained(&mut self, link: LinkId, _: Instant) {
        if let Some(&id) = self.by_link.get(link) {
            self.repay(id, false);
            self.resume(id);
        }
    }

    fn closed(&mut self, link: LinkId, cause: Error, _: Instant) {
        if let Some(&id) = self.by_link.get(link) {
            self.close(id, &cause.to_string(), Report::Ended);
            self.links.nudge();
        }
    }

    /// `work` follows, and looks at every deadline.
    fn tick(&mut self, _: Instant) {}

    fn work(&mut self, now: Instant) {
        self.take_inbox(now);
        self.repay_conflated(now);
        let mut resumed = std::mem::take(&mut self.resumed);
        resumed.sort_unstable();
        resumed.dedup();
        for id in resumed {
            self.read(id);
        }
        if self.check_at.take_if(|at| *at <= now).is_some() {
            self.check_silence(now);
        }
        if !self.clients.is_empty() {
            self.links.tick_at(*self.check_at.get_or_insert(now + SILENCE_CHECK));
        }
        if !self.inbox.is_empty() || !self.resumed.is_empty() {
            self.links.tick_at(now);
        }
        if !self.reports.is_empty() {
            self.node.post(Note::Reports(std::mem::take(&mut self.reports)));
        }
    }

    fn stopped(&mut self) {}
}
