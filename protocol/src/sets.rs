//! Interned sets, so that a million paths with the same publishers or subscribers share one list.

use ahash::AHashMap;
use std::{hash::Hash, sync::Arc};

/// One counted reference to a set in a [`Sets`]. Equal sets have equal ids.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Default)]
pub struct SetId(pub u32);

impl SetId {
    pub const EMPTY: Self = Self(0);
}

pub struct Sets<T> {
    /// Sorted members and the count of references, by id.
    sets: Vec<(Arc<[T]>, usize)>,
    ids: AHashMap<Arc<[T]>, SetId>,
    free: Vec<SetId>,
    /// The latest change and its result. Changes come in long runs of the same one.
    memo: Option<((SetId, T, bool), SetId)>,
}

impl<T> Default for Sets<T> {
    fn default() -> Self {
        Self { sets: vec![(Arc::default(), 0)], ids: AHashMap::new(), free: Vec::new(), memo: None }
    }
}

impl<T: Copy + Ord + Hash> Sets<T> {
    #[inline]
    pub fn members(&self, set: SetId) -> &[T] {
        &self.sets[set.0 as usize].0
    }

    pub fn contains(&self, set: SetId, member: T) -> bool {
        self.members(set).binary_search(&member).is_ok()
    }

    /// Trades a reference to `set` for one to the same set with or without `member`.
    #[must_use]
    pub fn toggle(&mut self, set: SetId, member: T, present: bool) -> SetId {
        let change = (set, member, present);
        let result = match self.memo {
            Some((latest, result)) if latest == change => result,
            _ => {
                let mut members = self.members(set).to_vec();
                match (members.binary_search(&member), present) {
                    (Err(at), true) => members.insert(at, member),
                    (Ok(at), false) => drop(members.remove(at)),
                    _ => return set,
                }
                self.intern(&members)
            }
        };
        self.memo = Some((change, result));
        self.trade(set, result)
    }

    /// Trades a reference to `set` for one to the set of those members that `keep` does.
    #[must_use]
    pub fn retain(&mut self, set: SetId, keep: impl Fn(&T) -> bool) -> SetId {
        let members: Vec<T> = self.members(set).iter().copied().filter(keep).collect();
        let result = self.intern(&members);
        self.trade(set, result)
    }

    fn trade(&mut self, set: SetId, result: SetId) -> SetId {
        if result != SetId::EMPTY {
            self.sets[result.0 as usize].1 += 1;
        }
        self.release(set);
        result
    }

    /// Gives up a reference.
    pub fn release(&mut self, set: SetId) {
        if set == SetId::EMPTY {
            return;
        }
        let (members, references) = &mut self.sets[set.0 as usize];
        *references -= 1;
        if *references == 0 {
            self.ids.remove(&std::mem::take(members));
            self.free.push(set);
            self.memo = None;
        }
    }

    fn intern(&mut self, members: &[T]) -> SetId {
        if members.is_empty() {
            return SetId::EMPTY;
        }
        if let Some(&id) = self.ids.get(members) {
            return id;
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.sets.push((Arc::default(), 0));
            SetId(self.sets.len() as u32 - 1)
        });
        let members: Arc<[T]> = members.into();
        self.ids.insert(members.clone(), id);
        self.sets[id.0 as usize].0 = members;
        id
    }
}
