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
/// The rate is judged over at least this long.
const LEAST_PERIOD: Duration = Duration::from_micros(50);

/// How long a core stays away.
#[derive(Clone, Copy)]
struct Pauses {
    in_a_flood: Duration,
    when_saturated: Duration,
}

const SLEEPING: Pauses =
    Pauses { in_a_flood: Duration::from_micros(200), when_saturated: Duration::from_millis(1) };
const SPINNING: Pauses =
    Pauses { in_a_flood: Duration::from_micros(10), when_saturated: Duration::from_micros(10) };

pub(super) struct Gathering {
    /// `None` on an inline core, which has no thread of its own to come back on.
    pauses: Option<Pauses>,
    /// The pause in force, or zero.
    pause: Duration,
    /// When the latest period began, and what has been followed since.
    since: Option<Instant>,
    appends: u32,
    entries: u32,
    /// The period before was a flood. One alone may be a burst that is already over.
    was_flood: bool,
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
            was_flood: false,
        }
    }

    #[inline(always)]
    pub fn count(&mut self, span: &Span<'_>) {
        self.appends = self.appends.saturating_add(span.appends as u32);
        self.entries = self.entries.saturating_add(span.entries.len() as u32);
    }

    /// When to come back, if not at the next flush.
    pub fn next_visit(&mut self, now: Instant) -> Option<Instant> {
        let pauses = self.pauses?;
        let period = now.saturating_duration_since(*self.since.get_or_insert(now));
        // A core that shares its CPU with the flushing thread sees no flush while it works.
        if period >= LEAST_PERIOD.max(self.pause) {
            self.judge(period, pauses);
            self.since = Some(now);
        }
        (!self.pause.is_zero()).then(|| now + self.pause)
    }

    fn judge(&mut self, period: Duration, pauses: Pauses) {
        let appends = std::mem::take(&mut self.appends);
        let entries = std::mem::take(&mut self.entries);
        let is_saturated = FLUSH_TIME * appends + UPDATE_TIME * entries > period;
        let is_flood = is_saturated || FLOOD_SPACING * appends > period;
        self.pause = if !is_flood || !self.was_flood {
            Duration::ZERO
        } else if is_saturated && !self.pause.is_zero() {
            pauses.when_saturated
        } else {
            pauses.in_a_flood
        };
        self.was_flood = is_flood;
    }
}
