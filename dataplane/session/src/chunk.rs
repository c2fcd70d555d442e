//! Events as they wait for an application: the bytes that arrived, and 16 bytes that point into them for each.

use std::sync::Arc;
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value::{self, NO_SHAPES, Shapes, ValueRef};

/// The events that even an empty chunk makes room for.
const LEAST_ROOM: usize = 64;

/// One event.
#[derive(Clone, Copy, Default)]
pub struct Event {
    /// Stands for the path of an update, or is [`Event::NOTICE`].
    pub slot: u32,
    /// Where the value starts in the chunk's bytes. For a notice, it is its number.
    pub(crate) at: u32,
    pub(crate) mark: Mark,
}

/// An event's stamp, in one word: which of the chunk's stamps has its time and its incarnation, and
/// above that the low half of its own offset, which is no less than that stamp's.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mark(u64);

impl Mark {
    #[inline(always)]
    pub fn new(stamp_index: usize, offset: u64) -> Self {
        Self(offset << 32 | u64::from(stamp_index as u32))
    }

    /// The mark this many positions later.
    #[inline(always)]
    pub fn after(self, count: u32) -> Self {
        Self(self.0.wrapping_add(u64::from(count) << 32))
    }

    #[inline(always)]
    fn stamp(self, stamps: &[Stamp]) -> Stamp {
        let base = stamps[self.0 as u32 as usize];
        let offset = (self.0 >> 32) as u32;
        base.after(offset.wrapping_sub(base.offset as u32).into())
    }
}

impl Event {
    const NOTICE: u32 = u32::MAX;

    /// The number of the notice, unless it is an update.
    #[inline(always)]
    pub fn notice(&self) -> Option<usize> {
        (self.slot == Self::NOTICE).then_some(self.at as usize)
    }
}

/// Its updates all come from one session. Only a [decoder](crate::decoder) adds them, so each
/// points at a value that has been checked against the chunk's shapes.
#[derive(Default)]
pub struct Chunk {
    /// The first `count` are in use. The rest stay initialised, so that a loop can fill them directly.
    pub(crate) events: Vec<Event>,
    pub(crate) count: usize,
    pub(crate) bytes: Vec<u8>,
    pub(crate) stamps: Vec<Stamp>,
    pub(crate) shapes: Option<Arc<Shapes>>,
}

impl Chunk {
    #[inline(always)]
    pub fn events(&self) -> &[Event] {
        &self.events[..self.count]
    }

    /// About the memory that its events take.
    #[inline]
    pub fn weight(&self) -> usize {
        self.bytes.len().max(size_of::<Event>() * self.count)
    }

    #[inline]
    pub fn plaintext_capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// The memory that it keeps when it is cleared.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
            + size_of::<Event>() * self.events.capacity()
            + size_of::<Stamp>() * self.stamps.capacity()
    }

    /// The encoded value of an update.
    #[inline(always)]
    pub fn value(&self, update: &Event) -> &[u8] {
        let rest = &self.bytes[update.at as usize..];
        &rest[..value::checked_length(rest)]
    }

    /// # Safety
    /// `update` is one of its own events, and no notice.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub unsafe fn decode(&self, update: &Event) -> ValueRef<'_> {
        // SAFETY: each update points at a value in `bytes` that was checked against these shapes.
        unsafe {
            let value = self.bytes.get_unchecked(update.at as usize..);
            value::decode_checked(value, || self.shapes())
        }
    }

    #[inline(always)]
    pub fn shapes(&self) -> &Shapes {
        self.shapes.as_deref().unwrap_or(&NO_SHAPES)
    }

    /// `update` is one of its own events, and no notice.
    #[inline]
    pub fn stamp(&self, update: &Event) -> Stamp {
        update.mark.stamp(&self.stamps)
    }

    pub fn push_notice(&mut self, number: usize) {
        self.push(Event { slot: Event::NOTICE, at: number as u32, ..Event::default() });
    }

    /// Makes room for up to `wanted` more events, and says for how many. That is at least one, and
    /// takes no more memory than those that it has would justify.
    #[inline]
    pub(crate) fn make_room(&mut self, wanted: usize) -> usize {
        let needed = self.count + wanted.clamp(1, LEAST_ROOM + self.count);
        if self.events.len() < needed {
            self.grow(needed);
        }
        self.events.len() - self.count
    }

    #[cold]
    fn grow(&mut self, needed: usize) {
        self.events.resize(needed + (self.count / 4).clamp(4, 4096), Event::default());
    }

    #[inline]
    pub(crate) fn push(&mut self, event: Event) {
        self.make_room(1);
        self.events[self.count] = event;
        self.count += 1;
    }

    #[inline]
    pub fn clear(&mut self) {
        self.count = 0;
        self.bytes.clear();
        self.stamps.clear();
    }
}
