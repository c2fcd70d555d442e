//! What waits for the application. It is handed over whole, by swapping two chunks.

use crate::route::{LinkId, Links};
use crate::{Error, Path, Pattern};
use std::task::Waker;

pub(super) const SLOT_BITS: u32 = 26;
/// The slot number that marks a notice.
pub(super) const NOTICE: u32 = (1 << SLOT_BITS) - 1;
/// The memory that an emptied chunk keeps, beyond twice what it last held.
const KEPT_BYTES: usize = 4 << 20;

pub(super) enum Notice {
    Subscribed(Pattern),
    Waiting(Pattern, Error),
    Gap(Path, Error),
    Unpublished(Path),
}

/// A slot, under the offset of its value in [`Chunk::bytes`] or the index of its notice.
#[derive(Clone, Copy)]
pub(super) struct Packed(u64);

impl Packed {
    #[inline]
    pub fn new(slot: u32, offset: usize) -> Self {
        Self((offset as u64) << SLOT_BITS | u64::from(slot))
    }

    #[inline]
    pub fn unpack(self) -> (u32, usize) {
        (self.0 as u32 & NOTICE, (self.0 >> SLOT_BITS) as usize)
    }
}

#[derive(Default)]
pub(super) struct Chunk {
    /// Updates as they arrived, already checked.
    pub bytes: Vec<u8>,
    pub events: Vec<Packed>,
    pub notices: Vec<Notice>,
    /// The paths that slots stand for from this chunk on.
    pub bound: Vec<(u32, Path)>,
    /// Slots that are free once the application is done with this chunk.
    pub released: Vec<u32>,
    /// Conflated rounds to acknowledge then.
    pub marks: Vec<LinkId>,
}

impl Chunk {
    /// The bytes that it holds, leaving out the index of its updates.
    pub fn weight(&self) -> usize {
        self.bytes.len() + 64 * (self.notices.len() + self.bound.len() + self.marks.len())
    }

    /// Frees the slots that came and went without an event, as a standby publisher's do.
    pub fn shed(&mut self, free: &mut Vec<u32>) {
        self.released.sort_unstable();
        self.bound.retain(|(slot, _)| self.released.binary_search(slot).is_err());
        free.append(&mut self.released);
    }

    /// Drops the events.
    pub fn clear(&mut self) {
        fn clear<T>(items: &mut Vec<T>) {
            let keep = 2 * items.len() + KEPT_BYTES / size_of::<T>();
            items.clear();
            if items.capacity() > keep {
                *items = Vec::new();
            }
        }
        clear(&mut self.bytes);
        clear(&mut self.events);
        clear(&mut self.notices);
        clear(&mut self.bound);
    }
}

#[derive(Default)]
pub(super) struct Queue {
    pub chunk: Chunk,
    pub reader: Option<Waker>,
    /// The application has dropped its end, and wants only last values.
    pub unread: bool,
}

impl Queue {
    pub fn notify(&mut self, notice: Notice, links: &mut Links) {
        if !self.unread {
            self.chunk.events.push(Packed::new(NOTICE, self.chunk.notices.len()));
            self.chunk.notices.push(notice);
            links.wake(self.reader.take());
        }
    }
}
