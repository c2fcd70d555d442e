//! Noticing that a peer's host has stopped acknowledging what is sent to it.
//!
//! The kernel would go on sending for a quarter of an hour. `TCP_USER_TIMEOUT` cannot shorten that,
//! since it also cuts a live peer that has merely stopped reading.

use super::tcp;
use crate::reactor::{Io, Token};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

/// Also the longest that a closed connection is remembered.
const LONGEST_INTERVAL: Duration = Duration::from_secs(15);
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Watchdog {
    checks: BinaryHeap<Reverse<(Instant, Token)>>,
}

impl Watchdog {
    /// Call it once for a connection.
    pub fn watch(&mut self, token: Token, limit: Duration, now: Instant) {
        let interval = limit.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        self.checks.push(Reverse((now + interval, token)));
    }

    #[inline]
    pub fn next_check(&self) -> Option<Instant> {
        self.checks.peek().map(|&Reverse((at, _))| at)
    }

    /// A connection whose peer has acknowledged nothing for its limit, and that limit.
    /// `limit_of` gives `None` for a connection that has been closed.
    pub fn next_dead(
        &mut self,
        io: &dyn Io,
        limit_of: impl Fn(Token) -> Option<Duration>,
        now: Instant,
    ) -> Option<(Token, Duration)> {
        while self.next_check().is_some_and(|at| at <= now) {
            let Reverse((_, token)) = self.checks.pop()?;
            let Some(limit) = limit_of(token) else { continue };
            let Some(silence) = tcp::silence(io.fd(token)) else { continue };
            if silence.is_overdue && silence.length >= limit {
                return Some((token, limit));
            }
            self.watch(token, limit.saturating_sub(silence.length), now);
        }
        None
    }
}
