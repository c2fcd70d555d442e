//! The paths that are subscribed to by name or announced, each in a slot.

mod floors;

use super::queue::Staged;
use super::source::SourceId;
use super::wants::WantId;
use crate::{Error, ErrorKind, Path, Pattern, Result};
use floors::Floors;
use hashbrown::{HashTable, hash_table};
use smallvec::SmallVec;
use std::time::Instant;
use tautline_protocol::stamp::Stamp;

const MAX_SLOTS: u32 = 1 << 28;

pub(super) struct Entry {
    pub path: Path,
    /// The subscription to exactly this path.
    pub want: Option<WantId>,
    /// The sources that send this path, each with its id there.
    pub holders: SmallVec<[(SourceId, u32); 1]>,
    /// The one whose updates are delivered. The others stand by.
    pub active: Option<SourceId>,
    /// The application's end of the queue has been told the path.
    pub bound: bool,
}

#[derive(Default)]
pub(super) struct Entries {
    pub free: Vec<u32>,
    /// They outlast the slots of their paths.
    pub floors: Floors,
    slots: Vec<Option<Entry>>,
    /// Each slot with the hash of its path, so that growing the table need not visit the paths.
    by_path: HashTable<(u32, u32)>,
    hasher: ahash::RandomState,
    path_bytes: usize,
    limit: usize,
}

fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Entries {
    pub fn new(limit: usize) -> Self {
        Self { limit: limit.min(MAX_SLOTS as usize / 2), ..Self::default() }
    }

    /// The number of entries does not bound them.
    pub fn path_bytes(&self) -> usize {
        self.path_bytes
    }

    pub fn at(&mut self, slot: u32) -> &mut Entry {
        self.slots[slot as usize]
            .as_mut()
            .expect("a slot is in use while a source or a want has it")
    }

    /// Has no value of a slot's path delivered that comes before `stamp`.
    pub fn set_floor(&mut self, slot: u32, stamp: Stamp, source: SourceId, now: Instant) {
        if stamp.is_present() && self.floors.len() < self.limit {
            let path = self.at(slot).path.clone();
            self.floors.set(path, stamp, source, now);
        }
    }

    pub fn find(&self, path: &str) -> Option<&Entry> {
        let hash = self.hasher.hash_one(path) as u32;
        let &(slot, _) = self
            .by_path
            .find(spread(hash), |&candidate| is_for(&self.slots, candidate, path, hash))?;
        self.slots[slot as usize].as_ref()
    }

    pub fn slot_for(&mut self, path: Path) -> Result<u32> {
        let (count, hash) = (self.by_path.len(), self.hasher.hash_one(path.as_str()) as u32);
        let place = match self.by_path.entry(
            spread(hash),
            |&candidate| is_for(&self.slots, candidate, &path, hash),
            |&(_, hash)| spread(hash),
        ) {
            hash_table::Entry::Occupied(known) => return Ok(known.get().0),
            hash_table::Entry::Vacant(place) => place,
        };
        if count >= self.limit || self.free.is_empty() && self.slots.len() >= MAX_SLOTS as usize {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("there are more paths than subscriber.max_paths, {}", self.limit),
            ));
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.path_bytes += path.len();
        self.slots[slot as usize] =
            Some(Entry { path, want: None, holders: SmallVec::new(), active: None, bound: false });
        place.insert((slot, hash));
        Ok(slot)
    }

    /// Frees a slot that nothing holds. It is used again only when no event in the application's
    /// hands can name it.
    pub fn release_if_unused(&mut self, slot: u32, staged: &mut Staged) {
        let Some(entry) = self.slots[slot as usize]
            .take_if(|entry| entry.want.is_none() && entry.holders.is_empty())
        else {
            return;
        };
        self.path_bytes -= entry.path.len();
        let hash = self.hasher.hash_one(entry.path.as_str()) as u32;
        let _ = self
            .by_path
            .find_entry(spread(hash), |&(other, _)| other == slot)
            .map(hash_table::OccupiedEntry::remove);
        if entry.bound && !staged.is_unread() {
            staged.delivery.released.push(slot)
        } else {
            self.free.push(slot)
        }
    }

    /// `slot` is that of a pattern without wildcards.
    pub fn matching(&self, pattern: &Pattern, slot: Option<u32>) -> impl Iterator<Item = &Entry> {
        let slots = slot.map_or(&self.slots[..], |slot| &self.slots[slot as usize..][..1]);
        slots.iter().flatten().filter(|entry| pattern.matches(&entry.path))
    }
}

impl Entry {
    /// The id that it has at a source.
    pub fn id_at(&self, source: SourceId) -> Option<u32> {
        self.holders.iter().find(|&&(holder, _)| holder == source).map(|&(_, id)| id)
    }
}

fn is_for(slots: &[Option<Entry>], (slot, its_hash): (u32, u32), path: &str, hash: u32) -> bool {
    its_hash == hash && slots[slot as usize].as_ref().is_some_and(|entry| *entry.path == *path)
}
