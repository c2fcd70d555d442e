//! What waits for the application. It is handed over whole, by swapping two chunks.

use crate::route::{LinkId, Links};
use crate::{Error, Path, Pattern};
use std::task::Waker;

/// The memory that an emptied chunk keeps, beyond twice what it last held.
const KEPT_BYTES: usize = 4 << 20;

pub(super) enum Notice {
    Subscribed(Pattern),
    Waiting(Pattern, Error),
    Gap(Path, Error),
    Unpublished(Path),
}

/// One event: twelve bytes, then a slot. The twelve start with an encoded value if it fits, and
/// else with one of these marks and an offset into [`Chunk::bytes`] or [`Chunk::notices`].
#[derive(Clone, Copy, Default)]
pub(super) struct Record(pub [u8; 16]);

impl Record {
    pub const SPILLED: u8 = 0xfe;
    pub const NOTICE: u8 = 0xff;
    const VALUE_BYTES: usize = 12;

    #[inline(always)]
    pub fn set(&mut self, bytes: &[u8; 16], slot: u32) {
        self.0 = *bytes;
        self.0[Self::VALUE_BYTES..].copy_from_slice(&slot.to_le_bytes());
    }

    #[inline(always)]
    pub fn slot(&self) -> usize {
        (u128::from_le_bytes(self.0) >> (8 * Self::VALUE_BYTES)) as usize
    }

    #[inline]
    pub fn offset(&self) -> usize {
        (u128::from_le_bytes(self.0) >> 8) as u64 as usize
    }

    fn pointing(mark: u8, offset: usize) -> [u8; 16] {
        ((offset as u128) << 8 | u128::from(mark)).to_le_bytes()
    }
}

#[derive(Default)]
pub(super) struct Chunk {
    /// The first `count` are in use. The rest stay initialised, so that a loop can fill them directly.
    records: Vec<Record>,
    pub count: usize,
    /// The values that do not fit into a record, already checked.
    pub bytes: Vec<u8>,
    pub notices: Vec<Notice>,
    /// The paths of the notices, which nothing else may hold any more.
    notice_bytes: usize,
    /// The paths that slots stand for from this chunk on.
    pub bound: Vec<(u32, Path)>,
    /// Slots that are free once the application is done with this chunk.
    pub released: Vec<u32>,
    /// Conflated rounds to acknowledge then.
    pub marks: Vec<LinkId>,
}

impl Chunk {
    /// About the memory that it holds.
    pub fn weight(&self) -> usize {
        16 * self.count
            + self.bytes.len()
            + self.notice_bytes
            + 64 * (self.notices.len() + self.bound.len() + self.marks.len())
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn records(&self) -> &[Record] {
        &self.records[..self.count]
    }

    /// Some records to fill. The caller adds to `count`.
    #[inline]
    pub fn spare(&mut self) -> &mut [Record] {
        if self.count == self.records.len() {
            self.records.resize(self.count + (self.count / 4).clamp(16, 4096), Record::default());
        }
        &mut self.records[self.count..]
    }

    fn push(&mut self, bytes: &[u8; 16], slot: u32) {
        self.spare()[0].set(bytes, slot);
        self.count += 1;
    }

    pub fn push_value(&mut self, slot: u32, value: &[u8]) {
        let mut bytes = Record::pointing(Record::SPILLED, self.bytes.len());
        match value.len() {
            ..=Record::VALUE_BYTES => bytes[..value.len()].copy_from_slice(value),
            _ => self.bytes.extend_from_slice(value),
        }
        self.push(&bytes, slot);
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
        if self.records.len()
            > 2 * std::mem::take(&mut self.count) + KEPT_BYTES / size_of::<Record>()
        {
            self.records = Vec::new();
        }
        clear(&mut self.notices);
        self.notice_bytes = 0;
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
        tautline_identity::metrics::GAPS.add(matches!(notice, Notice::Gap(..)).into());
        if !self.unread {
            self.chunk.push(&Record::pointing(Record::NOTICE, self.chunk.notices.len()), 0);
            if let Notice::Gap(path, _) | Notice::Unpublished(path) = &notice {
                self.chunk.notice_bytes += path.len();
            }
            self.chunk.notices.push(notice);
            links.wake(self.reader.take());
        }
    }
}
