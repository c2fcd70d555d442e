//! When a broker owes its listeners a heartbeat. Only those that have asked for them get any.

use crate::reactor::{Token, slot_index};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

const ROUND: Duration = Duration::from_secs(1);

/// It counts seconds, so that a listener needs no timer and the sends are spread evenly.
#[derive(Default)]
pub(super) struct Heartbeats {
    pub next_round: Option<Instant>,
    round: u64,
}

impl Heartbeats {
    pub fn start(&mut self, now: Instant) {
        self.next_round.get_or_insert(now + ROUND);
    }

    /// Those of `listeners` whose turn it is. Each comes with the seconds between its heartbeats.
    pub fn due(
        &mut self,
        listeners: impl Iterator<Item = (Token, NonZeroU16)>,
        now: Instant,
    ) -> Vec<Token> {
        let Some(at) = self.next_round.take_if(|at| *at <= now) else { return Vec::new() };
        self.round += 1;
        let mut due = Vec::new();
        for (token, seconds) in listeners {
            self.next_round = Some(now.max(at + ROUND));
            if (self.round + u64::from(slot_index(token))).is_multiple_of(seconds.get().into()) {
                due.push(token);
            }
        }
        due
    }
}
