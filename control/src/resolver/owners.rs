//! The publishers of each name, as a number that fits beside the name.
//!
//! Names with the same few owners share one list, which is copied for each change. A name with a
//! crowd of owners has a set of its own, which is changed in place.

use super::store::Slot;
use std::collections::BTreeSet;
use tautline_protocol::sets::{SetId, Sets};

/// The most owners in a shared list.
const MAX_SHARED: usize = 256;
/// Set in the number of a crowd, whose other bits are its index.
const CROWD: u32 = 1 << 31;
/// The number of a name without owners.
pub(super) const NOBODY: u32 = SetId::EMPTY.0;

#[derive(Default)]
pub(super) struct Owners {
    shared: Sets<Slot>,
    crowds: Vec<BTreeSet<Slot>>,
    free_crowds: Vec<usize>,
}

fn crowd_index(owners: u32) -> Option<usize> {
    (owners & CROWD != 0).then_some((owners & !CROWD) as usize)
}

impl Owners {
    pub fn members(&self, owners: u32) -> impl Iterator<Item = Slot> {
        let crowd = crowd_index(owners).map(|index| &self.crowds[index]);
        let shared = if crowd.is_some() { &[] } else { self.shared.members(SetId(owners)) };
        shared.iter().chain(crowd.into_iter().flatten()).copied()
    }

    pub fn count(&self, owners: u32) -> usize {
        match crowd_index(owners) {
            Some(index) => self.crowds[index].len(),
            None => self.shared.members(SetId(owners)).len(),
        }
    }

    /// The work of one change, in owners copied.
    pub fn cost_of_change(&self, owners: u32) -> usize {
        self.count(owners).min(MAX_SHARED)
    }

    pub fn contains(&self, owners: u32, slot: Slot) -> bool {
        match crowd_index(owners) {
            Some(index) => self.crowds[index].contains(&slot),
            None => self.shared.contains(SetId(owners), slot),
        }
    }

    /// Trades a name's number for the one with or without `slot`.
    #[must_use]
    pub fn toggle(&mut self, owners: u32, slot: Slot, present: bool) -> u32 {
        let index = match crowd_index(owners) {
            Some(index) => index,
            None if present && self.count(owners) >= MAX_SHARED => self.gather(SetId(owners)),
            None => return self.shared.toggle(SetId(owners), slot, present).0,
        };
        if present {
            self.crowds[index].insert(slot);
        } else {
            self.crowds[index].remove(&slot);
        }
        self.number_of_crowd(index)
    }

    /// Trades a name's number for that of the owners that `keep` does.
    #[must_use]
    pub fn retain(&mut self, owners: u32, keep: impl Fn(&Slot) -> bool) -> u32 {
        let Some(index) = crowd_index(owners) else {
            return self.shared.retain(SetId(owners), keep).0;
        };
        self.crowds[index].retain(keep);
        self.number_of_crowd(index)
    }

    /// Turns a reference to a shared list into a crowd.
    fn gather(&mut self, list: SetId) -> usize {
        let index = self.free_crowds.pop().unwrap_or_else(|| {
            self.crowds.push(BTreeSet::new());
            self.crowds.len() - 1
        });
        self.crowds[index].extend(self.shared.members(list));
        self.shared.release(list);
        index
    }

    /// An empty crowd is freed.
    fn number_of_crowd(&mut self, index: usize) -> u32 {
        if self.crowds[index].is_empty() {
            self.free_crowds.push(index);
            return NOBODY;
        }
        CROWD | index as u32
    }
}
