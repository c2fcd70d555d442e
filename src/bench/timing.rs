//! Clocks, pacing and percentiles.
//!
//! The peers in `benches/peers` compile this file too, so every system is timed by the same code.

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use rustix::time::{ClockId, clock_gettime};
use serde_json::{Map, Value};
use std::time::{Duration, Instant};

pub const WARM_UP: Duration = Duration::from_millis(200);
/// The queues of many subscribers take longer to fill.
pub const FANOUT_WARM_UP: Duration = Duration::from_millis(500);
/// A receiver reads the clock once in this many updates, since that costs more than an update.
pub const UPDATES_PER_LOOK: u64 = 64;
/// A longer delay is counted as this long.
const LONGEST_NANOS: u64 = 30_000_000_000;
/// A probe has this many bits of the clock, which come round in three days. The rest count probes.
const CLOCK_BITS: u32 = 48;
const CLOCK_MASK: u64 = (1 << CLOCK_BITS) - 1;

#[inline(always)]
pub fn nanos(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The CPU time that the whole host has used, in every process and in the kernel.
pub fn host_cpu_time() -> Result<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    /// The columns for user, nice, system, irq and softirq.
    const BUSY: [usize; 5] = [1, 2, 3, 6, 7];
    let text = std::fs::read_to_string("/proc/stat")?;
    let columns: Vec<&str> = text.split_whitespace().take(8).collect();
    let mut ticks = 0.0;
    for column in BUSY {
        ticks += columns.get(column).context("/proc/stat is cut short")?.parse::<f64>()?;
    }
    Ok(TICK.mul_f64(ticks))
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_NANOS, 3).expect("the bounds are valid")
}

pub fn percentiles(delays: &Histogram<u64>) -> Map<String, Value> {
    let quantiles = [
        ("p50_ns", 0.5),
        ("p90_ns", 0.9),
        ("p99_ns", 0.99),
        ("p999_ns", 0.999),
        ("p9999_ns", 0.9999),
    ];
    let mut report = Map::new();
    for (key, quantile) in quantiles {
        report.insert(key.into(), delays.value_at_quantile(quantile).into());
    }
    report.insert("max_ns".into(), delays.max().into());
    report
}

/// The probes a second that every system sustains.
pub fn usual_rate(spins: bool) -> u32 {
    if spins { 20_000 } else { 2000 }
}

/// Keeps a sender to a rate.
pub struct Pacer {
    interval: Duration,
    spins: bool,
    due: Instant,
    sent: u64,
}

impl Pacer {
    pub fn new(rate: u32, spins: bool) -> Self {
        Self { interval: Duration::from_secs(1) / rate, spins, due: Instant::now(), sent: 0 }
    }

    /// Waits until the next send is due. After a stall it goes on at the rate, with no burst.
    pub fn wait(&mut self) {
        let now = Instant::now();
        self.due += self.interval;
        if self.due < now {
            self.due = now + self.interval;
        }
        if self.spins {
            while Instant::now() < self.due {}
        } else {
            std::thread::sleep(self.due - now);
        }
    }

    /// Waits, and gives a probe.
    #[inline]
    pub fn next_probe(&mut self) -> u64 {
        self.wait();
        self.probe()
    }

    /// A number to send at once, which holds a count of probes and the time.
    #[inline]
    pub fn probe(&mut self) -> u64 {
        self.sent += 1;
        (self.sent << CLOCK_BITS) | (nanos(ClockId::Monotonic) & CLOCK_MASK)
    }
}

/// Times the probes of a [`Pacer`] on the same host as they arrive.
pub struct Arrivals {
    time: Duration,
    /// The clock at the first arrival.
    first: Option<u64>,
    /// The count in the latest probe.
    latest: u16,
    lost: u64,
    delays: Histogram<u64>,
}

impl Arrivals {
    pub fn new(time: Duration) -> Self {
        Self { time, first: None, latest: 0, lost: 0, delays: histogram() }
    }

    /// Gives the report once the time is up.
    #[inline]
    pub fn add(&mut self, probe: u64) -> Option<Map<String, Value>> {
        let now = nanos(ClockId::Monotonic);
        let count = (probe >> CLOCK_BITS) as u16;
        let skipped = count.wrapping_sub(self.latest).wrapping_sub(1);
        if self.first.is_some() {
            self.lost += u64::from(skipped);
        }
        self.latest = count;
        let first = *self.first.get_or_insert(now);
        let elapsed = Duration::from_nanos(now - first);
        if elapsed < WARM_UP {
            return None;
        }
        self.delays.saturating_record(now.wrapping_sub(probe) & CLOCK_MASK);
        if elapsed - WARM_UP < self.time {
            return None;
        }
        let mut report = percentiles(&self.delays);
        report.insert("updates".into(), self.delays.len().into());
        report.insert("lost".into(), self.lost.into());
        Some(report)
    }
}
