//! Conflation: a subscriber gets only the latest value of each path, in rounds that it acknowledges.

use crate::Path;
use ahash::AHashMap;
use std::collections::VecDeque;
use tautline_protocol::stamp::Stamp;
use tautline_session::last::{Current, LastValues};
use tautline_session::paged::{IdSet, Paged};

/// Rounds of conflated values that may be on their way at once.
const ROUNDS_IN_FLIGHT: u8 = 2;

/// The conflated paths that have changed since the subscriber last got them.
#[derive(Default)]
pub(super) struct Conflation {
    dirty: IdSet,
    /// Holds each id at most once. Those that are no longer dirty are skipped.
    order: VecDeque<u32>,
    listed: IdSet,
    /// Held, but not yet told to the subscriber.
    pub unannounced: AHashMap<u32, Path>,
    /// How much of `order` belongs to the round that is being sent.
    round: usize,
    unacknowledged: u8,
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

/// A core's own copy of the values that have changed under its conflating subscribers, so that a
/// round needs no lock.
#[derive(Default)]
pub(super) struct Changed {
    /// By id: one more than its index in `values`.
    places: Paged<u32>,
    values: LastValues,
    free: Vec<u32>,
    count: u32,
}

impl Changed {
    #[inline]
    pub fn set(&mut self, id: u32, value: &[u8], stamp: Stamp) {
        let place = self.places.at(id);
        if *place == 0 {
            *place = self.free.pop().unwrap_or_else(|| {
                self.values.reset(self.count);
                self.count += 1;
                self.count
            });
        }
        self.values.set(*place - 1, value, stamp);
    }

    /// Only for an id that is dirty in some session.
    pub fn get(&self, id: u32) -> Current<'_> {
        self.values.current(self.places.get(id) - 1)
    }

    pub fn contains(&self, id: u32) -> bool {
        self.places.get(id) != 0
    }

    pub fn remove(&mut self, id: u32) {
        if self.contains(id) {
            let place = std::mem::take(self.places.at(id));
            self.values.reset(place - 1);
            self.free.push(place);
        }
    }
}
