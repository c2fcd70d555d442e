//! The log: a chain of segments that any number of threads append to and read, without a lock.
//!
//! An *offset* counts its bytes from the start. Its bytes are what a subscriber of everything is
//! sent, but for the [namings](Naming). Its entries let a reader pick updates without parsing them.

mod naming;
mod segment;

pub use naming::{Departure, Naming};
pub use segment::{Excerpt, Span};

use crate::sync::{AtomicArc, AtomicU64, sequential};
use parking_lot::Mutex;
use segment::{Attempt, Cursor, Extent, Segment};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Segments start this small, for the publishers that say little, and double.
const FIRST_BYTES: usize = if cfg!(feature = "loom") { 16 } else { 1 << 10 };
/// A few of these fit into a CPU's own cache.
const USUAL_BYTES: usize = if cfg!(feature = "loom") { 16 } else { 128 << 10 };
/// An append above this gets a segment to itself, which no idle writer then keeps alive.
const LARGE_BYTES: usize = 1 << 20;
/// A segment has an entry for every so many bytes, or for many more if the items before it were long.
const BYTES_PER_ENTRY: usize = 8;
const BYTES_PER_LONG_ENTRY: usize = 256;
/// The bytes of spare segments past which no more are kept.
const SPARE_BYTES: usize = 32 << 20;

/// The start of the segment that follows those which have been trimmed off.
const TOMBSTONE: u64 = u64::MAX;

/// One item of the log, whose bytes start where those of the one before it end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    /// The id of an update's path, or zero for anything else.
    pub id: u32,
    /// For an update, which of the paths that have had the id. Otherwise what it is.
    pub(crate) generation: u32,
    pub length: u32,
}

impl Entry {
    const STAMP: u32 = 0;
    const NAMING: u32 = 1;

    /// For items that change the stamp.
    #[inline(always)]
    pub(crate) fn stamp(length: usize) -> Self {
        Self { id: 0, generation: Self::STAMP, length: length as u32 }
    }

    pub(crate) fn naming(length: usize) -> Self {
        Self { id: 0, generation: Self::NAMING, length: length as u32 }
    }

    #[inline(always)]
    pub fn is_update(&self) -> bool {
        self.id != 0
    }

    #[inline(always)]
    pub fn is_stamp(&self) -> bool {
        self.id == 0 && self.generation == Self::STAMP
    }
}

/// Segments that nobody needs any more. Whoever finds them locked does without.
#[derive(Default)]
struct Spares {
    segments: Vec<Arc<Segment>>,
    bytes: usize,
}

pub struct Log {
    tail: AtomicArc<Segment>,
    tombstone: Arc<Segment>,
    spares: Mutex<Spares>,
    /// A bit for each reader that wants to be told of the next append.
    idle_readers: AtomicU64,
}

impl Log {
    /// Also gives its start, and a reader that stands there.
    pub fn new() -> (Self, Start, Reader) {
        let capacity = Extent { entries: FIRST_BYTES / BYTES_PER_ENTRY, bytes: FIRST_BYTES };
        let first = Arc::new(Segment::new(0, capacity));
        let log = Self {
            tail: AtomicArc::new(Some(first.clone())),
            tombstone: Arc::new(Segment::new(TOMBSTONE, Extent::default())),
            spares: Mutex::default(),
            idle_readers: AtomicU64::new(0),
        };
        (log, Start(first.clone()), Reader(Cursor::new(first)))
    }

    fn tail(&self) -> Arc<Segment> {
        self.tail.load().expect("a log always has a last segment")
    }

    pub fn writer(&self) -> Writer {
        Writer { segment: self.tail(), has_rolled: false }
    }

    /// The offset after all that has been reserved.
    pub fn head(&self) -> u64 {
        let tail = self.tail();
        tail.start + tail.reserved().0.bytes as u64
    }

    /// The readers to tell of an append that has just been made.
    #[inline(always)]
    pub fn idle_readers(&self) -> u64 {
        self.idle_readers.load(SeqCst)
    }

    /// Takes a reader off the idle ones, and says whether it was one. The caller must then wake it.
    pub fn rouse(&self, reader: usize) -> bool {
        let bit = 1 << reader;
        self.idle_readers.load(Relaxed) & bit != 0
            && self.idle_readers.fetch_and(!bit, SeqCst) & bit != 0
    }

    /// Lists the reader with this number as idle, and says whether it really has read everything.
    /// If so, the writer of the next append will find it listed.
    pub fn rest(&self, number: usize, reader: &Reader) -> bool {
        self.idle_readers.fetch_or(1 << number, SeqCst);
        sequential();
        reader.is_at_end()
    }

    /// Seals `full`, and gives the segment that is last after that. Any writer can finish what another began.
    #[cold]
    fn roll(&self, full: &Arc<Segment>, needed: Extent) -> Arc<Segment> {
        let end = full.seal();
        if full.next.load().is_none() {
            full.next.replace_if(None, self.empty_segment(end, full, needed));
        }
        if let Some(next) = full.next.load().filter(|next| next.start != TOMBSTONE) {
            self.tail.replace_if(Some(full), next);
        }
        self.tail()
    }

    fn empty_segment(&self, start: u64, previous: &Segment, needed: Extent) -> Arc<Segment> {
        let usual = (2 * previous.capacity().bytes).min(USUAL_BYTES);
        let (used, _) = previous.reserved();
        let were_long = used.bytes > 2 * BYTES_PER_LONG_ENTRY * used.entries;
        let per_entry = if were_long { BYTES_PER_LONG_ENTRY } else { BYTES_PER_ENTRY };
        let least = Extent {
            entries: needed.entries.max(usual / per_entry),
            bytes: needed.bytes.max(usual),
        };
        if let Some(spare) = self.reuse(start, least) {
            return spare;
        }
        // Some slack, so that it also fits the next append of about this size.
        let roomy = |least: usize, needed: usize| least.max(needed + needed / 8);
        let capacity = Extent {
            entries: roomy(least.entries, needed.entries),
            bytes: roomy(least.bytes, needed.bytes),
        };
        Arc::new(Segment::new(start, capacity))
    }

    /// The latest spare that fits is the most likely to be in the cache.
    fn reuse(&self, start: u64, least: Extent) -> Option<Arc<Segment>> {
        let mut spares = self.spares.try_lock()?;
        let at = spares.segments.iter().rposition(|spare| {
            let capacity = spare.capacity();
            least.fits_in(capacity)
                && capacity.bytes <= 4 * least.bytes
                && Arc::strong_count(spare) == 1
        })?;
        let mut segment = spares.segments.remove(at);
        spares.bytes -= segment.capacity().bytes;
        Arc::get_mut(&mut segment)?.reset(start);
        Some(segment)
    }

    /// Frees the spare segments, and gives their bytes.
    pub fn free_spares(&self) -> usize {
        self.spares.try_lock().map_or(0, |mut spares| std::mem::take(&mut *spares).bytes)
    }
}

/// The oldest segment that is kept.
pub struct Start(Arc<Segment>);

impl Start {
    /// Lets go of the segments that end before `offset`. A reader that is left in one is [cut off](CutOff).
    pub fn trim(&mut self, log: &Log, offset: u64) {
        while let Some(next) = self.0.next.load().filter(|next| next.start < offset) {
            let trimmed = std::mem::replace(&mut self.0, next);
            trimmed.next.swap(Some(log.tombstone.clone()));
            if let Some(mut spares) = log.spares.try_lock()
                && spares.bytes < SPARE_BYTES
            {
                spares.bytes += trimmed.capacity().bytes;
                spares.segments.push(trimmed);
            }
        }
    }

    /// Whether more is kept than the last segment.
    pub fn is_behind(&self) -> bool {
        self.0.next.load().is_some()
    }
}

impl Drop for Start {
    /// Dropping a long chain from its first link would overflow the stack.
    fn drop(&mut self) {
        while let Some(next) = self.0.next.swap(None) {
            self.0 = next;
        }
    }
}

/// One thread's hold on the end of the log.
pub struct Writer {
    segment: Arc<Segment>,
    has_rolled: bool,
}

impl Writer {
    /// Appends, and gives the offset after it. It does nothing unless `is_current` holds after
    /// every append that comes before this one has been reserved.
    #[inline(always)]
    pub fn append_if(
        &mut self,
        log: &Log,
        entries: &[Entry],
        bytes: &[u8],
        is_current: impl Fn() -> bool,
    ) -> Option<u64> {
        loop {
            match self.segment.append(entries, bytes, &is_current) {
                Attempt::Appended(end) => {
                    if bytes.len() > LARGE_BYTES {
                        self.roll(log, Extent::default());
                    }
                    return Some(end);
                }
                Attempt::Outdated => return None,
                Attempt::Full => {
                    self.roll(log, Extent { entries: entries.len(), bytes: bytes.len() })
                }
            }
        }
    }

    pub fn append(&mut self, log: &Log, entries: &[Entry], bytes: &[u8]) -> u64 {
        self.append_if(log, entries, bytes, || true).expect("the condition always holds")
    }

    fn roll(&mut self, log: &Log, needed: Extent) {
        self.segment = log.roll(&self.segment, needed);
        self.has_rolled = true;
    }

    /// The offset at which its segment starts.
    pub fn segment_start(&self) -> u64 {
        self.segment.start
    }

    /// Whether it has moved to another segment since the last call, so that there may be one to trim.
    #[inline(always)]
    pub fn take_rolled(&mut self) -> bool {
        std::mem::take(&mut self.has_rolled)
    }
}

/// The log was trimmed past a reader.
#[derive(Debug, PartialEq)]
pub struct CutOff;

#[derive(Clone)]
pub struct Reader(Cursor);

impl Reader {
    #[inline(always)]
    pub fn offset(&self) -> u64 {
        self.0.offset()
    }

    /// Whether no append has begun that it has not read.
    #[inline]
    pub fn is_at_end(&self) -> bool {
        let (reserved, is_sealed) = self.0.segment().reserved();
        !is_sealed && reserved == self.0.at()
    }

    /// Whether the next append is committed, and in the same segment.
    pub fn has_more(&self) -> bool {
        self.0.has_more()
    }

    /// The next appends that are committed, lie in one segment and start before the offset `until`.
    #[inline(always)]
    pub fn read(&mut self, until: u64) -> Result<Option<Span<'_>>, CutOff> {
        if self.offset() >= until {
            return Ok(None);
        }
        while !self.0.has_more() {
            let (reserved, is_sealed) = self.0.segment().reserved();
            if !is_sealed || reserved != self.0.at() || !self.enter_next()? {
                return Ok(None);
            }
        }
        Ok(Some(self.0.advance(until)))
    }

    /// Moves over the append of this length that ends at the offset `end`, if it is next and in the
    /// same segment. Says whether it was.
    #[inline(always)]
    pub fn pass_append(&mut self, length: usize, end: u64) -> bool {
        self.offset() + length as u64 == end && self.0.pass_append()
    }

    #[cold]
    fn enter_next(&mut self) -> Result<bool, CutOff> {
        let Some(next) = self.0.segment().next.load() else { return Ok(false) };
        if next.start == TOMBSTONE {
            return Err(CutOff);
        }
        self.0 = Cursor::new(next);
        Ok(true)
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests;
