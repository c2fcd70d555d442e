//! What a publisher knows of one subscriber.

use super::admission::Allowance;
use super::conflation::Conflation;
use crate::publisher::Client;
use crate::{Path, Pattern};
use ahash::AHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_protocol::grant::Granted;
use tautline_protocol::handshake::Peer;
use tautline_protocol::limits::PATH_BYTES;
use tautline_protocol::path::segments;
use tautline_protocol::path_map::Walk;
use tautline_protocol::pattern_map::PatternMap;
use tautline_protocol::rights::Rights;
use tautline_session::paged::IdSet;

pub(super) struct Session {
    pub client: Client,
    pub peer: Peer,
    /// One for each cluster; `None` where there are no permissions.
    pub grants: Option<Vec<HeldGrant>>,
    pub allowance: Allowance,
    /// Its wildcards, and its subscriptions to plain paths that are not published.
    pub requests: PatternMap<Request>,
    /// The ids that it has subscribed to by name: with every change, and conflated.
    named: [IdSet; 2],
    pub request_count: usize,
    /// The memory that its wildcards and demands hold, which no published path bounds.
    pub speculative_bytes: usize,
    /// The subscriptions that wait for a [`super::Demand`] to be met.
    pub demanded: AHashMap<Path, u64>,
    /// At an edge: every pattern that it wants, with the requests that are held until the edge has it.
    pub gated: AHashMap<Pattern, Option<Vec<(u64, bool)>>>,
    pub gated_bytes: usize,
    /// The ids whose audience it is in.
    pub held: IdSet,
    /// Those of them of which it gets every change. Flushing threads share it while it is full.
    pub lossless: Arc<IdSet>,
    pub conflation: Conflation,
    pub jobs: VecDeque<Job>,
    /// It is in the list of sessions to pump.
    pub scheduled: bool,
    /// The paths that its writes name by number.
    pub aliases: Vec<Option<Path>>,
    pub unanswered_writes: usize,
    /// The received part of an unfinished message.
    pub partial_bytes: usize,
    pub heartbeat: Duration,
    pub heartbeat_at: Instant,
    pub opened_at: Instant,
    /// When a frame last left, or the shutdown began.
    pub progress_at: Instant,
    pub said_goodbye: bool,
    /// When it was last told of the slow subscribers.
    pub laggards_at: Option<Instant>,
}

pub(super) struct HeldGrant {
    pub root: String,
    pub granted: Granted,
    pub expires: Instant,
}

pub(super) struct Request {
    pub pattern: Pattern,
    pub conflate: bool,
}

/// Work that needs room in the outbox, done in the order in which it was asked for.
pub(super) enum Job {
    Subscribe {
        path: Path,
        request: u64,
        conflate: bool,
    },
    Unsubscribe(Path),
    /// Brings every match of a pattern into line with the requests, then answers this one, if any.
    Many(Box<Walk>, Option<u64>),
    Refresh(Path),
}

impl Session {
    pub fn new(
        client: Client,
        peer: Peer,
        is_guarded: bool,
        allowance: Allowance,
        heartbeat: Duration,
        now: Instant,
    ) -> Self {
        Self {
            client,
            peer,
            grants: is_guarded.then(Vec::new),
            allowance,
            requests: PatternMap::default(),
            named: Default::default(),
            request_count: 0,
            speculative_bytes: 0,
            demanded: AHashMap::new(),
            gated: AHashMap::new(),
            gated_bytes: 0,
            held: IdSet::default(),
            lossless: Arc::default(),
            conflation: Conflation::default(),
            jobs: VecDeque::new(),
            scheduled: false,
            aliases: Vec::new(),
            unanswered_writes: 0,
            partial_bytes: 0,
            heartbeat,
            heartbeat_at: now + heartbeat,
            opened_at: now,
            progress_at: now,
            said_goodbye: false,
            laggards_at: None,
        }
    }

    /// Roughly the memory that its requests hold.
    pub fn requested_bytes(&self) -> usize {
        let job_bytes = |job: &Job| match job {
            Job::Subscribe { path, .. } | Job::Unsubscribe(path) | Job::Refresh(path) => path.len(),
            Job::Many(..) => PATH_BYTES,
        };
        let jobs: usize = self.jobs.iter().map(|job| size_of::<Job>() + job_bytes(job)).sum();
        // At an edge, a wildcard counts as both.
        let patterns = self.speculative_bytes.max(self.gated_bytes);
        patterns + jobs + self.aliases.len() * PATH_BYTES + self.partial_bytes
    }

    /// Whether it gets the id, and if so whether conflated.
    pub fn membership(&self, id: u32) -> Option<bool> {
        self.held.contains(id).then(|| !self.lossless.contains(id))
    }

    pub fn set_membership(&mut self, id: u32, conflate: Option<bool>) {
        if conflate.is_some() {
            self.held.insert(id);
        } else {
            self.held.remove(id);
        }
        if conflate == Some(false) {
            Arc::make_mut(&mut self.lossless).insert(id);
        } else if self.lossless.contains(id) {
            Arc::make_mut(&mut self.lossless).remove(id);
        }
    }

    pub fn may(&self, right: Rights, path: &str) -> bool {
        self.grants
            .as_ref()
            .is_none_or(|grants| grants.iter().any(|grant| grant.granted.allows(path, right)))
    }

    pub fn lacks_grant(&self) -> bool {
        self.grants.as_ref().is_some_and(Vec::is_empty)
    }

    /// Subscribes to an id by name, or with `None` unsubscribes. Gives the earlier `conflate`.
    pub fn set_named(&mut self, id: u32, conflate: Option<bool>) -> Option<bool> {
        let earlier =
            [false, true].into_iter().find(|&mode| self.named[usize::from(mode)].remove(id));
        if let Some(mode) = conflate {
            self.named[usize::from(mode)].insert(id);
        }
        self.request_count =
            self.request_count + usize::from(conflate.is_some()) - usize::from(earlier.is_some());
        earlier
    }

    /// Adds a request or changes its mode, and says whether it is new.
    pub fn hold(&mut self, pattern: &Pattern, conflate: bool) -> bool {
        let before = self.request_count;
        let held = self.requests.get_or_insert_with(pattern, || {
            self.request_count += 1;
            Request { pattern: pattern.clone(), conflate }
        });
        held.conflate = conflate;
        self.request_count > before
    }

    /// Whether it should get `path`, and if so whether conflated: only if every request agrees.
    pub fn wants(&self, path: &str, id: Option<u32>) -> Option<bool> {
        let mut wanted = id.and_then(|id| {
            [false, true].into_iter().find(|&mode| self.named[usize::from(mode)].contains(id))
        });
        self.requests
            .matching(path, |request| wanted = Some(wanted.unwrap_or(true) && request.conflate));
        wanted.filter(|_| self.may(Rights::SUBSCRIBE, path))
    }
}

/// Roughly what holding a pattern costs.
pub(crate) fn weight(pattern: &str) -> usize {
    2 * pattern.len() + 512 * segments(pattern).count()
}
