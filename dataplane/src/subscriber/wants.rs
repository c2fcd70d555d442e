//! Wants: one for each subscribed pattern, with the search for its publishers.
//!
//! An attempt resolves the pattern, follows referrals, and asks publishers: all of them for a
//! wildcard, one after another for a plain path. When nothing is outstanding the want settles.

use super::Options;
use super::entries::Entry;
use super::offers::{Offered, Offers, Outcome};
use super::queue::Notice;
use super::receive::Loss;
use super::source::{Source, SourceId};
use super::state::State;
use crate::pending::Promise;
use crate::resolver::ClusterId;
use crate::{Error, ErrorKind, Pattern, Result};
use slotmap::{Key, KeyData, SlotMap};
use smallvec::SmallVec;
use std::sync::Arc;
use std::time::Instant;
use tautline_protocol::message::session::{Answer, Ask, Subscribe};
use tautline_protocol::pattern::{is_exact, stem};
use tautline_protocol::pattern_map::PatternMap;

slotmap::new_key_type! {
    /// Also the request number on the wire.
    pub(super) struct WantId;
}

#[derive(Default)]
pub(super) struct Wants {
    pub table: SlotMap<WantId, Want>,
    /// The others are found through their entries.
    wildcards: PatternMap<WantId>,
}

pub(super) struct Want {
    pub pattern: Pattern,
    /// The entry of a plain path.
    pub slot: Option<u32>,
    handles: u32,
    lossless_handles: u32,
    durable_handles: u32,
    asked: SmallVec<[Asked; 1]>,
    /// The latest offers, to fall back on while the control plane is away.
    known: Offers,
    /// For a plain path, the publishers still to try, last first.
    untried: Offers,
    /// Resolutions under way.
    resolving: u32,
    established: bool,
    /// Present only while there is something unusual to remember, since there can be millions of wants.
    pub search: Option<Box<Search>>,
    /// Where the latest attempt began.
    first_cluster: Option<u32>,
}

#[derive(Default)]
pub(super) struct Search {
    /// The clusters that referrals have led to in this attempt.
    referred: Vec<ClusterId>,
    pub watched: Vec<ClusterId>,
    pub attempts: u32,
    pub retry_at: Option<Instant>,
    /// What has gone wrong in this attempt.
    pub failure: Option<Error>,
    unsure: bool,
    /// The publisher that failed last, which is tried last.
    shunned: Option<u64>,
    reported: Option<ErrorKind>,
    /// A stream of it has broken, and it has not been served since.
    is_cut_off: bool,
    /// The same has happened to its edge.
    is_cut_off_upstream: bool,
    /// Each with whether its handle is one-shot.
    promises: Vec<(bool, Promise<()>)>,
}

#[derive(Clone, Copy)]
struct Asked {
    source: SourceId,
    unanswered: u16,
    /// For a plain path: this source has it now.
    serving: bool,
}

impl Wants {
    pub fn pattern(&self, want: WantId) -> &Pattern {
        &self.table[want].pattern
    }

    /// Whether any subscription covers an entry.
    pub fn cover(&self, entry: &Entry) -> bool {
        entry.want.is_some() || self.wildcards.covers(&entry.path)
    }
}

impl Want {
    fn new(pattern: Pattern, slot: Option<u32>) -> Self {
        Self {
            pattern,
            slot,
            handles: 0,
            lossless_handles: 0,
            durable_handles: 0,
            asked: SmallVec::new(),
            known: Offers::new(),
            untried: Offers::new(),
            resolving: 0,
            established: false,
            search: None,
            first_cluster: None,
        }
    }

    /// Whether it misses values for another reason than that nobody has published them.
    pub fn is_in_trouble(&self) -> bool {
        let Some(search) = self.search.as_ref().filter(|_| self.is_durable()) else { return false };
        search.is_cut_off
            || search.is_cut_off_upstream
            || search.reported.is_some_and(|kind| kind != ErrorKind::NotFound)
    }

    pub fn is_exact(&self) -> bool {
        self.slot.is_some()
    }

    pub fn search(&mut self) -> &mut Search {
        self.search.get_or_insert_default()
    }

    pub fn is_durable(&self) -> bool {
        self.durable_handles > 0
    }

    fn is_served(&self) -> bool {
        self.asked.iter().any(|asked| asked.serving || !self.is_exact())
    }

    fn is_busy(&self) -> bool {
        self.resolving > 0 || self.asked.iter().any(|asked| asked.unanswered > 0)
    }
}

impl State {
    pub fn add_handle(&mut self, pattern: Pattern, options: Options) -> Result<WantId> {
        if self.links.is_stopped() {
            return Err(Error::closed());
        }
        let Wants { table, wildcards } = &mut self.wants;
        let id = match pattern.as_path() {
            Some(path) => {
                let slot = self.entries.slot_for(path)?;
                *self
                    .entries
                    .at(slot)
                    .want
                    .get_or_insert_with(|| table.insert(Want::new(pattern, Some(slot))))
            }
            None => *wildcards
                .get_or_insert_with(&pattern, || table.insert(Want::new(pattern.clone(), None))),
        };
        let want = &mut table[id];
        let (was_durable, was_lossless) = (want.is_durable(), want.lossless_handles > 0);
        want.handles += 1;
        want.lossless_handles += u32::from(!options.conflate);
        want.durable_handles += u32::from(!options.once);
        // A one-shot handle is about the publishers that there are now.
        if options.once || !was_durable {
            self.attempt(id);
        }
        if !was_lossless && !options.conflate {
            self.ask_again(id);
        }
        Ok(id)
    }

    pub fn drop_handle(&mut self, id: WantId, options: Options) {
        let want = &mut self.wants.table[id];
        want.handles -= 1;
        want.lossless_handles -= u32::from(!options.conflate);
        want.durable_handles -= u32::from(!options.once);
        let (unused, durable, now_conflated) =
            (want.handles == 0, want.is_durable(), want.lossless_handles == 0 && !options.conflate);
        if !durable {
            self.unwatch(id);
        }
        if unused {
            self.withdraw(id, |_| true);
            match self.wants.table.remove(id) {
                Some(Want { slot: Some(slot), .. }) => {
                    self.entries.at(slot).want = None;
                    self.entries.release_if_unused(slot, &mut self.staged);
                }
                wild => drop(wild.map(|want| self.wants.wildcards.remove(&want.pattern))),
            }
        } else if now_conflated {
            self.ask_again(id);
        }
    }

    pub fn find_want(&mut self, pattern: &str) -> Option<WantId> {
        if is_exact(pattern) {
            self.entries.find(pattern)?.want
        } else {
            self.wants.wildcards.get_mut(pattern).copied()
        }
    }

    pub fn await_established(&mut self, id: WantId, once: bool, promise: Promise<()>) {
        let want = &mut self.wants.table[id];
        let (failure, retrying) = want
            .search
            .as_ref()
            .map_or((None, false), |search| (search.failure.clone(), search.unsure));
        let result = match failure {
            _ if want.is_busy() || retrying && once => None,
            Some(cause) if once => Some(Err(cause)),
            _ => want.established.then_some(Ok(())),
        };
        match result {
            Some(result) => promise.keep(result, &mut self.links),
            None => {
                want.search().promises.retain(|(_, promise)| !promise.is_abandoned());
                want.search().promises.push((once, promise));
            }
        }
    }

    /// Fails the waits that depend on a source.
    pub fn fail_waits(&mut self, source: SourceId, cause: &Error) {
        for &id in &self.sources[source].wants {
            let Some(want) = self.wants.table.get_mut(id) else { continue };
            if want.asked.iter().any(|asked| asked.source == source && asked.unanswered > 0) {
                want.search()
                    .promises
                    .drain(..)
                    .for_each(|(_, promise)| promise.keep(Err(cause.clone()), &mut self.links));
            }
        }
    }

    /// Starts an attempt, unless one is resolving.
    pub fn attempt(&mut self, id: WantId) {
        let (cluster, want) =
            (self.cluster_for(stem(self.wants.pattern(id))), &mut self.wants.table[id]);
        if let Some(search) = &mut want.search {
            search.retry_at = None;
            if want.resolving == 0 {
                search.referred.clear();
                search.failure = None;
                search.unsure = false;
            }
        }
        if want.resolving == 0 {
            want.first_cluster = Some(cluster as u32);
            self.resolve(id, cluster);
        } else if !want.is_exact() {
            self.watch_where_resolved(id);
        }
    }

    fn resolve(&mut self, id: WantId, cluster: ClusterId) {
        let want = &mut self.wants.table[id];
        want.resolving += 1;
        if !want.is_exact() && want.is_durable() {
            // A watch tells of each publisher once, so one that was lost needs a new watch.
            want.search().watched.retain(|&other| other != cluster);
            self.watch(id, cluster);
        }
        self.queue_resolution(id, cluster);
    }

    fn watch_where_resolved(&mut self, id: WantId) {
        let want = &self.wants.table[id];
        let referred = want.search.iter().flat_map(|search| search.referred.iter().copied());
        let clusters: SmallVec<[ClusterId; 4]> =
            referred.chain(want.first_cluster.map(|cluster| cluster as ClusterId)).collect();
        if want.is_durable() {
            clusters.into_iter().for_each(|cluster| self.watch(id, cluster));
        }
    }

    pub fn resolved(&mut self, id: WantId, cluster: ClusterId, outcome: &Outcome, now: Instant) {
        let Some(want) = self.wants.table.get_mut(id) else { return };
        want.resolving -= 1;
        let away =
            outcome.failure.as_ref().is_some_and(|cause| cause.kind() == ErrorKind::Unreachable);
        if !away && !outcome.unsure {
            want.known.retain(|offer| offer.cluster != cluster);
        }
        if outcome.failure.is_some() || outcome.unsure {
            let search = want.search();
            search.failure = outcome.failure.clone().or(search.failure.take());
            search.unsure |= outcome.unsure;
        }
        let fallback = want.known.iter().filter(|old| {
            old.cluster == cluster
                && outcome.offers.iter().all(|new| new.publisher != old.publisher)
        });
        let mut offers: Offers = fallback.chain(&outcome.offers).cloned().collect();
        if want.is_exact() && offers.len() > 1 {
            fastrand::shuffle(&mut offers);
            let shunned = want.search.as_ref().and_then(|search| search.shunned);
            // Another subscription may get the path already, and a second publisher would add nothing.
            let in_use = self
                .entries
                .find(&want.pattern)
                .and_then(|entry| entry.active)
                .map(|source| self.sources[source].offer.publisher);
            offers.sort_by_key(|offer| {
                (Some(offer.publisher) == in_use, Some(offer.publisher.0) != shunned)
            });
        }
        if self.uses_edges() {
            let shunned = self.wants.table[id].search.as_ref().and_then(|search| search.shunned);
            let rank = |offer: &Arc<Offered>| {
                (
                    self.by_publisher.contains_key(&offer.publisher),
                    Some(offer.publisher.0) != shunned,
                    fastrand::u32(..),
                )
            };
            offers = offers.into_iter().max_by_key(rank).into_iter().collect();
        }
        offers.iter().for_each(|offer| self.consider(id, offer, now));
        for &referred in &outcome.referrals {
            let want = &mut self.wants.table[id];
            if want.first_cluster != Some(referred as u32)
                && !want.search().referred.contains(&referred)
            {
                want.search().referred.push(referred);
                self.resolve(id, referred);
            } else if want.is_exact() {
                want.search().failure = Some(Error::new(
                    ErrorKind::Protocol,
                    "referral loop: the clusters refer it to each other",
                ));
            }
        }
        self.settle(id, now);
    }

    /// A watch has found a publisher.
    pub fn found(&mut self, id: WantId, offer: &Arc<Offered>, now: Instant) {
        self.consider(id, offer, now);
        self.settle(id, now);
    }

    fn consider(&mut self, id: WantId, offer: &Arc<Offered>, now: Instant) {
        if self.serves_an_edge && offer.routes.from_edge {
            return;
        }
        let want = &mut self.wants.table[id];
        let is_other = |other: &mut Arc<Offered>| {
            (other.publisher, other.cluster) != (offer.publisher, offer.cluster)
        };
        want.known.retain(is_other);
        want.known.push(offer.clone());
        if want.is_exact() {
            want.untried.retain(is_other);
            want.untried.push(offer.clone());
        } else {
            self.ask(id, offer, now);
        }
    }

    fn ask(&mut self, id: WantId, offer: &Arc<Offered>, now: Instant) {
        let source = self.source_for(offer, now);
        let want = &mut self.wants.table[id];
        let source = match source {
            Ok(source) => source,
            Err(cause) => return want.search().failure = Some(cause),
        };
        if let Some(at) = want.asked.iter().position(|asked| asked.source == source) {
            // Another cluster's word may have made more of its paths usable, which the answer must follow.
            if !want.established && self.sources[source].has_several_vouchers() {
                self.send_subscribe(id, at);
            }
            return;
        }
        want.asked.push(Asked { source, unanswered: 0, serving: false });
        let (at, held) = (want.asked.len() - 1, &mut self.sources[source]);
        held.want_count += 1;
        held.wants.push(id);
        if held.wants.len() > 2 * held.want_count + 64 {
            held.wants.sort_unstable();
            held.wants.dedup();
            let still_asks = |want: &Want| want.asked.iter().any(|asked| asked.source == source);
            held.wants.retain(|&other| self.wants.table.get(other).is_some_and(still_asks));
        }
        self.send_subscribe(id, at);
    }

    fn ask_again(&mut self, id: WantId) {
        (0..self.wants.table[id].asked.len()).for_each(|at| self.send_subscribe(id, at));
    }

    fn send_subscribe(&mut self, id: WantId, at: usize) {
        let want = &mut self.wants.table[id];
        let asked = &mut want.asked[at];
        if let Some(unanswered) = asked.unanswered.checked_add(1) {
            asked.unanswered = unanswered;
            self.sources[asked.source].unanswered += 1;
        }
        let (source, conflate) = (asked.source, want.lossless_handles == 0);
        let subscribe =
            Subscribe { request: id.data().as_ffi(), pattern: want.pattern.to_string(), conflate };
        self.send(source, Ask::Subscribe(subscribe));
        if self.sources[source].unanswered == 1 {
            self.regulate(source);
        }
    }

    /// Unsubscribes from the sources that `leave` picks.
    fn withdraw(&mut self, id: WantId, leave: impl Fn(&Asked) -> bool) {
        while let Some(at) = self.wants.table[id].asked.iter().position(&leave) {
            let Asked { source, unanswered, .. } = self.wants.table[id].asked.remove(at);
            self.sources[source].want_count -= 1;
            self.sources[source].unanswered -= usize::from(unanswered);
            self.send(source, Ask::Unsubscribe(self.wants.pattern(id).to_string()));
        }
    }

    pub fn answered(&mut self, source: SourceId, answer: Answer, now: Instant) {
        let id = KeyData::from_ffi(answer.request).into();
        let Some(want) = self.wants.table.get_mut(id) else { return };
        let Some(asked) =
            want.asked.iter_mut().find(|asked| asked.source == source && asked.unanswered > 0)
        else {
            return;
        };
        asked.unanswered -= 1;
        let held = &mut self.sources[source];
        held.unanswered -= 1;
        let refusal = match answer.refusal {
            None if want.slot.is_some() && !asked.serving && !held.may_publish(&want.pattern) => {
                Some(Error::new(ErrorKind::Denied, "its publisher may not publish it"))
            }
            refusal => refusal.map(Error::from),
        };
        asked.serving = refusal.is_none() && !answer.absent;
        if let Some(cause) = refusal {
            want.search().failure = Some(cause);
            self.withdraw(id, |asked| asked.source == source);
        } else if held.has_dormant && held.unanswered == 0 {
            self.review_bindings(source, now);
        }
        self.settle(id, now);
    }

    /// A source has begun to send a plain path, or has stopped because of `loss`.
    pub fn set_served(&mut self, id: WantId, source: SourceId, loss: Option<&Loss>, now: Instant) {
        let want = &mut self.wants.table[id];
        let Some(asked) = want.asked.iter_mut().find(|asked| asked.source == source) else {
            return;
        };
        asked.serving = loss.is_none();
        let is_answered = asked.unanswered == 0;
        if let Some(Loss::BrokenUpstream) = loss {
            want.search().is_cut_off_upstream = true;
        }
        match loss {
            _ if !is_answered => {}
            None => self.settle(id, now),
            Some(Loss::Broken(cause)) => {
                self.withdraw(id, |asked| asked.source == source);
                self.interrupt(id, cause, now);
            }
            // The subscription stays there, in case the path comes back.
            Some(_) => {
                self.interrupt(id, &Error::new(ErrorKind::NotFound, "it has been unpublished"), now)
            }
        }
    }

    pub fn source_lost(
        &mut self,
        id: WantId,
        (source, held): (SourceId, &Source),
        cause: &Error,
        now: Instant,
    ) {
        let Some(want) = self.wants.table.get_mut(id) else { return };
        let Some(at) = want.asked.iter().position(|asked| asked.source == source) else { return };
        let unanswered = want.asked.remove(at).unanswered > 0;
        let search = want.search();
        search.shunned = Some(held.offer.publisher.0);
        search.is_cut_off |= cause.kind() != ErrorKind::NotFound;
        if held.opened.is_some_and(|(since, ..)| since + super::watches::BACKOFF_STEP <= now) {
            search.attempts = 0;
        }
        if cause.kind() == ErrorKind::NotFound {
            want.known.retain(|offer| offer.publisher != held.offer.publisher);
        }
        if unanswered {
            want.search().failure = Some(cause.clone());
            self.settle(id, now);
        } else {
            self.interrupt(id, cause, now);
        }
    }

    /// A running stream has ended. A durable want looks again before it says that it waits.
    fn interrupt(&mut self, id: WantId, cause: &Error, now: Instant) {
        let want = &mut self.wants.table[id];
        want.established &= want.is_served();
        if want.is_durable() && !(want.is_exact() && want.is_served()) {
            self.retry_later(id, now);
        } else if !want.is_served() || !want.is_exact() && cause.kind() != ErrorKind::NotFound {
            want.search().failure = Some(cause.clone());
        }
    }

    fn settle(&mut self, id: WantId, now: Instant) {
        let (want, served) = loop {
            let want = &mut self.wants.table[id];
            if want.asked.iter().any(|asked| asked.unanswered > 0) {
                return;
            }
            let served = want.is_served();
            match want.untried.pop() {
                Some(offer) if !served => self.ask(id, &offer, now),
                Some(_) => {}
                None if want.resolving > 0 => return,
                None => break (&mut self.wants.table[id], served),
            }
        };
        if served && !std::mem::replace(&mut want.established, true) {
            self.staged.notify(Notice::Subscribed(want.pattern.clone()));
        }
        if served && want.is_exact() {
            self.conclude_served(id)
        } else {
            self.conclude_open(id, served, now)
        }
    }

    /// A plain path has its publisher, and needs no more searching.
    fn conclude_served(&mut self, id: WantId) {
        self.withdraw(id, |asked| !asked.serving);
        self.unwatch(id);
        let want = &mut self.wants.table[id];
        let Some(search) = want.search.take() else { return };
        search.promises.into_iter().for_each(|(_, promise)| promise.keep(Ok(()), &mut self.links));
        if search.attempts > 0 {
            // Remembered, so that a publisher that fails at once is not dialled in a tight loop.
            want.search().attempts = search.attempts.min(2);
        }
    }

    /// A wildcard, or a plain path without a publisher.
    fn conclude_open(&mut self, id: WantId, served: bool, now: Instant) {
        let uses_edges = self.uses_edges();
        let want = &mut self.wants.table[id];
        want.established = served;
        let pattern = want.pattern.clone();
        let durable = want.is_durable();
        // A watch tells of its first publisher, and so does an edge that holds the subscription.
        let is_held_by_edge = uses_edges && !want.asked.is_empty();
        let will_be_told = !uses_edges || is_held_by_edge;
        let search = want.search();
        search.is_cut_off &= !served && !is_held_by_edge;
        // A publisher that has merely left takes nothing from a wildcard that has others.
        search.failure.take_if(|cause| served && cause.kind() == ErrorKind::NotFound);
        let must_retry = search.failure.is_some() || !served && !will_be_told;
        if !served && search.failure.is_none() {
            let doubt =
                if is_held_by_edge { ", or the edge cannot reach its publisher" } else { "" };
            let cause = format!("nobody publishes it{doubt}");
            search.failure = Some(Error::new(ErrorKind::NotFound, cause));
        }
        let failure = search.failure.clone();
        let unsure = search.unsure;
        for (once, promise) in std::mem::take(&mut search.promises) {
            match failure.clone() {
                _ if once && unsure || !once && !served => search.promises.push((once, promise)),
                Some(cause) if once => promise.keep(Err(cause), &mut self.links),
                _ => promise.keep(Ok(()), &mut self.links),
            }
        }
        let news = std::mem::replace(&mut search.reported, failure.as_ref().map(Error::kind))
            != search.reported;
        if let Some(mut cause) = failure.clone().filter(|_| news && durable) {
            if unsure && cause.kind() == ErrorKind::NotFound {
                cause = Error::new(
                    ErrorKind::NotFound,
                    "the control plane has only just started, and has not heard of it yet",
                );
            }
            self.staged.notify(Notice::Waiting(pattern, cause));
        }
        self.watch_where_resolved(id);
        if unsure {
            self.retry_soon(id, now);
        } else if durable && (must_retry || self.watches.refused) {
            self.retry_later(id, now);
        }
    }
}
