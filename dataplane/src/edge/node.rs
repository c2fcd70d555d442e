//! An edge node's state machine: what ties its peers, its clients and its outlets to the links.

use super::feeds::Feed;
use super::interests::Interests;
use super::logins::Standing;
use super::mirror::Mirror;
use super::origin::Origin;
use super::partitions::Partitions;
use super::peers::{BEAT, Peers, myself};
use super::search::Search;
use super::strangers::Strangers;
use super::totals::Totals;
use super::web::{Closing, Report, Web, WebId};
use super::writes::{WriteId, Writer, Writes};
use crate::pending::Promise;
use crate::publisher::{Asked, Outlet};
use crate::resolver::Enrolment;
use crate::route::{Handshakes, Hub, LinkId, Links, Opened, Role};
use crate::{Error, ErrorKind, Reactor, Result, Subscriber, Updates};
use crossbeam_queue::SegQueue;
use slotmap::SecondaryMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};
use tautline_identity::credentials::Credentials;
use tautline_identity::metrics::Page;
use tautline_identity::settings::{self, Settings};
use tautline_protocol::key;
use tautline_protocol::message::control::{LoggedIn, Member};
use tautline_protocol::message::edge::Say;
use tautline_protocol::message::hello::Purpose;

/// How long the last sequence number of an address that has gone is kept, at least.
const DEPARTURES_KEPT: Duration = Duration::from_secs(30);

/// A client that logs in, and may publish.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum ClientId {
    Feed(LinkId),
    Web(WebId),
}

impl ClientId {
    pub fn feed(self) -> Option<LinkId> {
        match self {
            Self::Feed(link) => Some(link),
            Self::Web(_) => None,
        }
    }
}

/// What others leave for the node, without taking its lock.
pub(super) enum Note {
    Members(Vec<Member>),
    /// Its host has a new address.
    Moved(SocketAddr),
    LoggedIn(ClientId, bool, Result<LoggedIn>),
    /// A connection to the web port.
    Accepted(OwnedFd),
    /// A write that went upstream has its reply.
    Replied(WriteId),
    /// One turn's reports of a web worker.
    Reports(Vec<(WebId, Report)>),
}

/// The node's notes, and the way to wake it.
#[derive(Clone)]
pub(super) struct Mailbox {
    notes: Arc<SegQueue<Note>>,
    waker: Waker,
}

impl Mailbox {
    pub fn post(&self, note: Note) {
        self.notes.push(note);
        self.wake();
    }

    pub fn wake(&self) {
        self.waker.wake_by_ref();
    }
}

/// The roles that a node works through. It takes their locks under its own, never the other way round.
pub(super) struct Parts {
    pub mirror: Outlet,
    pub origin: Outlet,
    pub upstream: Subscriber,
    pub updates: Updates,
    pub enrolment: Arc<Hub<Enrolment>>,
    pub credentials: Credentials,
}

pub(super) struct Node {
    pub links: Links,
    pub settings: settings::Edge,
    pub credentials: Credentials,
    pub enrolment: Arc<Hub<Enrolment>>,
    pub upstream: Subscriber,
    /// Has a core call [`Role::work`].
    pub waker: Waker,
    pub peers: Peers,
    pub partitions: Partitions,
    pub totals: Totals,
    pub strangers: Strangers,
    pub search: Search,
    pub origin: Origin,
    pub mirror: Mirror,
    pub interests: Interests,
    pub feeds: SecondaryMap<LinkId, Feed>,
    pub web: Web,
    pub writes: Writes,
    pub leaving: Option<Option<Promise<()>>>,
    /// The links in their handshake that came through the door.
    pub arriving: SecondaryMap<LinkId, Purpose>,
    /// The publishing clients that are not read until the cluster has caught up.
    pub throttled: Vec<ClientId>,
    pub mailbox: Mailbox,
    beat_at: Instant,
    age_at: Instant,
}

impl Node {
    pub fn new(
        settings: &Settings,
        reactor: &Reactor,
        address: SocketAddr,
        parts: Parts,
    ) -> Result<Self> {
        let now = Instant::now();
        let mut links = Links::new(1);
        links.tick_at(now);
        let Parts { mirror, origin, upstream, updates, enrolment, credentials } = parts;
        let waker = Waker::from(reactor.doorbells()[0].clone());
        let mailbox = Mailbox { notes: Arc::default(), waker: waker.clone() };
        let node = u64::from_le_bytes(key::random()).max(1);
        let totals = Totals::new(settings);
        Ok(Self {
            settings: settings.edge.clone(),
            peers: Peers::new(node, address.to_string()),
            partitions: Partitions::new(settings.server.lease.0),
            strangers: Strangers::new(),
            search: Search::default(),
            origin: Origin::new(origin),
            mirror: Mirror::new(mirror, updates),
            interests: Interests::default(),
            feeds: SecondaryMap::new(),
            web: Web::start(&settings.edge, reactor, node, &totals, &mailbox)?,
            writes: Writes::default(),
            leaving: None,
            arriving: SecondaryMap::new(),
            throttled: Vec::new(),
            beat_at: now,
            age_at: now,
            totals,
            links,
            credentials,
            enrolment,
            upstream,
            waker,
            mailbox,
        })
    }

    pub fn member_watcher(&self) -> Box<dyn Fn(Vec<Member>) + Send> {
        let mailbox = self.mailbox.clone();
        Box::new(move |members| mailbox.post(Note::Members(members)))
    }

    pub fn address_watcher(&self) -> Box<dyn Fn(SocketAddr) + Send> {
        let mailbox = self.mailbox.clone();
        Box::new(move |address| mailbox.post(Note::Moved(address)))
    }

    fn move_to(&mut self, address: SocketAddr) {
        if self.leaving.is_some() {
            return;
        }
        self.origin.outlet.move_to(address);
        if self.settings.role.0.holds_clients() {
            self.mirror.outlet.move_to(address);
        }
        self.rejoin_as(address.to_string());
    }

    pub fn listen_for_web(&mut self, listener: OwnedFd) {
        let mailbox = self.mailbox.clone();
        self.links.listen_for(listener, move |socket| mailbox.post(Note::Accepted(socket)));
    }

    fn takes_clients(&self) -> bool {
        self.totals.clients.used() < self.settings.max_clients
            && self.leaving.is_none()
            && self.settings.role.0.holds_clients()
    }

    pub fn take_on(&mut self, socket: OwnedFd, purpose: Purpose, handshakes: Handshakes) {
        let link = self.links.take_on(socket, crate::Route::Edge, handshakes);
        self.arriving.insert(link, purpose);
        self.add_stranger(ClientId::Feed(link));
    }

    fn admit_web(&mut self, socket: OwnedFd, now: Instant) {
        if self.takes_clients()
            && let Some(id) = self.web.admit(socket, Standing::new(&self.totals, now))
        {
            self.add_stranger(ClientId::Web(id));
        }
    }

    /// Takes the settings that can change while it runs.
    pub fn reload(
        &mut self,
        new: &settings::Edge,
        tls: Option<&Arc<rustls::ServerConfig>>,
    ) -> Result<()> {
        if tls.is_some() != self.settings.certificate.is_some() {
            return Err(Error::new(ErrorKind::Config, "turning TLS on or off needs a restart"));
        }
        self.settings.origins.clone_from(&new.origins);
        self.settings.node_timeout = new.node_timeout;
        self.settings.client_silence = new.client_silence;
        self.settings.client_backlog_bytes = new.client_backlog_bytes;
        self.web.reload(&self.settings, tls);
        Ok(())
    }

    /// Why it cannot do its job now.
    fn fault(&self) -> Option<&'static str> {
        if self.leaving.is_some() {
            Some("the edge is shutting down")
        } else if !self.peers.has_joined {
            Some("the edge has not joined its cluster")
        } else if self.origin.next_ring.as_ref().unwrap_or(&self.origin.ring).len() == 0 {
            Some("the edge reaches no search node")
        } else {
            self.partitions.fault
        }
    }

    /// Its clients go to other edges. It stays until what it has taken on has been delivered.
    pub fn leave(&mut self, promise: Promise<()>) {
        self.leaving = Some(Some(promise));
        self.links.stop_listening();
        self.mirror.outlet.withdraw();
        self.say_to_all(&Say::Searching(false));
        for link in self.feeds.keys().collect::<Vec<_>>() {
            self.end_feed(link, Some(&"the edge is shutting down"));
        }
        self.close_all_web();
        self.links.nudge();
    }

    fn take_notes(&mut self, now: Instant) {
        for _ in 0..self.mailbox.notes.len() {
            let Some(note) = self.mailbox.notes.pop() else { return };
            match note {
                Note::Members(members) => {
                    self.peers.set_members(members, now);
                    self.dial_members(now);
                    self.find_partitions(now);
                }
                Note::Moved(address) => self.move_to(address),
                Note::LoggedIn(ClientId::Feed(link), _, answer) => {
                    if self.feeds.contains_key(link) {
                        self.feed_logged_in(link, answer, now);
                    }
                }
                Note::LoggedIn(ClientId::Web(id), is_asked, answer) => {
                    self.web_logged_in(id, is_asked, answer, now)
                }
                Note::Accepted(socket) => self.admit_web(socket, now),
                Note::Replied(id) => self.collect_reply(id),
                Note::Reports(reports) => self.take_reports(reports),
            }
        }
    }

    fn take_asks(&mut self, now: Instant) {
        for asked in self.mirror.outlet.asked(&self.waker) {
            match asked {
                Asked::Interest(session, client, pattern) => {
                    self.add_native_interest(session, client.principal(), &pattern)
                }
                Asked::Disinterest(session, pattern) => {
                    self.drop_native_interest(session, &pattern)
                }
                Asked::Write { caller, client, path, value } => self.pass_write_on(
                    Writer::Mirror(caller),
                    client.principal(),
                    &path,
                    value,
                    now,
                ),
            }
        }
        for asked in self.origin.outlet.asked(&self.waker) {
            if let Asked::Write { caller, client, path, value } = asked {
                self.pass_write_on(Writer::Origin(caller), client.principal(), &path, value, now);
            }
        }
    }

    /// Takes publications and rounds as far as they can go without another node's answer.
    pub fn pass_on(&mut self, now: Instant) {
        loop {
            self.route_publications();
            self.run_rounds();
            let has_own = !self.peers.own_messages.is_empty();
            while let Some(say) = self.peers.own_messages.pop_front() {
                // Its own messages are well formed.
                let _ = self.heard(myself(), say, now);
            }
            if !self.fill_mirror() && !has_own {
                break;
            }
        }
    }

    /// Whether the origin may grow by so much from what it held. What does not grow is never refused.
    pub fn check_bytes(&self, growth: usize, held: usize) -> Result<()> {
        let limit = self.settings.max_bytes;
        if growth > 0 && held + growth > limit {
            let cause = format!("paths and values would take more than edge.max_bytes, {limit}");
            return Err(Error::new(ErrorKind::Limit, cause));
        }
        Ok(())
    }

    /// Whether publishing clients must wait, for the cluster or for a subscriber of the origin.
    pub fn is_congested(&mut self) -> bool {
        !self.origin.outlet.has_room(&self.waker) || self.origin.is_congested()
    }
}

impl Role for Node {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        match self.arriving.remove(link) {
            Some(Purpose::Peer) => {
                self.strangers.remove(ClientId::Feed(link));
                self.peer_opened(link, opened.peer.key, now);
            }
            None if self.peers.all.contains_key(&link) => {
                self.peer_opened(link, opened.peer.key, now)
            }
            Some(_) if self.takes_clients() => self.feed_opened(link, opened.address, now),
            _ => {
                self.strangers.remove(ClientId::Feed(link));
                self.links.abort(link);
            }
        }
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        if self.peers.all.contains_key(&link) {
            return self.peer_received(link, plaintext, now);
        } else if !self.feeds.contains_key(link) {
            return Err(Error::closed());
        }
        let taken = match self.feed_received(link, plaintext, now) {
            Ok(taken) => taken,
            Err(cause) => {
                // An error would end the link before the publisher has been told why.
                self.end_feed(link, Some(&cause));
                return Ok(plaintext.len());
            }
        };
        if self.is_congested() && !self.links.is_paused(link) {
            self.links.pause(link, true);
            self.throttled.push(ClientId::Feed(link));
        }
        Ok(taken)
    }

    fn closed(&mut self, link: LinkId, cause: Error, _: Instant) {
        self.arriving.remove(link);
        self.end_feed(link, Some(&cause));
        if self.peers.all.contains_key(&link) {
            self.peer_lost(link, cause);
        }
    }

    fn tick(&mut self, now: Instant) {
        if self.beat_at <= now {
            self.beat_at = now + BEAT;
            self.beat(now);
            self.beat_feeds(now);
            let cause = "it did not log in in time";
            for client in self.recheck_logins(now) {
                match client {
                    ClientId::Feed(link) => self.end_feed(link, Some(&cause)),
                    ClientId::Web(id) => self.end_web(id, Closing::policy(cause)),
                }
            }
        }
        if self.age_at <= now {
            self.age_at = now + DEPARTURES_KEPT;
            self.mirror.age();
        }
        self.excuse_overdue_writes(now);
        self.links.tick_at(self.beat_at);
    }

    fn work(&mut self, now: Instant) {
        self.take_notes(now);
        self.take_asks(now);
        self.serve_web(now);
        self.pass_on(now);
        if !self.is_congested() {
            for client in std::mem::take(&mut self.throttled) {
                match client {
                    ClientId::Feed(link) => self.links.pause(link, false),
                    ClientId::Web(id) => self.web.resume(id),
                }
            }
        }
        self.collect_listings();
        self.flush_web();
        let is_done = |node: &Self| {
            node.origin.is_idle()
                && node.search.forwarded.is_empty()
                && node.origin.outlet.is_drained()
        };
        if self.leaving.is_some()
            && is_done(self)
            && self.web.is_drained(&mut self.links)
            && let Some(promise) = self.leaving.as_mut().and_then(Option::take)
        {
            promise.keep(Ok(()), &mut self.links);
        }
    }

    fn report(&self, page: &mut Page) {
        if let Some(cause) = self.fault() {
            page.fault(cause);
        }
        let [entries, cached] = self.search.table.sizes();
        for (name, help, value) in [
            (
                "edge_nodes",
                "Nodes that this one is linked to, itself included.",
                self.peers.open().len(),
            ),
            ("edge_ring_nodes", "Search nodes on this node's ring.", self.origin.ring.len()),
            (
                "edge_patterns",
                "Patterns that this edge's sessions want, each with one upstream subscription.",
                self.interests.count,
            ),
            (
                "edge_broadcasts_total",
                "Subscriptions and unsubscriptions broadcast to the cluster.",
                self.interests.broadcasts as usize,
            ),
            ("edge_table_entries", "Pairs of pattern and edge in the whole table.", entries),
            ("edge_cached_addresses", "Addresses in the search cache.", cached),
            (
                "edge_searches_total",
                "Publications that this node has looked up.",
                self.search.searched as usize,
            ),
            (
                "edge_mirrored_paths",
                "Paths whose last value it keeps for its subscribers.",
                self.mirror.len(),
            ),
            ("edge_published_paths", "Paths that its clients publish.", self.origin.len()),
            (
                "edge_published_bytes",
                "Bytes of the paths and values that its clients publish.",
                self.origin.bytes(),
            ),
            (
                "edge_clients",
                "Web clients and publishers that are connected.",
                self.web.len() + self.feeds.len(),
            ),
            ("edge_strangers", "Connections that have yet to log in.", self.strangers.len()),
            (
                "edge_incoming_bytes",
                "Bytes of its clients' messages that are partial or wait.",
                self.totals.incoming.used(),
            ),
            (
                "edge_web_backlog_bytes",
                "Bytes that wait to be sent to web clients.",
                self.totals.backlogs.used(),
            ),
        ] {
            page.single(name, help, value);
        }
    }

    fn stopped(&mut self) {
        self.leaving = Some(None);
    }
}
