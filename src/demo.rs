//! `taut demo`

use crate::bench;
use crate::child::Child;
use crate::options::Global;
use crate::output::print;
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::{Duration, Instant};
use tautline::{Event, Publisher, Subscriber, ValueRef};

const INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// How long to show live values
    #[arg(long, value_name = "N", default_value = "4", value_parser = bench::seconds)]
    seconds: Duration,
    /// Be the demo's publisher
    #[arg(long, hide = true)]
    publish: bool,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    if args.publish {
        return publish_counters(global);
    }
    let driver = global.settings()?.reactor.driver.0;
    show_counters(driver, args.seconds)?;
    print("\nMeasuring a stream of 1,000 paths between two processes...\n")?;
    let report = bench::quick_stream(driver)?;
    let cost = report["ns_per_update"].as_f64().context("the benchmark gave no figure")?;
    let text = |key| report[key].as_str().unwrap_or_default();
    print(&format!(
        "\n  {cost:.1} ns per sealed update: {:.0} million a second, {} lost\n  driver {}, route {}, {}\n",
        1e3 / cost,
        report["lost"],
        text("driver"),
        text("route"),
        text("cipher"),
    ))?;
    if cfg!(debug_assertions) {
        print("  This is a debug build, which is many times slower than --release.\n")?;
    }
    Ok(())
}

fn show_counters(driver: tautline::Driver, time: Duration) -> Result<()> {
    let (control, address) = Child::serve(driver, &["control"])?;
    let publisher = Child::start(driver, &["demo", "--publish", "--control", &address])?;
    print(&format!(
        "control plane  process {}, on {address}\npublisher      process {}, with this host's counters\nsubscriber     process {}, to /host/**\n\n",
        control.id(),
        publisher.id(),
        std::process::id(),
    ))?;
    let (subscriber, mut updates) =
        Subscriber::new(&tautline::Config::default().control(&address).driver(driver))?;
    let subscription = subscriber.subscribe("/host/**")?;
    subscription
        .established()
        .wait_timeout(Duration::from_secs(10))
        .context("the publisher did not start")?;
    let (end, redraws) = (Instant::now() + time, std::io::stdout().is_terminal());
    let (mut latest, mut drawn, mut rounds) = (BTreeMap::new(), 0, 0);
    while Instant::now() < end {
        for event in updates.recv_timeout(Duration::from_secs(10))? {
            if let Event::Update(update) = event
                && let ValueRef::F64(value) = update.value()
            {
                latest.insert(update.path().clone(), value);
            }
        }
        if redraws || rounds % 4 == 0 {
            let start = if drawn == 0 {
                String::new()
            } else if redraws {
                format!("\x1b[{drawn}A")
            } else {
                "\n".into()
            };
            print(
                &latest.iter().fold(start, |rows, (path, value)| {
                    format!("{rows}  {path:<34} {value:>16.1}\n")
                }),
            )?;
            drawn = latest.len();
        }
        rounds += 1;
    }
    Ok(())
}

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

fn publish_counters(global: &Global) -> Result<()> {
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
