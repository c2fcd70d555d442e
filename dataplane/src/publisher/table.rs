//! The published paths: for each id its name, its last update and who gets it.

use crate::last::LastValues;
use crate::paged::IdSet;
use crate::route::LinkId;
use crate::{Error, ErrorKind, Path, Result};
use tautline_protocol::leb128;
use tautline_protocol::limits::PUBLISHER_PATHS;
use tautline_protocol::path_map::PathMap;
use tautline_protocol::sets::{SetId, Sets};

/// An id, and which of the paths that have had it. A batch may outlive a path.
#[derive(Clone, Copy)]
pub(super) struct Key {
    pub id: u32,
    /// Even. In a batch the odd number above it marks an update-if-changed.
    pub generation: u32,
}

impl Key {
    pub fn conditional(self) -> Self {
        Self { generation: self.generation | 1, ..self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Member {
    pub link: LinkId,
    pub conflate: bool,
}

/// What a flush reads for each update.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Slot {
    pub generation: u32,
    pub audience: SetId,
}

#[derive(Default)]
pub(super) struct Table {
    pub ids: PathMap,
    pub slots: Vec<Slot>,
    /// Whole updates, id included, ready to send.
    pub last: LastValues,
    pub audiences: Sets<Member>,
    paths: Vec<Option<Path>>,
    writable: IdSet,
    free: Vec<u32>,
    scratch: Vec<u8>,
}

impl Table {
    pub fn insert(&mut self, path: &Path, value: &[u8]) -> Result<Key> {
        // Id 0 introduces a message.
        let id = self.free.last().copied().unwrap_or(self.slots.len().max(1) as u32);
        if id >= PUBLISHER_PATHS {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("a publisher holds fewer than {PUBLISHER_PATHS} paths"),
            ));
        }
        let mut taken = false;
        self.ids.update(path, |held| held.inspect(|_| taken = true).or(Some(id)));
        if taken {
            return Err(Error::new(
                ErrorKind::AlreadyPublished,
                format!("{path} is already published here"),
            ));
        }
        if self.free.pop().is_none() {
            self.slots.resize(id as usize + 1, Slot::default());
            self.paths.resize(id as usize + 1, None);
        }
        self.paths[id as usize] = Some(path.clone());
        self.last.reset(id);
        leb128::put(&mut self.scratch, id);
        self.scratch.extend_from_slice(value);
        self.last.set(id, &self.scratch);
        self.scratch.clear();
        self.scratch.shrink_to(4096);
        Ok(Key { id, generation: self.slots[id as usize].generation })
    }

    /// Frees an id that nobody gets any more.
    pub fn remove(&mut self, id: u32) {
        let slot = &mut self.slots[id as usize];
        debug_assert_eq!(slot.audience, SetId::EMPTY);
        slot.generation = slot.generation.wrapping_add(2);
        self.paths[id as usize].take().inspect(|path| self.ids.update(path, |_| None));
        self.last.reset(id);
        self.writable.remove(id);
        self.free.push(id);
    }

    pub fn path(&self, id: u32) -> &Path {
        self.paths[id as usize].as_ref().expect("only ids in use are looked up")
    }

    pub fn audience(&self, id: u32) -> &[Member] {
        self.audiences.members(self.slots[id as usize].audience)
    }

    /// Whether `link` gets the id, and if so whether conflated.
    pub fn membership(&self, id: u32, link: LinkId) -> Option<bool> {
        let audience = self.audience(id);
        audience
            .binary_search_by_key(&link, |member| member.link)
            .ok()
            .map(|at| audience[at].conflate)
    }

    pub fn set_membership(&mut self, id: u32, member: Member, present: bool) {
        let slot = &mut self.slots[id as usize];
        slot.audience = self.audiences.toggle(slot.audience, member, present);
    }

    /// Takes everyone off an id at once.
    pub fn dismiss(&mut self, id: u32) {
        self.audiences.release(std::mem::take(&mut self.slots[id as usize].audience));
    }

    pub fn set_writable(&mut self, id: u32, on: bool) {
        _ = if on { self.writable.insert(id) } else { self.writable.remove(id) };
    }

    pub fn is_writable(&self, id: u32) -> bool {
        self.writable.contains(id)
    }
}
