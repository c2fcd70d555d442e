//! When wants go to the control plane: batched resolutions, watches, and retries with backoff.

use super::offers::Offered;
use super::state::{Job, State};
use super::wants::{Want, WantId};
use crate::resolver::{ClusterId, PIECE_BYTES, PIECE_PATHS, ReplicaId};
use crate::{ErrorKind, Pattern};
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Patterns, Query, Response};

/// Each failed attempt adds about this much to the wait before the next.
pub(super) const BACKOFF_STEP: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// On average, while a publisher or the control plane is merely out of reach.
const LONGEST_OUTAGE_BACKOFF: Duration = Duration::from_secs(4);
/// Spreads out the subscribers that have all just lost one publisher.
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
/// Between questions to a control plane that is being refilled.
pub(super) const UNSURE_PAUSE: Duration = Duration::from_millis(200);
/// Unanswered batches of resolutions to one cluster.
const WINDOW: usize = 4;

#[derive(Default)]
pub(super) struct Watches {
    /// The control plane has refused a watch, so wildcards have to poll.
    pub refused: bool,
    /// The next [`State::send_batches`] has something to do.
    pub dirty: bool,
    clusters: Vec<Outgoing>,
    retries: BTreeMap<Instant, Vec<WantId>>,
    /// The wants that fail together share one jitter, and so are resolved together.
    jitter: Option<(Instant, f64)>,
}

#[derive(Default)]
struct Outgoing {
    to_resolve: VecDeque<WantId>,
    in_flight: usize,
    /// Patterns to watch, or with `false` to stop watching, in order.
    changes: Vec<(Pattern, bool)>,
}

impl State {
    fn outgoing(&mut self, cluster: ClusterId) -> &mut Outgoing {
        let Watches { clusters, dirty, .. } = &mut self.watches;
        if cluster >= clusters.len() {
            clusters.resize_with(cluster + 1, Outgoing::default);
        }
        if !std::mem::replace(dirty, true) {
            self.links.nudge();
        }
        &mut clusters[cluster]
    }

    pub fn queue_resolution(&mut self, id: WantId, cluster: ClusterId) {
        match self.watches.clusters.get_mut(cluster) {
            // An answer will reopen the window, and runs the core anyway.
            Some(outgoing) if outgoing.in_flight >= WINDOW => outgoing.to_resolve.push_back(id),
            _ => self.outgoing(cluster).to_resolve.push_back(id),
        }
    }

    pub fn batch_answered(&mut self, cluster: ClusterId) {
        self.outgoing(cluster).in_flight -= 1;
    }

    pub fn watch(&mut self, id: WantId, cluster: ClusterId) {
        let (uses_edges, want) = (self.uses_edges(), &mut self.wants.table[id]);
        if !uses_edges && !want.search().watched.contains(&cluster) {
            want.search().watched.push(cluster);
            let pattern = want.pattern.clone();
            self.outgoing(cluster).changes.push((pattern, true));
        }
    }

    pub fn unwatch(&mut self, id: WantId) {
        let want = &mut self.wants.table[id];
        let Some(search) = &mut want.search else { return };
        let pattern = want.pattern.clone();
        for cluster in std::mem::take(&mut search.watched) {
            self.outgoing(cluster).changes.push((pattern.clone(), false));
        }
    }

    pub fn send_batches(&mut self, now: Instant) {
        let resolution = self.resolution();
        for cluster in 0..self.watches.clusters.len() {
            let changes = std::mem::take(&mut self.watches.clusters[cluster].changes);
            let replicas: Vec<_> = self
                .directory
                .replicas(cluster)
                .filter(|(_, replica)| replica.is_up())
                .map(|(id, _)| id)
                .collect();
            replicas.into_iter().for_each(|replica| self.send_watches(replica, &changes, now));

            let outgoing = &mut self.watches.clusters[cluster];
            while outgoing.in_flight < WINDOW && !outgoing.to_resolve.is_empty() {
                let (mut wants, mut patterns, mut bytes) = (Vec::new(), Vec::new(), 0);
                while wants.len() < PIECE_PATHS
                    && bytes < PIECE_BYTES
                    && let Some(id) = outgoing.to_resolve.pop_front()
                {
                    let Some(want) = self.wants.table.get(id) else { continue };
                    bytes += want.pattern.len();
                    wants.push(id);
                    patterns.push(want.pattern.to_string());
                }
                outgoing.in_flight += 1;
                let to = (&mut self.directory, &mut self.links);
                self.reader.read(
                    Job::Resolve(wants),
                    cluster,
                    resolution(Patterns { patterns }),
                    now,
                    to,
                    now,
                );
            }
            if outgoing.to_resolve.is_empty() {
                outgoing.to_resolve.shrink_to(PIECE_PATHS);
            }
        }
        self.watches.dirty = false;
    }

    fn send_watches(&mut self, replica: ReplicaId, mut changes: &[(Pattern, bool)], now: Instant) {
        while let Some(&(_, on)) = changes.first() {
            let mut bytes = 0;
            let fits = |(pattern, other): &&(Pattern, bool)| {
                bytes += pattern.len();
                *other == on && bytes <= PIECE_BYTES
            };
            let patterns: Vec<_> = changes
                .iter()
                .take(PIECE_PATHS)
                .take_while(fits)
                .map(|(pattern, _)| pattern.to_string())
                .collect();
            changes = &changes[patterns.len()..];
            let query = if on { Query::Watch } else { Query::Unwatch };
            self.directory.send(replica, query(Patterns { patterns }), &mut self.links, now);
        }
    }

    /// A replica that has just connected knows no watches, and may know new delegations.
    pub fn replica_up(&mut self, replica: ReplicaId, now: Instant) {
        let Some(cluster) = self.directory.replica(replica).map(|replica| replica.cluster) else {
            return;
        };
        let is_watched = |want: &Want| {
            want.search.as_ref().is_some_and(|search| search.watched.contains(&cluster))
        };
        let watched = self.wants.table.iter().filter(|(_, want)| is_watched(want));
        let (stale, changes): (Vec<_>, Vec<_>) =
            watched.map(|(id, want)| (id, (want.pattern.clone(), true))).unzip();
        self.send_watches(replica, &changes, now);
        for id in stale {
            self.attempt(id);
        }
    }

    pub fn retry_all_watched(&mut self, now: Instant) {
        let watched = self.wants.table.iter().filter(|(_, want)| {
            want.search.as_ref().is_some_and(|search| !search.watched.is_empty())
        });
        watched
            .map(|(id, _)| id)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.retry_later(id, now));
    }

    pub fn pushed(&mut self, replica: ReplicaId, response: &Response, now: Instant) {
        let Some(cluster) = self.directory.replica(replica).map(|replica| replica.cluster) else {
            return;
        };
        if let Some(refusal) = response
            .refusal
            .as_ref()
            .filter(|refusal| refusal.code() == tautline_protocol::message::Code::Limit)
            && !std::mem::replace(&mut self.watches.refused, true)
        {
            tracing::warn!(
                "new publishers will be noticed only every {LONGEST_BACKOFF:?}: {refusal}"
            );
            self.retry_all_watched(now);
        }
        let offers = Offered::all(&response.offers, cluster, now).unwrap_or_default();
        for found in &response.found {
            if let (Some(want), Some(offer)) =
                (self.find_want(&found.pattern), offers.get(found.offer as usize))
                && self.wants.table[want].is_durable()
            {
                self.found(want, offer, now);
            }
        }
    }

    /// Schedules another attempt, with jittered linear backoff.
    pub fn retry_later(&mut self, id: WantId, now: Instant) {
        let search = self.wants.table[id].search();
        if search.retry_at.is_none() {
            self.watches.jitter.take_if(|(drawn, _)| *drawn != now);
            let (_, jitter) =
                *self.watches.jitter.get_or_insert_with(|| (now, 0.5 + fastrand::f64()));
            let mut wait = (BACKOFF_STEP * search.attempts).max(FIRST_BACKOFF);
            if search.failure.as_ref().is_some_and(|cause| cause.kind() == ErrorKind::Unreachable) {
                wait = wait.min(LONGEST_OUTAGE_BACKOFF);
            }
            let wait = wait.mul_f64(jitter).min(LONGEST_BACKOFF);
            search.attempts = (search.attempts + 1).min(120);
            self.retry_at(id, now + wait);
        }
    }

    pub fn retry_soon(&mut self, id: WantId, now: Instant) {
        self.retry_at(id, now + UNSURE_PAUSE);
    }

    fn retry_at(&mut self, id: WantId, at: Instant) {
        self.wants.table[id].search().retry_at = Some(at);
        self.watches.retries.entry(at).or_default().push(id);
        self.links.tick_at(at);
    }

    pub fn run_retries(&mut self, now: Instant) {
        while let Some(due) = self.watches.retries.first_entry() {
            if *due.key() > now {
                return self.links.tick_at(*due.key());
            }
            let (at, wants) = due.remove_entry();
            for id in wants {
                if self
                    .wants
                    .table
                    .get(id)
                    .and_then(|want| want.search.as_ref())
                    .is_some_and(|search| search.retry_at == Some(at))
                {
                    self.attempt(id);
                }
            }
        }
    }
}
