//! Which of the paths that have had an id has it now. Flushing threads read this without a lock.

use crate::sync::{AtomicU64, zeros};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub struct Generations {
    /// Bucket `n` holds the ids from 2^n on, two to a word. It exists once one of them has been given up.
    buckets: [OnceLock<Box<[AtomicU64]>>; 32],
    epoch: AtomicU64,
}

/// The bucket, the word in it, and the shift in that.
fn place(id: u32) -> (usize, usize, u32) {
    let bucket = id.ilog2();
    let index = id - (1 << bucket);
    (bucket as usize, index as usize / 2, index % 2 * 32)
}

impl Default for Generations {
    fn default() -> Self {
        Self { buckets: Default::default(), epoch: AtomicU64::new(0) }
    }
}

impl Generations {
    /// It changes whenever a batch may have come to hold something that must not be appended.
    #[inline(always)]
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Acquire)
    }

    /// Whoever calls this then appends to the log, which makes every later flush see it.
    pub fn end_epoch(&self) {
        self.epoch.fetch_add(1, Release);
    }

    /// `id` is not zero.
    #[inline]
    pub fn of(&self, id: u32) -> u32 {
        let (bucket, word, shift) = place(id);
        self.buckets[bucket].get().map_or(0, |words| (words[word].load(Relaxed) >> shift) as u32)
    }

    /// Only the holder of the table calls this.
    pub(crate) fn retire(&self, id: u32) {
        let (bucket, word, shift) = place(id);
        let word =
            &self.buckets[bucket].get_or_init(|| zeros((1usize << bucket).div_ceil(2)))[word];
        let next = u64::from(self.of(id).wrapping_add(1));
        let other = word.load(Relaxed) & !(u64::from(u32::MAX) << shift);
        word.store(other | next << shift, Relaxed);
        self.end_epoch();
    }
}
