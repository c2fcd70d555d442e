//! The paths that publishers have announced, each in a slot with its last value.

use super::queue::{NOTICE, Queue};
use super::source::SourceId;
use crate::last::LastValues;
use crate::{Error, ErrorKind, Path, Pattern, Result, Value, ValueRef};
use ahash::AHashMap;
use smallvec::SmallVec;
use tautline_protocol::value;

pub(super) struct Entry {
    pub path: Path,
    /// The sources that send this path, each with its id there.
    pub holders: SmallVec<[(SourceId, u32); 1]>,
    /// The one whose updates are delivered. The others stand by.
    pub active: Option<SourceId>,
}

#[derive(Default)]
pub(super) struct Entries {
    pub last: LastValues,
    pub free: Vec<u32>,
    slots: Vec<Option<Entry>>,
    by_path: AHashMap<Path, u32>,
}

impl Entries {
    pub fn at(&mut self, slot: u32) -> &mut Entry {
        self.slots[slot as usize].as_mut().expect("a slot is in use while a source maps to it")
    }

    pub fn active_source(&self, path: &str) -> Option<SourceId> {
        self.slots[*self.by_path.get(path)? as usize].as_ref()?.active
    }

    pub fn slot_for(&mut self, path: &Path, limit: usize, queue: &mut Queue) -> Result<u32> {
        let (count, limit) = (self.by_path.len(), limit.min(NOTICE as usize / 2));
        let place = match self.by_path.entry(path.clone()) {
            std::collections::hash_map::Entry::Occupied(known) => return Ok(*known.get()),
            std::collections::hash_map::Entry::Vacant(place) => place,
        };
        if count >= limit || self.free.is_empty() && self.slots.len() >= NOTICE as usize {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("it has more paths than subscriber.max_paths, {limit}"),
            ));
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[slot as usize] =
            Some(Entry { path: path.clone(), holders: SmallVec::new(), active: None });
        self.last.reset(slot);
        if !queue.unread {
            queue.chunk.bound.push((slot, path.clone()));
        }
        Ok(*place.insert(slot))
    }

    /// The slot is used again only when no event in the application's hands can name it.
    pub fn release(&mut self, slot: u32, queue: &mut Queue) {
        self.slots[slot as usize].take().inspect(|entry| _ = self.by_path.remove(&entry.path));
        if queue.unread { self.free.push(slot) } else { queue.chunk.released.push(slot) }
    }

    pub fn value(&self, path: &str) -> Option<Value> {
        self.value_at(*self.by_path.get(path)?)
    }

    fn value_at(&self, slot: u32) -> Option<Value> {
        value::decode(self.last.get(slot)).ok().map(ValueRef::to_value)
    }

    pub fn values(&self, pattern: &Pattern) -> Vec<(Path, Value)> {
        if let Some(path) = pattern.as_path() {
            return self.value(&path).map(|value| (path, value)).into_iter().collect();
        }
        let matches = self.by_path.iter().filter(|(path, _)| pattern.matches(path));
        matches.filter_map(|(path, &slot)| Some((path.clone(), self.value_at(slot)?))).collect()
    }
}
