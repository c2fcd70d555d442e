//! One piece of the log: bytes in wire format, and an entry for each item in them.
//!
//! A writer reserves its place with one compare-and-swap, fills it, and then commits it by storing
//! its end under its first entry. Readers go from commit to commit, so they see appends whole and in
//! order. What is committed never changes while anyone else holds the segment.

#![allow(unsafe_code)]

use super::Entry;
use crate::sync::{Accesses, AtomicArc, AtomicU64, sequential, zeros};
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use tautline_protocol::copy::PIECE_BYTES;

/// Set in [`Segment::reserved`] once no more may be appended.
const SEALED: u64 = 1 << 63;

/// A place in a segment, or the size of an append.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Extent {
    pub entries: usize,
    pub bytes: usize,
}

impl Extent {
    #[inline(always)]
    fn pack(self) -> u64 {
        (self.entries as u64) << 32 | self.bytes as u64
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        Self { entries: ((word & !SEALED) >> 32) as usize, bytes: word as u32 as usize }
    }

    #[inline(always)]
    pub fn fits_in(self, room: Self) -> bool {
        self.entries <= room.entries && self.bytes <= room.bytes
    }
}

/// How an attempt to append has ended.
pub(super) enum Attempt {
    /// With the log's offset after it.
    Appended(u64),
    Full,
    Outdated,
}

/// Each writer changes it, so it has a cache line that readers seldom need.
#[repr(align(64))]
struct Reserved(AtomicU64);

pub struct Segment {
    /// The log's offset of the first byte.
    pub(super) start: u64,
    pub(super) next: AtomicArc<Segment>,
    /// For each entry that opens a committed append, where that ends. Otherwise zero.
    commits: Box<[AtomicU64]>,
    entries: Box<[UnsafeCell<MaybeUninit<Entry>>]>,
    bytes: Box<[UnsafeCell<MaybeUninit<u8>>]>,
    accesses: Accesses,
    reserved: Reserved,
}

// SAFETY: a cell is written only by the one writer that has reserved it, and read only after that
// writer's commit has been acquired.
unsafe impl Sync for Segment {}

fn cells<T>(count: usize) -> Box<[UnsafeCell<MaybeUninit<T>>]> {
    // SAFETY: a cell of `MaybeUninit` needs no initialising.
    unsafe { Box::new_uninit_slice(count).assume_init() }
}

impl Segment {
    pub(super) fn new(start: u64, capacity: Extent) -> Self {
        assert!(capacity.entries < 1 << 31 && capacity.bytes <= u32::MAX as usize);
        Self {
            start,
            next: AtomicArc::new(None),
            commits: zeros(capacity.entries),
            entries: cells(capacity.entries),
            bytes: cells(capacity.bytes),
            accesses: Accesses::new(capacity.entries),
            reserved: Reserved(AtomicU64::new(0)),
        }
    }

    /// Makes it empty, to be used again.
    pub(super) fn reset(&mut self, start: u64) {
        let mut entry = 0;
        while let Some(commit) = self.commits.get(entry) {
            let end = commit.load(Relaxed);
            if end == 0 {
                break;
            }
            commit.store(0, Relaxed);
            entry = Extent::unpack(end).entries;
        }
        self.start = start;
        self.next = AtomicArc::new(None);
        self.accesses = Accesses::new(self.entries.len());
        self.reserved.0.store(0, Relaxed);
    }

    #[inline(always)]
    pub(super) fn capacity(&self) -> Extent {
        Extent { entries: self.entries.len(), bytes: self.bytes.len() }
    }

    /// Appends, if `is_current` holds at a moment when nothing else comes in between.
    #[inline(always)]
    pub(super) fn append(
        &self,
        entries: &[Entry],
        bytes: &[u8],
        is_current: impl Fn() -> bool,
    ) -> Attempt {
        assert!(!entries.is_empty());
        let mut word = self.reserved.0.load(Acquire);
        let (start, end) = loop {
            let start = Extent::unpack(word);
            let end =
                Extent { entries: start.entries + entries.len(), bytes: start.bytes + bytes.len() };
            if !is_current() {
                return Attempt::Outdated;
            }
            if word & SEALED != 0 || !end.fits_in(self.capacity()) {
                return Attempt::Full;
            }
            match self.reserved.0.compare_exchange(word, end.pack(), SeqCst, Acquire) {
                Ok(_) => break (start, end),
                Err(newer) => word = newer,
            }
        };
        sequential();
        self.accesses.write(start.entries..end.entries);
        // SAFETY: both ranges lie inside their arrays, and the swap has given them to this call alone.
        unsafe {
            let to = UnsafeCell::raw_get(self.entries.as_ptr().add(start.entries));
            copy(entries.as_ptr().cast(), to.cast(), size_of_val(entries));
            let to = UnsafeCell::raw_get(self.bytes.as_ptr().add(start.bytes));
            copy(bytes.as_ptr(), to.cast(), bytes.len());
        }
        self.commits[start.entries].store(end.pack(), Release);
        Attempt::Appended(self.start + end.bytes as u64)
    }

    /// Ends appending, and gives the log's offset after it.
    pub(super) fn seal(&self) -> u64 {
        let word = self.reserved.0.fetch_or(SEALED, SeqCst);
        self.start + Extent::unpack(word).bytes as u64
    }

    /// How much has been reserved, and whether that is final.
    #[inline]
    pub(super) fn reserved(&self) -> (Extent, bool) {
        let word = self.reserved.0.load(SeqCst);
        (Extent::unpack(word), word & SEALED != 0)
    }
}

/// A single update is too short to be worth a call, and a batch is [quicker in pieces](tautline_protocol::copy).
///
/// # Safety
/// As for [`std::ptr::copy_nonoverlapping`].
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, length: usize) {
    // SAFETY: with at least 16 bytes, the first 16 and the last 16 lie inside both ranges.
    // So does each piece.
    unsafe {
        if (16..=32).contains(&length) {
            from.copy_to_nonoverlapping(to, 16);
            from.add(length - 16).copy_to_nonoverlapping(to.add(length - 16), 16);
        } else {
            for at in (0..length).step_by(PIECE_BYTES) {
                from.add(at).copy_to_nonoverlapping(to.add(at), PIECE_BYTES.min(length - at));
            }
        }
    }
}

/// A place in a segment, before which everything is committed.
#[derive(Clone)]
pub(super) struct Cursor {
    segment: Arc<Segment>,
    at: Extent,
}

impl Cursor {
    pub fn new(segment: Arc<Segment>) -> Self {
        Self { segment, at: Extent::default() }
    }

    #[inline(always)]
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    #[inline(always)]
    pub fn at(&self) -> Extent {
        self.at
    }

    #[inline(always)]
    pub fn offset(&self) -> u64 {
        self.segment.start + self.at.bytes as u64
    }

    #[inline(always)]
    fn commit_at(&self, entry: usize) -> Option<Extent> {
        let end = self.segment.commits.get(entry)?.load(Acquire);
        (end != 0).then(|| Extent::unpack(end))
    }

    #[inline(always)]
    pub fn has_more(&self) -> bool {
        self.commit_at(self.at.entries).is_some()
    }

    /// Moves over the next append, and says whether there was one.
    #[inline(always)]
    pub fn pass_append(&mut self) -> bool {
        let Some(end) = self.commit_at(self.at.entries) else { return false };
        self.at = end;
        true
    }

    /// Moves over the committed appends that start before the offset `until`.
    #[inline(always)]
    pub fn advance(&mut self, until: u64) -> Span<'_> {
        let start = self.at;
        let mut appends = 0;
        while self.offset() < until
            && let Some(end) = self.commit_at(self.at.entries)
        {
            self.at = end;
            appends += 1;
        }
        self.segment.accesses.read(start.entries..self.at.entries);
        let entries = &self.segment.entries[start.entries..self.at.entries];
        let bytes = &self.segment.bytes[start.bytes..self.at.bytes];
        // SAFETY: both are committed, and so initialised and no longer written.
        let (entries, bytes) = unsafe {
            (
                std::slice::from_raw_parts(entries.as_ptr().cast(), entries.len()),
                std::slice::from_raw_parts(bytes.as_ptr().cast(), bytes.len()),
            )
        };
        Span { entries, bytes, appends, segment: &self.segment, start: start.bytes }
    }
}

/// Whole appends that follow each other.
pub struct Span<'a> {
    pub entries: &'a [Entry],
    pub bytes: &'a [u8],
    pub appends: usize,
    segment: &'a Arc<Segment>,
    start: usize,
}

impl Span<'_> {
    /// Keeps a range of [`Span::bytes`] without copying it.
    pub fn share(&self, range: Range<usize>) -> Excerpt {
        assert!(range.start <= range.end && range.end <= self.bytes.len());
        Excerpt {
            segment: self.segment.clone(),
            range: self.start + range.start..self.start + range.end,
        }
    }
}

/// Committed bytes, which keep their segment alive.
pub struct Excerpt {
    segment: Arc<Segment>,
    range: Range<usize>,
}

impl AsRef<[u8]> for Excerpt {
    fn as_ref(&self) -> &[u8] {
        let bytes = &self.segment.bytes[self.range.clone()];
        // SAFETY: they were part of a span, and a segment is reset only when nothing else holds it.
        unsafe { std::slice::from_raw_parts(bytes.as_ptr().cast(), bytes.len()) }
    }
}
