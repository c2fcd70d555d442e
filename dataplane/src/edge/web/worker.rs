//! The role that owns one core's web clients. Only that core ever takes its lock.

use super::closing::Closing;
use super::connection::Connection;
use super::exchange::{Command, Report, ToWorker, WebId};
use super::http::Rules;
use super::owed::{NoticeIds, Recipients};
use super::pulse::Pulse;
use super::queue::WAKE_BYTES;
use super::socket::Socket;
use crate::edge::node::{Mailbox, Note};
use crate::edge::totals::{Meter, Totals};
use crate::route::{LinkId, Links, Opened, Role, tcp};
use crate::{Error, ErrorKind, Result, Route};
use ahash::AHashSet;
use slotmap::SecondaryMap;
use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use tautline_identity::settings;
use tautline_protocol::handshake::Bare;
use tautline_protocol::pattern_map::PatternMap;

/// How often it looks at each client's pulse and backlog.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const LEAST_SILENCE: Duration = Duration::from_secs(2);
/// Messages of one client in one turn.
const SHARE: usize = 256;
/// Of the node's messages in one turn. That is about a frame for each client, which is what a turn sends.
const TURN_BYTES: u64 = 32 << 10;
/// Closing a socket that is still being sent to resets it, and the client would never see why. So
/// what it sends is dropped for this long, on at most so many connections.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 64;
/// A stranger that is turned away is logged no more often than this.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Worker {
    pub links: Links,
    pub settings: settings::Edge,
    tls: Option<Arc<rustls::ServerConfig>>,
    totals: Totals,
    pub clients: SecondaryMap<WebId, Box<Connection>>,
    by_link: SecondaryMap<LinkId, WebId>,
    /// The clients that may have messages to read.
    resumed: Vec<WebId>,
    check_at: Option<Instant>,
    /// The links of closed clients that are still read, and until when.
    lingering: Vec<(LinkId, Instant)>,
    /// The backlogs of closed clients, which count until they have left.
    undelivered: Vec<(LinkId, Meter)>,
    complained_at: Option<Instant>,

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
        totals: Totals,
        notice_ids: NoticeIds,
        node: Mailbox,
    ) -> Self {
        Self {
            links: Links::new(1),
            settings: settings.clone(),
            tls,
            totals,
            clients: SecondaryMap::new(),
            by_link: SecondaryMap::new(),
            resumed: Vec::new(),
            check_at: None,
            lingering: Vec::new(),
            undelivered: Vec::new(),
            complained_at: None,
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

    fn silence(&self) -> Duration {
        self.settings.client_silence.0.max(LEAST_SILENCE)
    }

    /// Connections that are open keep the certificate that they were opened with.
    pub fn reload(&mut self, settings: settings::Edge, tls: Option<Arc<rustls::ServerConfig>>) {
        self.settings = settings;
        self.tls = tls;
        let silence = self.silence();
        for link in self.by_link.keys() {
            self.links.limit_silence(link, silence);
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
            Command::Answer(tx, action, outcome) => {
                if let Some(client) = self.clients.get_mut(id) {
                    client.answer(&tx, action, &outcome, &self.totals, &mut self.links);
                    self.resume(id);
                }
            }
            Command::CountWrite(counts) => {
                let Some(client) = self.clients.get_mut(id) else { return };
                if counts {
                    client.outstanding.unanswered += 1;
                } else {
                    client.outstanding.unanswered -= 1;
                    self.resume(id);
                }
            }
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
            Command::Close(closing) => self.close(id, &closing, Report::CutOff),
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
        let address = tcp::peer_address(socket.as_fd());
        let pulse = Pulse::new(now);
        let link = self.links.take_on(socket, Route::Tcp, Arc::new(|| Box::new(Bare)));
        let client = Connection::new(link, address, Socket::new(link, tls), pulse, &self.totals);
        self.by_link.insert(link, id);
        self.clients.insert(id, Box::new(client));
    }

    /// Has a client that was not being read looked at again.
    fn resume(&mut self, id: WebId) {
        if self.clients.get(id).is_some_and(|client| self.links.is_paused(client.link)) {
            self.resumed.push(id);
        }
    }

    fn read(&mut self, id: WebId) {
        if let Err(closing) = self.read_requests(id) {
            return self.close(id, &closing, Report::Ended);
        }
        if let Some(client) = self.clients.get_mut(id)
            && let Err(cause) = client.count_incoming()
        {
            self.close(id, &Closing::overload(cause), Report::CutOff);
        }
    }

    /// Reads a client's messages until it has none, has had its share, or must wait.
    fn read_requests(&mut self, id: WebId) -> Result<(), Closing> {
        let Some(client) = self.clients.get_mut(id) else { return Ok(()) };
        let link = client.link;
        for _ in 0..SHARE {
            if !client.may_ask(self.links.backlog(link), self.settings.client_backlog_bytes) {
                self.links.pause(link, true);
                return Ok(());
            }
            let Some(message) = client.socket.next(&mut self.links)? else {
                self.links.pause(link, false);
                return Ok(());
            };
            let request = client.identity.parse(&message);
            client.outstanding.asked(request.action, request.bytes);
            self.reports.push((id, Report::Request(request)));
        }
        self.links.pause(link, true);
        self.resumed.push(id);
        Ok(())
    }

    fn check_clients(&mut self, now: Instant) {
        let silence = self.silence();
        let mut dead = Vec::new();
        for (id, client) in &mut self.clients {
            client.recount_backlog(self.links.backlog(client.link));
            let Connection { link, socket, pulse, .. } = &mut **client;
            pulse.ping_if_due(socket, &mut self.links, silence, now);
            if let Some(cause) = pulse.verdict(socket, *link, &self.links, silence, now) {
                dead.push((id, cause));
            }
        }
        for (id, cause) in dead {
            self.close(id, &Closing::policy(cause), Report::CutOff);
        }
        for (link, _) in self.lingering.extract_if(.., |(_, until)| *until <= now) {
            self.links.dismiss(link);
        }
        self.undelivered.retain(|&(link, _)| self.links.backlog(link) > 0);
    }

    /// Ends a client's connection, and tells the node with `report`.
    pub fn close(&mut self, id: WebId, closing: &Closing, report: Report) {
        let Some(mut client) = self.clients.remove(id) else { return };
        let now = Instant::now();
        self.log_closing(&client, closing, now);
        self.by_link.remove(client.link);
        if self.links.backlog(client.link) < self.settings.client_backlog_bytes {
            client.socket.close(closing, &mut self.links);
            self.let_go(client.link, closing, now);
        } else {
            self.links.abort(client.link);
        }
        self.owing.remove(&id);
        for subscription in &client.subscriptions {
            self.stop(id, subscription);
        }
        if self.links.backlog(client.link) > 0 {
            self.undelivered.push((client.link, client.meters.backlog));
        }
        self.reports.push((id, report));
    }

    fn let_go(&mut self, link: LinkId, closing: &Closing, now: Instant) {
        if closing.is_by_client() || self.lingering.len() >= MAX_LINGERING {
            return self.links.dismiss(link);
        }
        self.links.pause(link, false);
        self.links.shut_down(link);
        self.lingering.push((link, now + LINGER));
    }

    fn log_closing(&mut self, client: &Connection, closing: &Closing, now: Instant) {
        let reason = &closing.reason;
        let may_complain = self.complained_at.is_none_or(|at| at + COMPLAINT_INTERVAL <= now);
        if closing.is_routine() {
            tracing::debug!("the web client {client} has gone: {reason}");
        } else if client.identity.is_logged_in() {
            tracing::warn!("closed the web client {client}: {reason}");
        } else if may_complain && !client.socket.is_upgraded() {
            self.complained_at = Some(now);
            tracing::info!("turned away {client}: {reason}");
        } else {
            tracing::debug!("turned away {client}: {reason}");
        }
    }
}

impl Role for Worker {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, _: Opened, _: Instant) {
        self.links.limit_silence(link, self.silence());
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        // A link without a client is lingering.
        let Some(&id) = self.by_link.get(link) else { return Ok(plaintext.len()) };
        let client = &mut self.clients[id];
        client.pulse.note_heard(now);
        let rules = Rules { origins: &self.settings.origins.0, has_tls: self.tls.is_some() };
        match client.socket.feed(plaintext, &rules, &mut self.links) {
            Ok(()) => self.read(id),
            Err(closing) => self.close(id, &closing, Report::Ended),
        }
        Ok(plaintext.len())
    }

    fn drained(&mut self, link: LinkId, now: Instant) {
        let Some(&id) = self.by_link.get(link) else { return };
        if self.links.backlog(link) > 0 {
            self.clients[id].pulse.note_read(now);
        }
        self.repay(id, false);
        self.resume(id);
    }

    fn closed(&mut self, link: LinkId, cause: Error, _: Instant) {
        if let Some(&id) = self.by_link.get(link) {
            let is_dead = cause.kind() == ErrorKind::TimedOut;
            let closing = if is_dead { Closing::policy(cause) } else { Closing::normal(cause) };
            self.close(id, &closing, Report::Ended);
            self.links.nudge();
        } else {
            self.lingering.retain(|&(other, _)| other != link);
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
            self.check_clients(now);
        }
        if !self.clients.is_empty() || !self.lingering.is_empty() || !self.undelivered.is_empty() {
            self.links.tick_at(*self.check_at.get_or_insert(now + CHECK_INTERVAL));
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
