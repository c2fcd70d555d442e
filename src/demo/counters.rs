//! The demo's publisher, of this host's own counters.

use crate::options::Global;
use anyhow::{Context, Result};
use std::time::Duration;
use tautline::Publisher;

const INTERVAL: Duration = Duration::from_millis(250);

/// The kernel's totals, as `/proc` gives them.
struct Counters {
    busy_ticks: f64,
    all_ticks: f64,
    used_mib: f64,
    available_mib: f64,
    received: f64,
    sent: f64,
}

impl Counters {
    fn read() -> Result<Self> {
        let read =
            |file| std::fs::read_to_string(file).with_context(|| format!("cannot read {file}"));
        let numbers = |text: &str| {
            text.split_whitespace().filter_map(|word| word.parse().ok()).collect::<Vec<f64>>()
        };
        let (stat, memory, devices) =
            (read("/proc/stat")?, read("/proc/meminfo")?, read("/proc/net/dev")?);
        let ticks = numbers(stat.lines().next().unwrap_or_default());
        let (all_ticks, idle): (f64, f64) =
            (ticks.iter().take(8).sum(), ticks.iter().skip(3).take(2).sum());
        let mib = |name| {
            memory
                .lines()
                .find_map(|line| numbers(line.strip_prefix(name)?).pop())
                .unwrap_or_default()
                / 1024.0
        };
        let column = |at| {
            devices
                .lines()
                .filter_map(|line| numbers(line.split_once(':')?.1).get(at).copied())
                .sum()
        };
        let available_mib = mib("MemAvailable:");
        Ok(Self {
            busy_ticks: all_ticks - idle,
            all_ticks,
            used_mib: mib("MemTotal:") - available_mib,
            available_mib,
            received: column(0),
            sent: column(8),
        })
    }

    fn since(&self, earlier: &Self) -> [(&'static str, f64); 5] {
        [
            (
                "/host/cpu/busy_percent",
                100.0 * (self.busy_ticks - earlier.busy_ticks)
                    / (self.all_ticks - earlier.all_ticks).max(1.0),
            ),
            ("/host/memory/used_mib", self.used_mib),
            ("/host/memory/available_mib", self.available_mib),
            ("/host/network/received_bytes", self.received),
            ("/host/network/sent_bytes", self.sent),
        ]
    }
}

pub fn publish(global: &Global) -> Result<()> {
    let publisher = Publisher::new(&global.config()?)?;
    let (mut earlier, mut paths, mut batch) = (Counters::read()?, Vec::new(), publisher.batch());
    loop {
        std::thread::sleep(INTERVAL);
        let counters = Counters::read()?;
        for (at, (path, value)) in counters.since(&earlier).into_iter().enumerate() {
            match paths.get(at) {
                Some(published) => batch.update(published, value)?,
                None => paths.push(publisher.publish(path, value)?),
            }
        }
        batch.flush()?;
        earlier = counters;
    }
}
