//! Keeps every replica's list of this publisher's names equal to its table.

use super::{ClusterId, Directory, Notice, PIECE_BYTES, PIECE_PATHS, ReplicaId};
use crate::pending::Promise;
use crate::route::Links;
use crate::{Error, ErrorKind, Path, Result};
use slotmap::SecondaryMap;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_identity::metrics::Page;
use tautline_protocol::grant::{GrantKey, Granted};
use tautline_protocol::handshake::Peer;
use tautline_protocol::key;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Change, Changes, Query, Registration, Response, Routes};
use tautline_protocol::message::hello::Mechanism;
use tautline_protocol::message::session::Grant;
use tautline_protocol::path_map::PathMap;
use tautline_protocol::printable::Printable;

/// Unanswered requests to one replica.
const WINDOW: usize = 4;
/// How long a barrier waits for the other replicas once one has everything.
const LAGGARD_GRACE: Duration = Duration::from_millis(250);
/// How long the subscribers that were waiting for a name are given to connect.
const WATCHER_GRACE: Duration = Duration::from_secs(1);
/// How much longer than twice a refill the queue of a replica may grow.
const SLACK_CHANGES: usize = 1 << 20;
const SLACK_BYTES: usize = 128 << 20;
/// The refused paths that are remembered.
const MAX_REFUSALS: usize = 1024;

pub(crate) struct Registrar {
    pub id: u64,
    /// How many waiting subscriptions the control plane has pointed here, and when that last grew.
    watchers: (u32, Instant),
    /// How many subscriptions have ever arrived.
    arrivals: u32,
    /// The next [`Registrar::work`] has something to do.
    pub dirty: bool,
    /// Nothing is registered until there is a way to reach the publisher.
    routes: Option<Routes>,
    /// Its own port, beside whichever other routes it has.
    tcp: Option<SocketAddr>,
    /// Why it cannot be reached at present.
    unreachable: Option<Error>,
    /// The replicas at which to register, or to register again.
    to_open: Vec<ReplicaId>,
    routes_changed: bool,
    /// An edge registers the names instead.
    is_delegated: bool,
    master_secret: [u8; 32],
    feeds: SecondaryMap<ReplicaId, Feed>,
    /// Counts the changes, from 1.
    sequence: u64,
    /// The lengths of the names that there are.
    name_bytes: usize,
    barriers: Vec<Barrier>,
    refusals: BTreeMap<String, Error>,
    complained: bool,
    leaving: bool,
}

/// The writing to one replica, from a connection's start to its end.
struct Feed {
    cluster: ClusterId,
    /// The first name that the refill has yet to send. Changes from there on need no queueing.
    cursor: Option<String>,
    queue: VecDeque<(u64, Change)>,
    queued_bytes: usize,
    /// Each unanswered request, with the sequence number of its first change, or 0.
    in_flight: VecDeque<(u64, u64)>,
}

struct Barrier {
    sequence: u64,
    /// When every cluster had a replica with everything.
    covered_at: Option<Instant>,
    promise: Promise<()>,
}

impl Feed {
    fn has_too_many_bytes(&self, name_bytes: usize) -> bool {
        self.queued_bytes > SLACK_BYTES + 2 * name_bytes
    }

    fn covers(&self, sequence: u64) -> bool {
        let oldest = self
            .in_flight
            .iter()
            .map(|&(_, first)| first)
            .chain(self.queue.front().map(|&(first, _)| first))
            .min();
        self.cursor.is_none() && oldest.is_none_or(|oldest| oldest > sequence)
    }

    /// The next request and the sequence number of its first change.
    fn next_piece(&mut self, names: &PathMap, directory: &Directory) -> Option<(Query, u64)> {
        let mut changes = Vec::new();
        let mut bytes = 0;
        let first = self.queue.front().map_or(0, |&(first, _)| first);
        while changes.len() < PIECE_PATHS
            && bytes < PIECE_BYTES
            && let Some((_, change)) = self.queue.pop_front()
        {
            bytes += change.path.len();
            changes.push(change);
        }
        self.queued_bytes -= bytes;
        if self.queue.is_empty() {
            self.queue.shrink_to(PIECE_PATHS);
        }
        // The refill gets the rest of a piece, and at least one name, so steady changes cannot stall it.
        if let Some(start) = self.cursor.take() {
            for (looked, (path, _)) in names.from(&start).enumerate() {
                if looked > 0
                    && (changes.len() >= PIECE_PATHS
                        || bytes >= PIECE_BYTES
                        || looked >= 16 * PIECE_PATHS)
                {
                    self.cursor = Some(path.into());
                    break;
                } else if directory.route(path) == self.cluster {
                    bytes += path.len();
                    changes.push(Change { path: path.into(), ..Change::default() });
                }
            }
            return Some((Query::Change(Changes { changes }), 0));
        }
        (!changes.is_empty()).then_some((Query::Change(Changes { changes }), first))
    }
}

impl Registrar {
    pub fn new(now: Instant) -> Self {
        Self {
            id: u64::from_le_bytes(key::random()),
            watchers: (0, now),
            arrivals: 0,
            dirty: false,
            routes: None,
            tcp: None,
            unreachable: None,
            to_open: Vec::new(),
            routes_changed: false,
            is_delegated: false,
            master_secret: key::random(),
            feeds: SecondaryMap::new(),
            sequence: 0,
            name_bytes: 0,
            barriers: Vec::new(),
            refusals: BTreeMap::new(),
            complained: false,
            leaving: false,
        }
    }

    /// Each cluster has its own, so that none can issue grants in another's name.
    fn secret(&self, root: &str) -> zeroize::Zeroizing<[u8; 32]> {
        key::derive(&self.master_secret, root)
    }

    /// Checks a grant that `peer` has shown, and gives what it allows and until when.
    pub fn verify(
        &self,
        grant: &Grant,
        peer: &Peer,
        directory: &Directory,
        now: Instant,
    ) -> Result<(Granted, Instant), String> {
        let key = peer.key.ok_or("a grant is good only on a sealed session")?;
        let issuer =
            directory.clusters().find(|(_, cluster)| cluster.root.as_ref() == Some(&grant.root));
        let lifetime = issuer
            .and_then(|(_, cluster)| cluster.grant_lifetime)
            .ok_or("the grant is from an unknown cluster")?;
        let wall_ms =
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let granted = GrantKey::new(self.id, &*self.secret(&grant.root))
            .verify(grant, key, wall_ms)
            .map_err(|cause| cause.to_string())?;
        if peer.mechanism == Mechanism::Kerberos && peer.identity.principal != grant.principal {
            return Err("the grant names another principal than the Kerberos ticket".into());
        }
        Ok((granted, now + lifetime.min(Duration::from_millis(grant.expires_ms - wall_ms))))
    }

    /// Registers anew with these routes. After a failure the earlier ones stay, in case they return.
    pub fn set_routes(&mut self, routes: Result<Routes>, links: &mut Links) {
        self.unreachable = routes.as_ref().err().cloned();
        if let Ok(routes) = routes {
            self.routes = Some(routes);
            self.routes_changed = true;
        }
        self.dirty = true;
        links.nudge();
    }

    /// As a failure given to [`Registrar::set_routes`], for routes that must not be registered.
    pub fn drop_routes(&mut self, cause: Error, links: &mut Links) {
        self.routes = None;
        self.set_routes(Err(cause), links);
    }

    pub fn set_tcp(&mut self, address: SocketAddr, links: &mut Links) {
        self.tcp = Some(address);
        self.routes_changed = true;
        self.dirty = true;
        links.nudge();
    }

    pub fn set_delegated(&mut self, links: &mut Links) {
        self.unreachable = None;
        self.is_delegated = true;
        self.dirty = true;
        links.nudge();
    }

    pub fn report(&self, page: &mut Page) {
        if self.unreachable.is_some() {
            page.fault("it has no route by which others can reach it");
        }
        // An edge's names are its clients', and so are their troubles.
        if !self.refusals.is_empty() && self.routes.as_ref().is_some_and(|own| !own.from_edge) {
            page.fault("the control plane refuses some of its names");
        }
    }

    pub fn change(
        &mut self,
        path: &Path,
        (default, remove): (bool, bool),
        directory: &Directory,
        links: &mut Links,
    ) {
        self.sequence += 1;
        if remove {
            self.name_bytes = self.name_bytes.saturating_sub(path.len());
        } else {
            self.name_bytes += path.len();
        }
        if remove && !self.refusals.is_empty() {
            self.refusals.remove(path.as_str());
        }
        let cluster = directory.route(path);
        for feed in self.feeds.values_mut().filter(|feed| feed.cluster == cluster && !self.leaving)
        {
            if default || feed.cursor.as_deref().is_none_or(|cursor| path.as_str() < cursor) {
                feed.queue
                    .push_back((self.sequence, Change { path: path.to_string(), remove, default }));
                feed.queued_bytes += path.len();
                if feed.has_too_many_bytes(self.name_bytes) {
                    links.tick_at(Instant::now());
                }
                // A full window is reopened by an answer, which runs the core anyway.
                if feed.in_flight.len() < WINDOW && !std::mem::replace(&mut self.dirty, true) {
                    links.nudge();
                }
            }
        }
    }

    pub fn note_subscriptions(&mut self, count: u32) {
        self.arrivals = self.arrivals.saturating_add(count);
        self.dirty |= !self.barriers.is_empty();
    }

    /// Until when to expect subscribers that were waiting for the newest names.
    pub fn expects_subscribers(&self, now: Instant) -> Option<Instant> {
        Some(self.watchers.1 + WATCHER_GRACE)
            .filter(|&until| self.arrivals < self.watchers.0 && now < until)
    }

    pub fn add_barrier(&mut self, promise: Promise<()>, links: &mut Links) {
        self.barriers.retain(|barrier| !barrier.promise.is_abandoned());
        self.barriers.push(Barrier { sequence: self.sequence, covered_at: None, promise });
        self.dirty = true;
        links.nudge();
    }

    pub fn notice(
        &mut self,
        notice: Notice,
        directory: &mut Directory,
        links: &mut Links,
        now: Instant,
    ) {
        self.dirty = true;
        match notice {
            Notice::Up(replica) => self.to_open.push(replica),
            Notice::Down(replica) => {
                self.feeds.remove(replica);
                let outage = directory
                    .replica(replica)
                    .and_then(|replica| directory.outage(replica.cluster));
                // A caller who waits for the registration gets the error instead.
                if let Some(cause) = outage
                    .filter(|_| !self.leaving && !std::mem::replace(&mut self.complained, true))
                    && self.barriers.is_empty()
                {
                    tracing::warn!("new subscribers cannot find this publisher for now: {cause}");
                }
            }
            Notice::Response(replica, response) => {
                self.answered(replica, *response, directory, links, now)
            }
            Notice::Rerouted => {
                let cause = Error::new(ErrorKind::Unreachable, "a delegation has changed");
                self.feeds.keys().for_each(|replica| directory.fail(replica, &cause, links, now));
            }
        }
    }

    fn open_feed(
        &mut self,
        replica: ReplicaId,
        defaults: &BTreeSet<Path>,
        directory: &mut Directory,
        links: &mut Links,
        now: Instant,
    ) {
        let Some(cluster) = directory
            .replica(replica)
            .filter(|replica| replica.is_up() && self.routes.is_some())
            .map(|replica| replica.cluster)
        else {
            return;
        };
        self.refusals.retain(|path, _| directory.route(path) != cluster);
        let secret =
            self.secret(directory.cluster(cluster).root.as_deref().unwrap_or("/")).to_vec();
        let mut routes = self.routes.clone();
        if let (Some(routes), Some(tcp)) = (&mut routes, self.tcp) {
            routes.tcp = tcp.to_string();
        }
        let registration = Registration { publisher: self.id, routes, secret };
        let request = directory.send(replica, Query::Register(registration), links, now);
        let roots = defaults.iter().filter(|root| directory.route(root) == cluster);
        let queue: VecDeque<_> = roots
            .map(|root| (0, Change { path: root.to_string(), remove: false, default: true }))
            .collect();
        let queued_bytes = queue.iter().map(|(_, change)| change.path.len()).sum();
        let cursor = Some(String::new());
        let in_flight = [(request, 0)].into();
        self.feeds.insert(replica, Feed { cluster, cursor, queue, queued_bytes, in_flight });
    }

    fn answered(
        &mut self,
        replica: ReplicaId,
        response: Response,
        directory: &mut Directory,
        links: &mut Links,
        now: Instant,
    ) {
        let is_own =
            |feed: &&mut Feed| feed.in_flight.iter().any(|&(request, _)| request == response.id);
        let Some(feed) = self.feeds.get_mut(replica).filter(is_own) else { return };
        if let Some(refusal) = response.refusal {
            self.feeds.remove(replica);
            return directory.fail(replica, &refusal.into(), links, now);
        }
        feed.in_flight.pop_front_if(|&mut (request, _)| request == response.id && !response.more);
        let cluster = feed.cluster;
        self.complained = false;
        if response.watchers > self.watchers.0 {
            if self.expects_subscribers(now).is_none() {
                // Those that never came are not waited for again.
                self.arrivals = self.arrivals.max(self.watchers.0);
            }
            self.watchers = (response.watchers, now);
        }
        let refused = response
            .rejected
            .into_iter()
            .map(|rejected| (rejected.path, rejected.refusal.unwrap_or_default().into()));
        let lost = response.referrals.iter().filter_map(|referral| {
            directory
                .follow(cluster, referral, links, now)
                .err()
                .map(|cause| (referral.root.clone(), cause))
        });
        for (nth, (path, cause)) in refused.chain(lost).enumerate() {
            let cause = Error::context(&cause, format_args!("cannot publish {}", Printable(&path)));
            if nth == 0 && self.barriers.is_empty() && !self.refusals.contains_key(&path) {
                tracing::warn!("{cause}");
            }
            if self.refusals.len() < MAX_REFUSALS {
                self.refusals.insert(path, cause);
            }
        }
    }

    pub fn work(
        &mut self,
        (names, defaults): (&PathMap, &BTreeSet<Path>),
        directory: &mut Directory,
        links: &mut Links,
        now: Instant,
    ) {
        self.dirty = false;
        if std::mem::take(&mut self.routes_changed) {
            self.to_open = directory
                .clusters()
                .flat_map(|(cluster, _)| directory.replicas(cluster))
                .map(|(id, _)| id)
                .collect();
        }
        while let Some(replica) = self.to_open.pop().filter(|_| !self.leaving) {
            self.open_feed(replica, defaults, directory, links, now);
        }
        for (replica, feed) in self.feeds.iter_mut().filter(|_| !self.leaving) {
            while feed.in_flight.len() < WINDOW {
                let refilling = feed.cursor.is_some();
                let Some((query, first)) = feed.next_piece(names, directory) else { break };
                feed.in_flight.push_back((directory.send(replica, query, links, now), first));
                if refilling && feed.cursor.is_none() {
                    feed.in_flight.push_back((
                        directory.send(replica, Query::Synced(Empty {}), links, now),
                        0,
                    ));
                }
            }
        }
        for mut barrier in std::mem::take(&mut self.barriers) {
            match self.outcome(&mut barrier, directory, now) {
                Some(result) => barrier.promise.keep(result, links),
                None => {
                    let waits = barrier
                        .covered_at
                        .into_iter()
                        .flat_map(|at| [at + LAGGARD_GRACE, at + WATCHER_GRACE]);
                    waits.filter(|&at| now < at).for_each(|at| links.tick_at(at));
                    self.barriers.push(barrier);
                }
            }
        }
    }

    /// Starts over with a replica that has fallen so far behind that a refill is less work.
    pub fn drop_laggards(
        &mut self,
        names: usize,
        directory: &mut Directory,
        links: &mut Links,
        now: Instant,
    ) {
        let behind = |feed: &Feed| {
            feed.queue.len() > SLACK_CHANGES + 2 * names || feed.has_too_many_bytes(self.name_bytes)
        };
        for (replica, _) in self.feeds.iter().filter(|(_, feed)| behind(feed)) {
            directory.fail(
                replica,
                &Error::new(ErrorKind::Unreachable, "it cannot keep up"),
                links,
                now,
            );
        }
    }

    fn outcome(
        &self,
        barrier: &mut Barrier,
        directory: &Directory,
        now: Instant,
    ) -> Option<Result<()>> {
        if let Some(cause) = &self.unreachable {
            return Some(Err(cause.clone()));
        } else if self.is_delegated {
            return Some(Ok(()));
        }
        let mut laggards = false;
        for (cluster, _) in directory.clusters() {
            let covers =
                |replica| self.feeds.get(replica).is_some_and(|feed| feed.covers(barrier.sequence));
            if !directory.replicas(cluster).any(|(replica, _)| covers(replica)) {
                return directory.outage(cluster).map(Err);
            }
            laggards |= directory
                .replicas(cluster)
                .any(|(id, replica)| replica.failure.is_none() && !covers(id));
        }
        let covered_at = *barrier.covered_at.get_or_insert(now);
        if laggards && now < covered_at + LAGGARD_GRACE
            || self.expects_subscribers(now).is_some() && now < covered_at + WATCHER_GRACE
        {
            return None;
        }
        Some(self.refusals.values().next().cloned().map_or(Ok(()), Err))
    }

    /// Whether each cluster has answered everything, or is down.
    pub fn is_settled(&self, directory: &Directory) -> bool {
        let covered = |cluster| {
            self.feeds.values().any(|feed| feed.cluster == cluster && feed.covers(self.sequence))
        };
        self.unreachable.is_some()
            || self.is_delegated
            || directory
                .clusters()
                .all(|(cluster, _)| covered(cluster) || directory.outage(cluster).is_some())
    }

    /// Withdraws every name at once.
    pub fn leave(&mut self, directory: &mut Directory, links: &mut Links, now: Instant) {
        self.leaving = true;
        self.barriers.clear();
        for (replica, feed) in &mut self.feeds {
            feed.cursor = None;
            feed.queue = VecDeque::new();
            feed.queued_bytes = 0;
            feed.in_flight
                .push_back((directory.send(replica, Query::Leave(Empty {}), links, now), 0));
        }
    }

    pub fn has_left(&self) -> bool {
        self.feeds.values().all(|feed| feed.in_flight.is_empty())
    }
}
