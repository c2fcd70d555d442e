//! How a reader keeps its distance from a writer that sends record after record.
//!
//! Each look takes the line that is being written, and the ones after it, out of the writer's cache.
//! A reader that looked all the time would make every record cost a trip between the two CPUs.

use std::time::{Duration, Instant};

/// A read that finds this many short records at once has caught up with a flood.
const FLOOD_RECORDS: u32 = 3;
const FLOOD_RECORD_BYTES: u32 = 256;
/// The pause before the next look. It doubles while records come closer together than `SATURATED`.
/// These are times, since a `pause` instruction takes from 3 to 140 cycles, by processor.
const FIRST_PAUSE: Duration = Duration::from_micros(2);
const LONGEST_PAUSE: Duration = Duration::from_micros(8);
const SATURATED: Duration = Duration::from_nanos(600);
/// It pauses this often if nothing comes, since waking it would cost the writer more than that.
const PATIENCE: u32 = 16;

#[derive(Clone, Copy, Default)]
pub(super) struct Pacing {
    /// Zero unless the latest read found a flood.
    pause: Duration,
    /// How many more times it pauses.
    patience: u32,
}

impl Pacing {
    /// Notes a read that has reached the end of the ring.
    #[inline]
    pub fn caught_up(&mut self, records: u32, bytes: u32) {
        let is_flood = records >= FLOOD_RECORDS && bytes <= records * FLOOD_RECORD_BYTES;
        // One short read after a flood is no sign that it has stopped.
        if is_flood || !self.pause.is_zero() {
            self.patience = PATIENCE;
        }
        self.pause = if !is_flood {
            Duration::ZERO
        } else if SATURATED * records > self.pause {
            (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE)
        } else {
            FIRST_PAUSE
        };
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.patience > 0
    }

    /// Pauses between looks, until `has_data` holds or its patience has run out.
    pub fn wait(&mut self, has_data: impl Fn() -> bool) {
        let mut pause = self.pause.max(FIRST_PAUSE);
        for _ in 0..std::mem::take(&mut self.patience) {
            let start = Instant::now();
            while start.elapsed() < pause {
                std::hint::spin_loop();
            }
            if has_data() {
                return;
            }
            pause = FIRST_PAUSE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_flood_of_short_records_is_paced_and_the_pause_follows_its_rate() {
        let mut pacing = Pacing::default();
        pacing.caught_up(2, 128);
        pacing.caught_up(3, 48 << 10);
        assert!(!pacing.is_due());
        let mut pause_after = |records| {
            pacing.caught_up(records, 64 * records);
            pacing.pause.as_micros()
        };
        assert_eq!([3, 20, 40, 80, 5, 1].map(&mut pause_after), [2, 4, 8, 8, 2, 0]);
        pacing.wait(|| true);
        pacing.caught_up(1, 64);
        assert!(!pacing.is_due());
    }
}
