//! Timing a stream or round trips, as `taut bench` does.

use crate::Args;
use hdrhistogram::Histogram;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const WARM_UP: Duration = Duration::from_millis(200);
const TIMER_SLACK: Duration = Duration::from_micros(200);

pub fn ready() {
    println!("{{}}");
}

/// Taking a subscriber down in order would only cost time.
pub fn finish(report: Value) -> ! {
    println!("{report}");
    std::process::exit(0)
}

/// Counts what arrives, and ends the process with the figure when the time is up.
pub struct Meter {
    time: Duration,
    since: Option<Instant>,
    is_warm: bool,
    count: usize,
    /// The clock is read again at this count, so that it does not slow the receiver.
    look_at: usize,
}

impl Meter {
    pub fn new(args: &Args) -> Self {
        Self {
            time: Duration::from_secs_f64(args.seconds),
            since: None,
            is_warm: false,
            count: 0,
            look_at: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, count: usize) {
        self.count += count;
        if self.count < self.look_at {
            return;
        }
        let elapsed = self.since.get_or_insert_with(Instant::now).elapsed();
        if self.is_warm && elapsed >= self.time {
            let each = elapsed.as_nanos() as f64 / self.count as f64;
            finish(json!({ "ns_per_update": each, "ns_per_delivery": each }));
        } else if !self.is_warm && elapsed >= WARM_UP {
            (self.is_warm, self.since, self.count) = (true, Some(Instant::now()), 0);
        }
        self.look_at = self.count + 256;
    }
}

/// Call [`Trips::next`] before each round trip.
pub struct Trips {
    time: Duration,
    rate: Option<u32>,
    start: Option<Instant>,
    is_warm: bool,
    sent: Instant,
    trips: Histogram<u64>,
}

impl Trips {
    pub fn new(args: &Args) -> Self {
        let trips = Histogram::new_with_max(30_000_000_000, 3).expect("the bounds are valid");
        Self {
            time: Duration::from_secs_f64(args.seconds),
            rate: args.rate,
            start: None,
            is_warm: false,
            sent: Instant::now(),
            trips,
        }
    }

    /// Ends the trip before it, and waits until the next is due.
    pub fn next(&mut self) {
        let now = Instant::now();
        let elapsed = now - *self.start.get_or_insert(now);
        if self.is_warm {
            self.trips.saturating_record((now - self.sent).as_nanos() as u64);
        } else if elapsed >= WARM_UP {
            (self.is_warm, self.start) = (true, Some(now));
        }
        if self.is_warm && !self.trips.is_empty() && elapsed >= self.time {
            let quantiles = [
                ("p50_ns", 0.5),
                ("p90_ns", 0.9),
                ("p99_ns", 0.99),
                ("p999_ns", 0.999),
                ("p9999_ns", 0.9999),
            ];
            finish(
                quantiles
                    .into_iter()
                    .map(|(key, quantile)| (key, self.trips.value_at_quantile(quantile)))
                    .collect(),
            );
        }
        self.sent = match (self.rate.filter(|_| self.is_warm), self.start) {
            (Some(rate), Some(start)) => wait_until(
                start + Duration::from_secs_f64(self.trips.len() as f64 / f64::from(rate)),
            ),
            _ => Instant::now(),
        };
    }
}

fn wait_until(due: Instant) -> Instant {
    std::thread::sleep(due.saturating_duration_since(Instant::now() + TIMER_SLACK));
    while Instant::now() < due {
        std::hint::spin_loop();
    }
    due
}
