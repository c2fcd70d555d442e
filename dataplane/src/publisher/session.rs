//! What a publisher knows of one subscriber.

use super::Client;
use crate::paged::IdSet;
use crate::{Path, Pattern};
use ahash::AHashMap;
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tautline_protocol::grant::Granted;
use tautline_protocol::handshake::Peer;
use tautline_protocol::path::segments;
use tautline_protocol::path_map::Walk;
use tautline_protocol::pattern_map::PatternMap;
use tautline_protocol::rights::Rights;

/// Rounds of conflated values that may be on their way at once.
const ROUNDS_IN_FLIGHT: u8 = 2;

pub(super) struct Session {
    pub client: Client,
    pub peer: Peer,
    /// One for each cluster; `None` where there are no permissions.
    pub grants: Option<Vec<HeldGrant>>,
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
    pub conflation: Conflation,
    pub jobs: VecDeque<Job>,
    /// It is in the list of sessions to pump.
    pub scheduled: bool,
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

/// The conflated paths that have changed since the subscriber last got them.
#[derive(Default)]
pub(super) struct Conflation {
    dirty: IdSet,
    /// Holds each id at most once. Those that are no longer dirty are skipped.
    order: VecDeque<u32>,
    listed: IdSet,
    /// Held, but not yet told to the subscriber.
    pub unannounced: IdSet,
    /// How much of `order` belongs to the round that is being sent.
    round: usize,
    unacknowledged: u8,
}

impl Session {
    pub fn new(
        client: Client,
        peer: Peer,
        guarded: bool,
        heartbeat: Duration,
        now: Instant,
    ) -> Self {
        let (requests, named, request_count, speculative_bytes, demanded, held, conflation, jobs) =
            Default::default();
        let (gated, gated_bytes, scheduled, unanswered_writes, partial_bytes, said_goodbye) =
            Default::default();
        let (grants, heartbeat_at, opened_at, progress_at) =
            (guarded.then(Vec::new), now + heartbeat, now, now);
        Self {
            client,
            peer,
            grants,
            requests,
            named,
            request_count,
            speculative_bytes,
            demanded,
            held,
            conflation,
            jobs,
            gated,
            gated_bytes,
            scheduled,
            unanswered_writes,
            partial_bytes,
            heartbeat,
            heartbeat_at,
            opened_at,
            progress_at,
            said_goodbye,
            laggards_at: None,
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
        conflate.inspect(|&mode| _ = self.named[usize::from(mode)].insert(id));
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

impl Conflation {
    #[inline]
    pub fn mark(&mut self, id: u32) {
        if self.dirty.insert(id) && self.listed.insert(id) {
            self.order.push_back(id);
        }
    }

    /// Whether it was dirty.
    pub fn unmark(&mut self, id: u32) -> bool {
        self.dirty.remove(id)
    }

    pub fn has_credit(&self) -> bool {
        self.unacknowledged < ROUNDS_IN_FLIGHT
    }

    pub fn is_clean(&self) -> bool {
        self.order.is_empty()
    }

    pub fn acknowledged(&mut self) {
        self.unacknowledged = self.unacknowledged.saturating_sub(1);
    }

    /// The next id of a round, if it is still dirty, and whether the round ends with it.
    pub fn next(&mut self, without_credit: bool) -> Option<(Option<u32>, bool)> {
        if self.round == 0 && (without_credit || self.has_credit()) {
            self.round = self.order.len();
        }
        self.round = self.round.checked_sub(1)?;
        let id = self.order.pop_front()?;
        self.listed.remove(id);
        self.unacknowledged = self.unacknowledged.saturating_add((self.round == 0).into());
        Some((self.unmark(id).then_some(id), self.round == 0))
    }
}
