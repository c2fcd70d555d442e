//! Timing a stream, probes or round trips, as `taut bench` does. Each ends the process with its report.

use crate::timing::{self, Arrivals, FANOUT_WARM_UP, UPDATES_PER_LOOK, WARM_UP};
use crate::{Args, Workload};
use hdrhistogram::Histogram;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

pub fn ready() {
    println!("{{}}");
}

/// Taking a subscriber down in order would only cost time.
pub fn finish(report: Value) -> ! {
    println!("{report}");
    std::process::exit(0)
}

fn host_cpu_time() -> Duration {
    timing::host_cpu_time().expect("Linux has /proc/stat")
}

/// Counts what arrives.
pub struct Meter {
    time: Duration,
    warm_up: Duration,
    since: Option<Instant>,
    /// The host's CPU time at the end of the warm-up.
    cpu_when_warm: Option<Duration>,
    count: u64,
    /// The clock is read again at this count.
    look_at: u64,
}

impl Meter {
    pub fn new(args: &Args) -> Self {
        Self {
            time: args.time(),
            warm_up: if args.workload == Workload::Fanout { FANOUT_WARM_UP } else { WARM_UP },
            since: None,
            cpu_when_warm: None,
            count: 0,
            look_at: 1,
        }
    }

    #[inline]
    pub fn add(&mut self, count: u64) {
        self.count += count;
        if self.count >= self.look_at {
            self.look();
        }
    }

    fn look(&mut self) {
        let elapsed = self.since.get_or_insert_with(Instant::now).elapsed();
        match self.cpu_when_warm {
            Some(before) if elapsed >= self.time => {
                let each = |time: Duration| time.as_nanos() as f64 / self.count as f64;
                finish(json!({
                    "ns_per_update": each(elapsed),
                    "ns_per_delivery": each(elapsed),
                    "cpu_ns_per_delivery": each(host_cpu_time().saturating_sub(before)),
                    "updates": self.count,
                }));
            }
            None if elapsed >= self.warm_up => {
                self.cpu_when_warm = Some(host_cpu_time());
                self.since = Some(Instant::now());
                self.count = 0;
            }
            _ => {}
        }
        self.look_at = self.count + UPDATES_PER_LOOK;
    }
}

/// Times probes, one way.
pub struct Delays(Arrivals);

impl Delays {
    pub fn new(args: &Args) -> Self {
        Self(Arrivals::new(args.time()))
    }

    #[inline]
    pub fn add(&mut self, probe: u64) {
        if let Some(report) = self.0.add(probe) {
            finish(report.into());
        }
    }
}

/// Call [`Trips::next`] before each round trip.
pub struct Trips {
    time: Duration,
    start: Option<Instant>,
    sent: Instant,
    trips: Histogram<u64>,
}

impl Trips {
    pub fn new(args: &Args) -> Self {
        Self { time: args.time(), start: None, sent: Instant::now(), trips: timing::histogram() }
    }

    /// Ends the trip before it.
    pub fn next(&mut self) {
        let now = Instant::now();
        let elapsed = now - *self.start.get_or_insert(now);
        if elapsed >= WARM_UP {
            self.trips.saturating_record((now - self.sent).as_nanos() as u64);
        }
        if elapsed >= WARM_UP + self.time {
            finish(timing::percentiles(&self.trips).into());
        }
        self.sent = Instant::now();
    }
}
