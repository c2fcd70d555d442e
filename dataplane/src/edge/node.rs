//! An edge node's state machine: what ties its peers, its clients and its outlets to the links.

use super::feeds::Feed;
use super::interests::{self, Interests, Session};
use super::mirror::Mirror;
use super::origin::Origin;
use super::peers::{BEAT, Peers, myself};
use super::search::Search;
use super::web::Web;
use super::writes::{Writer, Writes};
use crate::pending::Promise;
use crate::publisher::{Asked, Outlet};
use crate::resolver::Enrolment;
use crate::route::{Handshakes, Hub, LinkId, Links, Opened, Role};
use crate::{Error, ErrorKind, Reactor, Result, Subscriber, Updates};
use parking_lot::Mutex;
use slotmap::SecondaryMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};
use tautline_identity::credentials::Credentials;
use tautline_identity::metrics::Page;
use tautline_identity::settings::{self, Settings};
use tautline_protocol::key::{self, PublicKey};
use tautline_protocol::message::control::{LoggedIn, Member};
use tautline_protocol::message::edge::Say;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::value;

/// How long the last sequence number of an address that has gone is kept, at least.
const DEPARTURES_KEPT: Duration = Duration::from_secs(30);

/// What the control plane's client leaves for the node.
pub(super) enum Note {
    Members(Vec<Member>),
    LoggedIn(LinkId, bool, Result<LoggedIn>),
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
    pub search: Search,
    pub origin: Origin,
    pub mirror: Mirror,
    pub interests: Interests,
    pub feeds: SecondaryMap<LinkId, Feed>,
    pub web: Web,
    pub writes: Writes,
    pub leaving: Option<Option<Promise<()>>>,
    /// The links in their handshake that came through the door.
    arriving: SecondaryMap<LinkId, Purpose>,
    /// The publishing clients that are not read until the cluster has caught up.
    pub throttled: Vec<LinkId>,
    notes: Arc<Mutex<Vec<Note>>>,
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
        let (mut links, now) = (Links::new(reactor.doorbells().len()), Instant::now());
        links.tick_at(now);
        let Parts { mirror, origin, upstream, updates, enrolment, credentials } = parts;
        let (search, interests, feeds, writes, leaving, arriving, throttled, notes) =
            Default::default();
        Ok(Self {
            settings: settings.edge.clone(),
            waker: reactor.doorbells()[0].clone().into(),
            peers: Peers::new(u64::from_le_bytes(key::random()).max(1), address.to_string()),
            origin: Origin::new(origin),
            mirror: Mirror::new(mirror, updates),
            web: Web::new(&settings.edge)?,
            beat_at: now,
            age_at: now,
            links,
            credentials,
            enrolment,
            upstream,
            search,
            interests,
            feeds,
            writes,
            leaving,
            arriving,
            throttled,
            notes,
        })
    }

    pub fn poster(&self) -> impl Fn(Note) + Send + use<> {
        let (notes, waker) = (self.notes.clone(), self.waker.clone());
        move |note| (notes.lock().push(note), waker.wake_by_ref()).0
    }

    pub fn member_watcher(&self) -> Box<dyn Fn(Vec<Member>) + Send> {
        let post = self.poster();
        Box::new(move |members| post(Note::Members(members)))
    }

    pub fn take_on(&mut self, socket: OwnedFd, purpose: Purpose, handshakes: Handshakes) {
        self.arriving.insert(self.links.take_on(socket, crate::Route::Edge, handshakes), purpose);
    }

    /// Its clients go to other edges. It stays until what it has taken on has been delivered.
    pub fn leave(&mut self, promise: Promise<()>) {
        self.leaving = Some(Some(promise));
        self.links.stop_listening();
        self.mirror.outlet.withdraw();
        self.say_to_all(&Say::Searching(false));
        self.feeds
            .keys()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|link| self.end_feed(link, Some(&"the edge is shutting down")));
        self.close_all_web();
        self.links.nudge();
    }

    fn end_client(&mut self, link: LinkId, cause: &dyn std::fmt::Display) {
        self.end_feed(link, Some(cause));
        self.end_web(link, &cause.to_string());
    }

    fn take_notes(&mut self, now: Instant) {
        let notes = std::mem::take(&mut *self.notes.lock());
        for note in notes {
            match note {
                Note::Members(members) => {
                    let edges = members.into_iter().filter(|member| member.role == "edge");
                    self.peers.set_members(
                        edges
                            .filter_map(|member| {
                                Some((member.address, PublicKey::from_bytes(&member.key)?))
                            })
                            .collect(),
                        now,
                    );
                    self.dial_members(now);
                }
                Note::LoggedIn(link, _, answer) if self.feeds.contains_key(link) => {
                    self.feed_logged_in(link, answer, now)
                }
                Note::LoggedIn(link, is_asked, answer) => {
                    self.web_logged_in(link, is_asked, answer, now)
                }
            }
        }
    }

    fn take_asks(&mut self) {
        for asked in self.mirror.outlet.asked(&self.waker) {
            match asked {
                Asked::Interest(link, pattern) => {
                    if self.interests.has_room_for(&pattern)
                        || !self.mirror.outlet.turn_down(link, &pattern, &interests::too_many())
                    {
                        self.add_interest(Session::Native(link), &pattern)
                    }
                }
                Asked::Disinterest(link, pattern) => {
                    self.drop_interest(Session::Native(link), &pattern)
                }
                Asked::Write { caller, path, value } => value::decode(&value)
                    .into_iter()
                    .for_each(|value| self.write_upstream(Writer::Native(caller), &path, value)),
            }
        }
        for asked in self.origin.outlet.asked(&self.waker) {
            if let Asked::Write { caller, path, value } = asked {
                self.write_to_feed(caller, &path, value);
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
        let is_full = self.web.len() + self.feeds.len() >= self.settings.max_clients
            || self.leaving.is_some()
            || !self.settings.role.0.holds_clients();
        match self.arriving.remove(link) {
            Some(Purpose::Peer) => self.peer_opened(link, opened.peer.key, now),
            None if self.peers.all.contains_key(&link) => {
                self.peer_opened(link, opened.peer.key, now)
            }
            _ if is_full => self.links.abort(link),
            Some(_) => drop(self.feeds.insert(link, Feed::new(now))),
            None => self.web.admit(link, now),
        }
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        if self.peers.all.contains_key(&link) {
            return self.peer_received(link, plaintext, now);
        } else if !self.feeds.contains_key(link) {
            return self.web_received(link, plaintext, now).map(|()| plaintext.len());
        }
        let (held, taken) = (self.origin.bytes(), self.feed_received(link, plaintext, now));
        self.check_bytes(self.origin.bytes().saturating_sub(held), held)?;
        if self.is_congested() && !self.links.is_paused(link) {
            self.links.pause(link, true);
            self.throttled.push(link);
        }
        taken
    }

    fn drained(&mut self, link: LinkId, _: Instant) {
        self.web_drained(link);
    }

    fn closed(&mut self, link: LinkId, cause: Error, _: Instant) {
        self.arriving.remove(link);
        self.end_client(link, &cause);
        if self.peers.all.contains_key(&link) {
            self.peer_lost(link, cause);
        }
    }

    fn tick(&mut self, now: Instant) {
        if self.beat_at <= now {
            self.beat_at = now + BEAT;
            self.beat(now);
            self.end_silent_feeds(now);
            self.ping_web(now);
            self.recheck_logins(now)
                .into_iter()
                .for_each(|link| self.end_client(link, &"it did not log in in time"));
        }
        if self.age_at <= now {
            self.age_at = now + DEPARTURES_KEPT;
            self.mirror.age();
        }
        self.links.tick_at(self.beat_at);
    }

    fn work(&mut self, now: Instant) {
        self.take_notes(now);
        self.take_asks();
        self.pass_on(now);
        if !self.is_congested() {
            for link in std::mem::take(&mut self.throttled) {
                self.links.pause(link, false);
                self.web.resume(link);
            }
        }
        if self.work_web(now) {
            self.waker.wake_by_ref();
        }
        self.collect_replies();
        let is_done = |node: &Self| {
            node.origin.is_idle()
                && node.search.forwarded.is_empty()
                && node.origin.outlet.is_drained()
        };
        if self.leaving.is_some()
            && is_done(self)
            && let Some(promise) = self.leaving.as_mut().and_then(Option::take)
        {
            promise.keep(Ok(()), &mut self.links);
        }
    }

    fn report(&self, page: &mut Page) {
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
        ] {
            page.single(name, help, value);
        }
    }

    fn stopped(&mut self) {
        self.leaving = Some(None);
    }
}
