//! Whether a core should let flushes gather.
//!
//! Under a flood, waking the core for each flush would cost more than the flush does. So it stays
//! off the idle readers, and comes back by its timer or when a segment or two of the log are full.

use crate::{Idle, Reactor};
use std::time::{Duration, Instant};
use tautline_session::log::Span;

/// A flood is more than one flush in this time.
const FLOOD_SPACING: Duration = Duration::from_micros(4);
/// A thread that gets through more than a flush or an update in these times does little else.
const FLUSH_TIME: Duration = Duration::from_nanos(400);
const UPDATE_TIME: Duration = Duration::from_nanos(60);

/// How long a core stays away. It starts with the first, and doubles that while the flood lasts.
#[derive(Clone, Copy)]
struct Pauses {
    first: Duration,
    in_a_flood: Duration,
    when_saturated: Duration,
}

const SLEEPING: Pauses = Pauses {
    first: Duration::from_micros(50),
    in_a_flood: Duration::from_micros(200),
    when_saturated: Duration::from_millis(1),
};
const SPINNING: Pauses = Pauses {
    first: Duration::from_micros(10),
    in_a_flood: Duration::from_micros(10),
    when_saturated: Duration::from_micros(10),
};

pub(super) struct Gathering {
    /// `None` on an inline core, which has no thread of its own to come back on.
    pauses: Option<Pauses>,
    /// The pause in force, or zero.
    pause: Duration,
    /// When the pause began, and what has been followed since.
    since: Option<Instant>,
    appends: u32,
    entries: u32,
}

impl Gathering {
    pub fn new(reactor: &Reactor) -> Self {
        let pauses = if reactor.idle() == Idle::Sleep { SLEEPING } else { SPINNING };
        Self {
            pauses: (!reactor.is_inline()).then_some(pauses),
            pause: Duration::ZERO,
            since: None,
            appends: 0,
            entries: 0,
        }
    }

    #[inline(always)]
    pub fn count(&mut self, span: &Span<'_>) {
        self.appends = self.appends.saturating_add(span.appends as u32);
        self.entries = self.entries.saturating_add(span.entries.len() as u32);
    }

    /// When to come back, if not at the next flush. `is_pressed` says that a flushing thread has asked for a pause.
    pub fn next_visit(&mut self, is_pressed: bool, now: Instant) -> Option<Instant> {
        let pauses = self.pauses?;
        if let Some(since) = self.since {
            // A core that shares its CPU with the flushing thread sees no flush while it works.
            if now >= since + self.pause {
                self.start_period((2 * self.pause).min(self.longest(now - since, pauses)), now);
            }
        } else if is_pressed {
            self.start_period(pauses.first, now);
        }
        self.since.map(|since| since + self.pause)
    }

    fn start_period(&mut self, pause: Duration, now: Instant) {
        self.pause = pause;
        self.since = (!pause.is_zero()).then_some(now);
        self.appends = 0;
        self.entries = 0;
    }

    /// The longest pause that the rate over the past `period` justifies.
    fn longest(&self, period: Duration, pauses: Pauses) -> Duration {
        if FLUSH_TIME * self.appends + UPDATE_TIME * self.entries > period {
            pauses.when_saturated
        } else if FLOOD_SPACING * self.appends > period {
            pauses.in_a_flood
        } else {
            Duration::ZERO
        }
    }
}
