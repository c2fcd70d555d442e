//! A shard: the sessions that one core of a publisher owns, with their interests and backlogs.
//!
//! Its lock is its core's own. Another thread takes it only to borrow an idle core's turn, or for
//! the rare calls that ask about subscribers.

mod admission;
mod backlogs;
mod conflation;
mod edge_link;
mod fan_out;
mod gate;
mod gathering;
mod guard;
mod laggards;
mod leaving;
mod own_turn;
mod requests;
mod scatter;
mod session;
mod stream;
mod writes;

pub(super) use admission::Quotas;
pub(crate) use gate::MAX_GATED_BYTES;
pub(crate) use session::weight;

use super::client::Client;
use super::common::Common;
use super::cores::SessionId;
use super::flow::Progress;
use super::inbox::Occurred;
use crate::broker::listener::MAX_ANSWERING;
use crate::resolver::HOME;
use crate::route::{LinkId, Links, Opened, Role, Way, tcp};
use crate::{Error, ErrorKind, Path, Reactor, Result};
use ahash::AHashSet;
use backlogs::Backlogs;
use conflation::Changed;
use fan_out::{Audiences, Member};
use gathering::Gathering;
use leaving::Leaving;
use scatter::Shares;
use session::Session;
use slotmap::SecondaryMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use stream::Streams;
use tautline_identity::metrics::{self, Page};
use tautline_protocol::limits::FRAME_BYTES;
use tautline_protocol::message::session::{Tell, ToSubscriber};
use tautline_protocol::message::{Code, Empty, Refusal};
use tautline_protocol::pattern_map::PatternMap;
use tautline_session::table::{Follower, Table};

/// A subscriber's host may be silent for this long, or for as long as the subscriber lets its publisher.
const LEAST_SILENCE: Duration = Duration::from_secs(12);

pub(in crate::publisher) struct Shard {
    pub links: Links,
    common: Arc<Common>,
    core: usize,
    /// Absent until a session subscribes, and again when all have gone.
    follower: Option<Follower>,
    gathering: Gathering,
    /// A flushing thread is taking the core's turn.
    is_borrowed: bool,
    audiences: Audiences,
    changed: Changed,
    shares: Shares,
    sessions: SecondaryMap<LinkId, Session>,
    /// The sessions that have yet to present a grant, oldest first, and some that no longer do.
    strangers: VecDeque<LinkId>,
    streams: Streams,
    backlogs: Backlogs,
    /// Who would want a path if it were published: wildcards, and paths that are not.
    interest: PatternMap<SmallVec<[LinkId; 2]>>,
    /// Its session with the edge through which it publishes.
    edge: Option<LinkId>,
    pulse: edge_link::Pulse,
    /// The registration has yet to hear that it has.
    edge_has_subscribed: bool,
    answering: AHashSet<LinkId>,
    /// Subscriptions of which the registration has yet to hear.
    arrivals: u32,
    scheduled: Vec<LinkId>,
    sweep_at: Option<Instant>,
    leaving: Option<Leaving>,
}

impl Shard {
    pub fn new(common: Arc<Common>, core: usize, reactor: &Reactor) -> Self {
        Self {
            links: Links::new(1),
            core,
            follower: None,
            gathering: Gathering::new(reactor),
            is_borrowed: false,
            audiences: Audiences::default(),
            changed: Changed::default(),
            shares: Shares::default(),
            sessions: SecondaryMap::new(),
            strangers: VecDeque::new(),
            streams: Streams::default(),
            backlogs: Backlogs::new(
                common.settings.backlog_bytes,
                common.settings.max_bytes / common.progress.len(),
            ),
            interest: PatternMap::default(),
            edge: None,
            pulse: edge_link::Pulse::default(),
            edge_has_subscribed: false,
            answering: AHashSet::new(),
            arrivals: 0,
            scheduled: Vec::new(),
            sweep_at: None,
            leaving: None,
            common,
        }
    }

    fn progress(&self) -> &Progress {
        &self.common.progress[self.core]
    }

    fn session_id(&self, link: LinkId) -> SessionId {
        SessionId { core: self.core, link }
    }

    fn tell(&mut self, link: LinkId, tell: Tell) {
        self.links.send(link, &ToSubscriber::from(tell));
    }

    /// Has the core [pump](Shard::pump) the session soon.
    fn schedule(&mut self, link: LinkId) {
        if !std::mem::replace(&mut self.sessions[link].scheduled, true) {
            self.scheduled.push(link);
            self.links.nudge();
        }
    }

    pub fn answer_call(&mut self, way: Way) {
        let answering = &self.common.totals.answering;
        if answering.load(Relaxed) < MAX_ANSWERING {
            answering.fetch_add(1, Relaxed);
            self.answering.insert(self.links.dial(vec![way]));
        }
    }

    fn note_answered(&mut self, link: LinkId) {
        if self.answering.remove(&link) {
            self.common.totals.answering.fetch_sub(1, Relaxed);
        }
    }

    /// It comes after the subscriptions have been served, since a flush may be waiting for the news.
    fn report_arrivals(&mut self) {
        let count = std::mem::take(&mut self.arrivals);
        let edge_has_subscribed = std::mem::take(&mut self.edge_has_subscribed);
        self.common.tell_registration(move |registration, _| {
            registration.registrar.note_subscriptions(count);
            if let (true, (_, Some(uplink), mut parts)) =
                (edge_has_subscribed, registration.parts())
            {
                uplink.works(&mut parts);
            }
        });
    }

    pub fn count_subscribers(&mut self, id: u32) -> usize {
        self.follow_all();
        self.audiences.of(id).len()
    }

    pub fn would_get(&self, link: LinkId, path: &Path) -> bool {
        self.sessions.get(link).is_some_and(|session| session.wants(path, None) == Some(false))
    }

    pub fn is_drained(&mut self) -> bool {
        self.follow_all();
        self.sessions.keys().all(|link| self.links.backlog(link) == 0)
    }

    /// A flush has waited long enough for this session.
    pub fn evict(&mut self, link: LinkId, timeout: Duration) {
        let Some(session) = self.sessions.get(link) else { return };
        tracing::warn!(
            subscriber = %session.client,
            unread_bytes = self.links.backlog(link),
            "evicted a subscriber that stayed full for {timeout:?}"
        );
        self.links.abort(link);
        self.end_session(link);
    }

    /// Ends a session, with the reason if that does not have to queue behind a long backlog.
    fn refuse(&mut self, link: LinkId, refusal: Refusal) {
        metrics::refused(refusal.code());
        if self.links.backlog(link) <= FRAME_BYTES {
            self.tell(link, Tell::Refused(refusal));
            self.links.dismiss(link);
        } else {
            self.links.abort(link);
        }
        self.end_session(link);
    }

    fn end_session(&mut self, link: LinkId) {
        if self.sessions.contains_key(link) && self.common.inbox.reports_subscriptions.load(Relaxed)
        {
            self.with_table(|shard, table| shard.report_departure(link, table));
        }
        self.forget_session(link);
    }

    fn report_departure(&mut self, link: LinkId, table: &Table) {
        let Some(session) = self.sessions.get(link) else { return };
        for path in session.held.iter().filter_map(|id| table.path_if_published(id)) {
            let event = Occurred::Unsubscribed(path.clone(), session.client.clone());
            self.common.inbox.push(event, &mut self.links);
        }
    }

    fn forget_session(&mut self, link: LinkId) {
        let Some(session) = self.sessions.remove(link) else { return };
        for id in session.held.iter() {
            let conflate = !session.lossless.contains(id);
            self.audiences.set(id, Member { link, conflate }, false);
            if conflate {
                self.forget_change_if_unwanted(id);
            }
        }
        for pattern in session.gated.into_keys() {
            let event = Occurred::Disinterest(self.session_id(link), pattern);
            self.common.inbox.push(event, &mut self.links);
        }
        session.requests.for_each(|request| self.drop_interest(link, &request.pattern));
        self.lose_edge(link, || tcp::broken("the session has ended"));
        self.streams.remove(link);
        self.backlogs.forget(link);
        self.common.totals.partial_bytes.fetch_sub(session.partial_bytes, Relaxed);
        self.common.totals.sessions.fetch_sub(1, Relaxed);
        self.progress().sessions.store(self.sessions.len(), Relaxed);
        if self.sessions.is_empty() {
            self.detach();
        }
        self.links.release_memory_soon();
        self.links.nudge();
    }

    pub fn sweep_by(&mut self, at: Instant) {
        self.sweep_at = Some(self.sweep_at.map_or(at, |earlier| earlier.min(at)));
        self.links.tick_at(at);
    }

    /// Enforces grants and sends heartbeats. A heartbeat goes early if that saves a sweep.
    fn sweep(&mut self, now: Instant) {
        self.enforce_grants(now);
        for link in self.sessions.keys().collect::<Vec<_>>() {
            let session = &mut self.sessions[link];
            if session.said_goodbye {
                continue;
            }
            let is_due = session.heartbeat_at <= now + session.heartbeat / 4;
            if is_due {
                session.heartbeat_at = now + session.heartbeat;
            }
            let next = session.heartbeat_at;
            self.sweep_by(next);
            if is_due && self.links.backlog(link) == 0 {
                self.tell(link, Tell::Heartbeat(Empty {}));
            }
        }
    }
}

impl Role for Shard {
    const RUNS_AT_EVERY_RING: bool = false;

    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        self.note_answered(link);
        let Some(registration) = self.common.registration() else { return self.links.abort(link) };
        let (needs_grants, knows_cluster) = registration.with(|registration| {
            let directory = &registration.directory;
            (directory.needs_grants(), directory.cluster(HOME).root.is_some())
        });
        let client = Client::new(opened.address, opened.route);
        let heartbeat = self.common.settings.heartbeat.0;
        let is_guarded = needs_grants && self.edge != Some(link);
        let allowance = self.common.quotas.for_stranger();
        let session = Session::new(client, opened.peer, is_guarded, allowance, heartbeat, now);
        self.sessions.insert(link, session);
        self.streams.add(link);
        self.progress().sessions.store(self.sessions.len(), Relaxed);
        self.common.totals.sessions.fetch_add(1, Relaxed);
        if !knows_cluster {
            let reason = "the publisher has not reached its control plane yet";
            return self.refuse(link, Refusal::new(Code::Other, reason));
        }
        if is_guarded {
            self.wait_for_grant(link);
        } else if !self.seat(link, None) {
            return;
        }
        self.links.limit_silence(link, LEAST_SILENCE);
        self.sweep_by(now + heartbeat.min(Duration::from_secs(10)));
        self.say_goodbye_if_done(link);
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let taken = self.take_asks(link, plaintext, now)?;
        self.hear_edge(link, taken, now);
        self.pump(link, now);
        Ok(taken)
    }

    fn drained(&mut self, link: LinkId, now: Instant) {
        if let Some(session) = self.sessions.get_mut(link) {
            session.progress_at = now;
            self.backlogs.note_drained(link, self.links.backlog(link));
            self.pump(link, now);
        }
    }

    fn closed(&mut self, link: LinkId, cause: Error, _: Instant) {
        self.note_answered(link);
        if let Some(session) = self.sessions.get(link) {
            tracing::debug!("the session of {} has ended: {cause}", session.client);
            if cause.kind() == ErrorKind::TimedOut && self.edge != Some(link) {
                tracing::warn!(subscriber = %session.client, "lost a subscriber: {cause}");
                self.common.count_evictions(1);
                if session.client.route == crate::Route::Broker {
                    let cause = cause.clone();
                    self.common.tell_registration(move |own, now| own.doubt_broker(&cause, now));
                }
            }
        }
        self.lose_edge(link, || cause);
        self.end_session(link);
    }

    fn tick(&mut self, now: Instant) {
        self.check_edge(now);
        if self.sweep_at.take_if(|at| *at <= now).is_some() {
            self.sweep(now);
        }
        if let Some(at) = self.sweep_at {
            self.links.tick_at(at);
        }
    }

    fn work(&mut self, now: Instant) {
        self.follow_for_a_turn(now);
        let count = self.scheduled.len();
        for at in 0..count {
            let link = self.scheduled[at];
            if let Some(session) = self.sessions.get_mut(link) {
                session.scheduled = false;
                self.pump(link, now);
            }
        }
        self.scheduled.drain(..count);
        if self.arrivals > 0 {
            self.report_arrivals();
        }
        self.advance_leaving(now);
        self.share_backlog_total(now);
        self.report_progress();
        self.wake_flushers();
    }

    fn report(&self, page: &mut Page) {
        let backlog = self.sessions.keys().map(|link| self.links.backlog(link)).sum();
        page.single("backlog_bytes", "Bytes that wait to be sent to subscribers.", backlog);
        let full = self.backlogs.full_count();
        page.single("full_subscribers", "Subscribers whose backlog has reached its limit.", full);
        let route = |session: &Session| (format!(r#"route="{}""#, session.client.route), 1);
        page.family("subscribers", "Sessions with subscribers.", self.sessions.values().map(route));
    }

    fn stopped(&mut self) {
        self.detach();
    }
}
