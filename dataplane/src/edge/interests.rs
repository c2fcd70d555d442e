//! This edge's subscriptions, counted by reference, and the rounds in which the cluster hears of them.
//!
//! A round first gives its patterns to every node, and then asks every node for their current
//! values. Only after both is a subscription acknowledged, so nothing later can be missed.
//!
//! After any change in the cluster, a round also checks every value that is here. One that its origin
//! does not confirm has a gap: it has gone, or its search node cannot reach this edge.

use super::node::Node;
use super::totals::Meter;
use super::web::{Audience, WebId};
use crate::publisher::SessionId;
use crate::route::LinkId;
use crate::{Error, ErrorKind, Pattern, Subscription};
use ahash::{AHashMap, AHashSet};
use tautline_protocol::message::edge::{Round, Say};
use tautline_protocol::pattern_map::PatternMap;

/// All the patterns of an edge, and those that a round removes, must fit into one message to a node.
pub(super) const MAX_PATTERN_BYTES: usize = 240 << 20;
const _: () = assert!(MAX_PATTERN_BYTES + (8 << 20) < super::peers::MESSAGE_BYTES);

/// With its tag and its length.
pub(super) fn wire_bytes(pattern: &Pattern) -> usize {
    pattern.len() + 4
}

pub(super) fn too_many() -> Error {
    Error::new(ErrorKind::Limit, "the edge holds as many subscriptions as it allows")
}

/// Who wants a pattern.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Session {
    /// A link of the mirror.
    Native(SessionId),
    /// A web client, and whether it conflates.
    Web(WebId, bool),
    /// A web client that needs current values to merge into.
    Merging(WebId),
}

pub(super) struct Interest {
    pub pattern: Pattern,
    /// The sessions that are being served.
    pub served: AHashSet<Session>,
    /// The cores of the web clients among them.
    pub audience: Audience,
    waiting: Vec<Session>,
    /// The round after which the cluster's values are here, until it is over.
    round: Option<u64>,
    /// Whether the values of direct publishers are here, or there are none to wait for.
    has_upstream: bool,
    _upstream: Option<Subscription>,
}

#[derive(Default)]
pub(super) struct Interests {
    pub table: PatternMap<Interest>,
    pub count: usize,
    /// Of the patterns, and of those that the next round removes.
    wire_bytes: usize,
    /// Each native session's part of the edge's total of patterns.
    meters: AHashMap<SessionId, Meter>,
    /// How many subscriptions and unsubscriptions have been broadcast.
    pub broadcasts: u64,
    /// What the next round adds, or with `false` removes.
    changes: AHashMap<Pattern, bool>,
    wants_everything: bool,
    rounds: u64,
    running: Option<Running>,
}

struct Running {
    added: Vec<Pattern>,
    /// The patterns whose values are still to be asked for.
    snapshot: Option<Vec<String>>,
    awaited: Vec<LinkId>,
    is_check: bool,
}

impl Interests {
    pub fn patterns(&self) -> Vec<String> {
        let mut all = Vec::new();
        self.table.for_each(|interest| all.push(interest.pattern.to_string()));
        all
    }

    pub fn has_room_for(&mut self, pattern: &Pattern) -> bool {
        self.wire_bytes + wire_bytes(pattern) <= MAX_PATTERN_BYTES
            || self.table.get_mut(pattern).is_some()
    }

    /// Takes what the next round adds, and what it removes.
    fn take_changes(&mut self) -> [Vec<Pattern>; 2] {
        let mut lists = [Vec::new(), Vec::new()];
        for (pattern, wanted) in std::mem::take(&mut self.changes) {
            self.wire_bytes -= if wanted { 0 } else { wire_bytes(&pattern) };
            lists[usize::from(!wanted)].push(pattern);
        }
        lists
    }

    /// The next round asks for the current values of all patterns, which shows what was missed.
    pub fn ask_for_everything(&mut self) {
        self.wants_everything = true;
    }

    /// A node has answered a step of a round, or with the highest number has gone.
    pub fn done(&mut self, link: LinkId, number: u64) {
        if let Some(running) = self.running.as_mut().filter(|_| number >= self.rounds) {
            running.awaited.retain(|other| *other != link);
        }
    }
}

impl Node {
    pub(super) fn add_native_interest(
        &mut self,
        session: SessionId,
        principal: Option<&str>,
        pattern: &Pattern,
    ) {
        let counted = if self.interests.has_room_for(pattern) {
            let meter = self.interests.meters.entry(session);
            meter.or_insert_with(|| self.totals.patterns.meter(principal)).add(wire_bytes(pattern))
        } else {
            Err(too_many())
        };
        let is_refused =
            counted.is_err_and(|cause| self.mirror.outlet.turn_down(session, pattern, &cause));
        if !is_refused {
            self.add_interest(Session::Native(session), pattern);
        }
    }

    /// It also comes for a pattern that was refused.
    pub(super) fn drop_native_interest(&mut self, session: SessionId, pattern: &Pattern) {
        let was_held = self.drop_interest(Session::Native(session), pattern);
        let Some(meter) = self.interests.meters.get_mut(&session) else { return };
        if was_held {
            meter.remove(wire_bytes(pattern));
        }
        if meter.amount() == 0 {
            self.interests.meters.remove(&session);
        }
    }

    pub(super) fn add_interest(&mut self, session: Session, pattern: &Pattern) {
        let Interests { table, count, wire_bytes: bytes, changes, rounds, .. } =
            &mut self.interests;
        let interest = table.get_or_insert_with(pattern, || {
            *count += 1;
            if changes.insert(pattern.clone(), true).is_none() {
                *bytes += wire_bytes(pattern);
            }
            let upstream = self
                .upstream
                .subscribe(pattern)
                .inspect_err(|cause| tracing::warn!("cannot subscribe to {pattern}: {cause}"))
                .ok();
            let (served, waiting, has_upstream) = (AHashSet::new(), Vec::new(), upstream.is_none());
            Interest {
                pattern: pattern.clone(),
                served,
                audience: Audience::default(),
                waiting,
                round: Some(*rounds + 1),
                has_upstream,
                _upstream: upstream,
            }
        });
        interest.waiting.push(session);
        self.serve_waiting(pattern);
    }

    /// Says whether the session had it.
    pub(super) fn drop_interest(&mut self, session: Session, pattern: &Pattern) -> bool {
        let Some(interest) = self.interests.table.get_mut(pattern) else { return false };
        let was_held = interest.served.remove(&session)
            || interest.waiting.extract_if(.., |other| *other == session).count() > 0;
        if interest.served.is_empty() && interest.waiting.is_empty() {
            self.interests.table.remove(pattern);
            self.interests.count -= 1;
            self.interests.changes.insert(pattern.clone(), false);
            self.forget_unwanted(pattern);
        }
        was_held
    }

    pub(super) fn upstream_settled(&mut self, pattern: &Pattern) {
        self.interests
            .table
            .get_mut(pattern)
            .into_iter()
            .for_each(|interest| interest.has_upstream = true);
        self.serve_waiting(pattern);
    }

    fn serve_waiting(&mut self, pattern: &Pattern) {
        let Some(interest) = self
            .interests
            .table
            .get_mut(pattern)
            .filter(|interest| interest.round.is_none() && interest.has_upstream)
        else {
            return;
        };
        interest.served.extend(&interest.waiting);
        for session in std::mem::take(&mut interest.waiting) {
            match session {
                Session::Native(session) => self.mirror.outlet.admit(session, pattern),
                Session::Web(id, conflate) => self.web_subscribed(id, pattern, conflate),
                Session::Merging(id) => self.web.resume(id),
            }
        }
    }

    /// Moves the present round on, and starts the next. Each step has a number of its own.
    pub(super) fn run_rounds(&mut self) {
        while self.peers.has_joined
            && self.interests.running.as_ref().is_none_or(|running| running.awaited.is_empty())
        {
            let (number, interests) = (self.interests.rounds + 1, &mut self.interests);
            let (added, snapshot, is_check, say) = match interests.running.take() {
                Some(Running { added, snapshot: Some(patterns), is_check, .. }) => {
                    let round = Round { number, added: patterns, removed: Vec::new(), is_check };
                    (added, None, is_check, Say::Snapshot(round))
                }
                Some(Running { added, is_check, .. }) => {
                    if is_check {
                        self.drop_doubted();
                    }
                    self.end_round(&added);
                    continue;
                }
                None if interests.changes.is_empty() && !interests.wants_everything => return,
                None => {
                    let [added, removed] = interests.take_changes();
                    let texts = |patterns: &[Pattern]| {
                        patterns.iter().map(ToString::to_string).collect::<Vec<_>>()
                    };
                    interests.broadcasts += (added.len() + removed.len()) as u64;
                    let wants_everything = std::mem::take(&mut interests.wants_everything);
                    let snapshot =
                        if wants_everything { interests.patterns() } else { texts(&added) };
                    let is_check = wants_everything && self.mirror.doubt_all();
                    let say = Say::Subscriptions(Round {
                        number,
                        added: texts(&added),
                        removed: texts(&removed),
                        is_check: false,
                    });
                    (added, Some(snapshot), is_check, say)
                }
            };
            self.interests.rounds = number;
            self.interests.running =
                Some(Running { added, snapshot, awaited: self.peers.open(), is_check });
            self.say_to_all(&say);
        }
    }

    fn end_round(&mut self, added: &[Pattern]) {
        // One that was dropped and wanted anew meanwhile needs a round of its own.
        for pattern in added {
            if !self.interests.changes.contains_key(pattern)
                && let Some(interest) = self.interests.table.get_mut(pattern)
            {
                interest.round = None;
                self.serve_waiting(pattern);
            }
        }
    }
}
