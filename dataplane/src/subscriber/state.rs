//! The subscriber's state machine: what ties its wants, sources and queue to the links.

use super::entries::{Entries, Entry};
use super::lookups::{Lookup, LookupId};
use super::queue::{Delivery, Queue, Staged};
use super::receive::Loss;
use super::source::{Source, SourceId};
use super::wants::{Want, WantId, Wants};
use super::watches::Watches;
use super::writes::Writes;
use crate::reactor::Doorbell;
use crate::resolver::{ClusterId, Directory, HOME, Notice, Reader};
use crate::route::{Keepalive, LinkId, Links, Opened, Role, Sink};
use crate::{Error, ErrorKind, Reactor, Result, Value};
use ahash::AHashMap;
use slotmap::{SecondaryMap, SlotMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tautline_identity::metrics::Page;
use tautline_identity::settings::{self, Settings};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Patterns, Query};
use tautline_protocol::message::session::{Ask, ToPublisher};
use tautline_protocol::stamp::Stamp;
use tautline_session::stack::Linked;

/// Extra room in the queue for first values, since a caller may wait for those before it reads.
const SNAPSHOT_BYTES: usize = 256 << 20;
/// How long replies may be stuck behind unread updates before their waits fail.
const STUCK_AFTER: Duration = Duration::from_secs(5);
/// A sweep that is this late waits as long again, for what has arrived meanwhile to be read.
const LATENESS: Duration = Duration::from_millis(100);

/// Why the control plane is being read.
pub(super) enum Job {
    Resolve(Vec<WantId>),
    Lookup(LookupId),
    Regrant(SourceId),
    Lineage(SourceId),
}

pub(super) struct State {
    pub links: Links,
    pub settings: settings::Subscriber,
    pub allows_clear: bool,
    pub serves_an_edge: bool,
    /// What the names of the publishers that it can share memory with start with.
    pub locality: Option<String>,
    pub keepalive: Keepalive,
    pub relay_silence: Duration,
    /// The core on which requesters run.
    pub doorbell: Arc<Doorbell>,
    pub directory: Directory,
    pub reader: Reader<Job>,
    pub wants: Wants,
    pub watches: Watches,
    pub lookups: SlotMap<LookupId, Lookup>,
    pub sources: SlotMap<SourceId, Source>,
    pub by_link: SecondaryMap<LinkId, SourceId>,
    pub by_publisher: AHashMap<(u64, PublicKey), SourceId>,
    pub entries: Entries,
    pub staged: Staged,
    /// The memory for long last values, of all sources.
    pub spilled_bytes: Arc<AtomicUsize>,
    pub writes: Writes,
    /// The sources that are not being read because the queue is full.
    paused: Vec<SourceId>,
    /// When a sweep first found them so, with no reading since.
    stuck_since: Option<Instant>,
    sweep_at: Option<Instant>,
    is_sweep_postponed: bool,
}

impl State {
    pub fn new(
        settings: &Settings,
        reactor: &Reactor,
        queue: Arc<Queue>,
        now: Instant,
    ) -> Result<Self> {
        if settings.subscriber.silence.0 < Duration::from_millis(200) {
            return Err(Error::new(
                ErrorKind::Config,
                "subscriber.silence must be at least 200 ms",
            ));
        }
        let mut links = Links::new(reactor.doorbells().len());
        let directory = Directory::new(settings, &mut links, now)?;
        Ok(Self {
            links,
            settings: settings.subscriber.clone(),
            allows_clear: settings.clear,
            serves_an_edge: false,
            locality: crate::route::shm::locality().ok(),
            keepalive: Keepalive::for_tunnel(&settings.broker),
            relay_silence: settings.relay.silence.0,
            doorbell: reactor.doorbells()[0].clone(),
            directory,
            reader: Reader::default(),
            wants: Wants::default(),
            watches: Watches::default(),
            lookups: SlotMap::with_key(),
            sources: SlotMap::with_key(),
            by_link: SecondaryMap::new(),
            by_publisher: AHashMap::new(),
            entries: Entries::new(settings.subscriber.max_paths),
            staged: Staged::new(queue),
            spilled_bytes: Arc::default(),
            writes: Writes::default(),
            paused: Vec::new(),
            stuck_since: None,
            sweep_at: None,
            is_sweep_postponed: false,
        })
    }

    /// Whether everything goes through one edge, rather than to each path's publishers.
    pub fn uses_edges(&self) -> bool {
        self.settings.route.is_some_and(|route| route.0 == crate::Route::Edge)
    }

    /// The cluster to ask first about a path.
    pub fn cluster_for(&self, path: &str) -> ClusterId {
        if self.uses_edges() { HOME } else { self.directory.route(path) }
    }

    pub fn resolution(&self) -> fn(Patterns) -> Query {
        if self.uses_edges() { Query::Edges } else { Query::Resolve }
    }

    /// The last value of a path that is being delivered.
    pub fn last(&self, entry: &Entry) -> Option<(Value, Stamp)> {
        let source = entry.active?;
        let stream = self.sources.get(source)?.intake.lock();
        let (value, stamp) = stream.decoder.last(entry.id_at(source)?)?;
        Some((value.to_value(), stamp))
    }

    pub fn stop_queueing(&mut self, batch: &mut Vec<Linked<Delivery>>) {
        self.staged.queue.is_unread.store(true, SeqCst);
        self.staged.queue.take_all(batch);
        batch.push(std::mem::take(&mut self.staged.delivery));
        for mut delivery in batch.drain(..) {
            self.note_read(&mut delivery);
        }
        self.resume();
    }

    /// The application is done with a delivery.
    pub fn note_read(&mut self, delivery: &mut Delivery) {
        self.entries.free.append(&mut delivery.released);
        self.acknowledge_rounds(delivery);
    }

    /// Lets publishers send further rounds of conflated updates.
    pub fn acknowledge_rounds(&mut self, delivery: &mut Delivery) {
        for link in delivery.marks.drain(..) {
            self.links.send(link, &ToPublisher::from(Ask::Consumed(Empty {})));
        }
    }

    /// The application has emptied the queue.
    pub fn resume(&mut self) {
        self.stuck_since = None;
        self.staged.queue.has_paused.store(false, SeqCst);
        for source in self.paused.drain(..) {
            if let Some(source) = self.sources.get(source) {
                source.intake.lock().heard_at = Instant::now();
                self.links.pause(source.link, false);
            }
        }
    }

    /// Reads a source only while the queue has room for it.
    pub fn regulate(&mut self, id: SourceId) {
        let Some(source) = self.sources.get(id) else { return };
        let extra = if source.unanswered > 0 { SNAPSHOT_BYTES } else { 0 };
        let room = self.settings.queue_bytes.saturating_add(extra);
        source.intake.lock().room = room;
        let Staged { queue, delivery } = &self.staged;
        let is_over = || !self.staged.is_unread() && queue.weight() + delivery.weight() > room;
        if is_over() {
            // The application reads this after it has taken from the queue, so one of the two sees the other.
            queue.has_paused.store(true, SeqCst);
        }
        let is_full = queue.has_paused.load(SeqCst) && is_over();
        if is_full && !self.links.is_paused(source.link) {
            self.paused.push(id);
        }
        self.links.pause(source.link, is_full);
    }

    pub fn sweep_by(&mut self, at: Instant) {
        self.sweep_at = Some(self.sweep_at.map_or(at, |earlier| earlier.min(at)));
        self.links.tick_at(at);
    }

    fn sweep(&mut self, now: Instant) {
        for id in self.sources.keys().collect::<Vec<_>>() {
            self.sweep_source(id, now);
        }
        if self.paused.is_empty() || now < *self.stuck_since.get_or_insert(now) + STUCK_AFTER {
            return;
        }
        let cause = Error::new(
            ErrorKind::Limit,
            "the answer is stuck behind unread updates; read or drop `Updates`",
        );
        for id in self.paused.clone() {
            if let Some(source) =
                self.sources.get_mut(id).filter(|source| self.links.is_paused(source.link))
            {
                source.writes.drain().for_each(|(_, (_, promise))| {
                    promise.keep(Err(cause.clone()), &mut self.links)
                });
                self.fail_waits(id, &cause);
            }
        }
    }

    fn take_notices(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            match self.reader.notice(notice, &mut self.directory, &mut self.links, now) {
                Some(Notice::Up(replica)) => self.replica_up(replica, now),
                Some(Notice::Response(replica, response)) => self.pushed(replica, &response, now),
                Some(Notice::Rerouted) => self.retry_all_watched(now),
                Some(Notice::Down(_)) | None => {}
            }
        }
        while let Some((job, cluster, answer)) = self.reader.answers.pop_front() {
            match job {
                Job::Resolve(wants) => {
                    self.batch_answered(cluster);
                    let outcomes = self.outcomes(cluster, answer, wants.len(), now);
                    wants
                        .into_iter()
                        .zip(outcomes)
                        .for_each(|(want, outcome)| self.resolved(want, cluster, &outcome, now));
                }
                Job::Lookup(lookup) => self.looked_up(lookup, cluster, answer, now),
                Job::Lineage(source) => self.lineage_found(source, answer, now),
                Job::Regrant(source) => self.regranted(source, cluster, answer, now),
            }
        }
    }
}

impl Role for State {
    const RUNS_AT_EVERY_RING: bool = false;

    fn sink(&self, link: LinkId) -> Option<Arc<dyn Sink>> {
        Some(self.sources[*self.by_link.get(link)?].intake.clone())
    }

    #[inline]
    fn before_unlock(&mut self) {
        if let Some(reader) = self.staged.hand_over() {
            self.links.wake([reader]);
        }
    }

    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        let Some(&id) = self.by_link.get(link) else {
            return self.directory.opened(link, &opened, &mut self.links, now);
        };
        let source = &mut self.sources[id];
        source.opened = Some((now, opened.route, opened.peer.cipher));
        source.intake.lock().heard_at = now;
        source.used_at = now;
        self.release_writes(id, None);
        self.sweep_source(id, now);
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let Some(&id) = self.by_link.get(link) else {
            return self.directory.received(link, plaintext, &mut self.links, now);
        };
        let taken = self.take_items(id, plaintext, now);
        self.regulate(id);
        self.check_is_read(id).and(taken)
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        match self.by_link.get(link) {
            Some(&id) => self.end_source(id, Loss::Broken(cause), now),
            None => self.directory.closed(link, &cause, &mut self.links, now),
        }
    }

    fn tick(&mut self, now: Instant) {
        self.directory.tick(&mut self.links, now);
        self.reader.tick(&mut self.directory, &mut self.links, now);
        self.run_retries(now);
        if let Some(due) = self.sweep_at.take_if(|at| *at <= now) {
            // While this process stood still, its publishers only seemed to be silent.
            self.is_sweep_postponed = !self.is_sweep_postponed && now > due + LATENESS;
            if self.is_sweep_postponed {
                self.sweep_at = Some(now + LATENESS);
            } else {
                self.sweep(now);
            }
        }
        if let Some(at) = self.sweep_at {
            self.links.tick_at(at);
        }
    }

    fn work(&mut self, now: Instant) {
        while self.watches.dirty
            || !self.directory.notices.is_empty()
            || !self.reader.answers.is_empty()
        {
            self.take_notices(now);
            self.send_batches(now);
        }
    }

    fn report(&self, page: &mut Page) {
        // An edge subscribes for others, whose troubles are not its own.
        if !self.serves_an_edge && self.wants.table.values().any(Want::is_in_trouble) {
            page.fault("a subscription cannot get at its publisher");
        }
        page.single(
            "subscriptions",
            "Paths and patterns that are subscribed to.",
            self.wants.table.len(),
        );
        let routes = self
            .sources
            .values()
            .filter_map(|source| Some((format!(r#"route="{}""#, source.opened?.1), 1)));
        page.family("publishers", "Sessions with publishers.", routes);
    }

    fn stopped(&mut self) {
        // Dropping a promise fails its wait.
        self.lookups.clear();
        self.writes = Writes::default();
        self.sources.values_mut().for_each(|source| source.writes.clear());
        self.wants.table.values_mut().for_each(|want| want.search = None);
        self.before_unlock();
        self.staged.queue.is_closed.store(true, SeqCst);
        self.links.wake(self.staged.queue.take_waiter().map(|woken| woken.waker));
    }
}
