//! `taut demo`

mod counters;
mod routes;

use crate::bench;
use crate::child::Child;
use crate::options::Global;
use crate::output::print;
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::{Duration, Instant};
use tautline::{Event, Subscriber, ValueRef};

#[derive(clap::Args)]
pub struct Args {
    /// How long to show live values
    #[arg(long, value_name = "N", default_value = "4", value_parser = bench::seconds)]
    seconds: Duration,
    /// Show one value arriving over all five routes, and a relay route tightening
    #[arg(long)]
    routes: bool,
    /// Be the demo's publisher
    #[arg(long, hide = true)]
    publish: bool,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    if args.publish {
        return if args.routes { routes::publish(global) } else { counters::publish(global) };
    }
    let driver = global.settings()?.reactor.driver.0;
    if args.routes {
        return routes::show(driver, args.seconds);
    }
    show_counters(driver, args.seconds)?;
    show_cost(driver)?;
    show_latency(driver)?;
    if cfg!(debug_assertions) {
        print("  This is a debug build, which is many times slower than --release.\n")?;
    }
    Ok(())
}

fn figure(report: &serde_json::Map<String, serde_json::Value>, key: &str) -> Result<f64> {
    report.get(key).and_then(|figure| figure.as_f64()).context("the benchmark gave no figure")
}

fn show_cost(driver: tautline::Driver) -> Result<()> {
    // A debug build would take many seconds to set up more.
    let thousands = if cfg!(debug_assertions) { 2 } else { 100 };
    print("\nMeasuring a feed of numbers, decimals, times, strings and records,\n")?;
    print(&format!("over {thousands},000 paths, between two processes...\n"))?;
    let words = format!("stream --shape feed --paths {thousands}000 --hold threaded --seconds 1");
    let report = bench::quick(driver, &words)?;
    let cost = figure(&report, "ns_per_update")?;
    let text = |key| report[key].as_str().unwrap_or_default();
    print(&format!(
        "\n  {cost:.1} ns per sealed update: {:.1} million a second, {} lost\n  driver {}, route {}, {}\n",
        1e3 / cost,
        report["lost"],
        text("driver"),
        text("route"),
        text("cipher"),
    ))
}

fn show_latency(driver: tautline::Driver) -> Result<()> {
    print("\nMeasuring the time from an update to the subscriber's own code...\n\n")?;
    let (idle, manner) =
        if bench::can_spin()? { ("spin", "spinning") } else { ("sleep", "asleep") };
    for route in ["shm", "tcp"] {
        let words = format!("latency --route {route} --idle {idle} --seconds 0.5");
        let report = bench::quick(driver, &words)?;
        let median = figure(&report, "p50_ns")? / 1e3;
        let tail = figure(&report, "p99_ns")? / 1e3;
        print(&format!("  {median:.2} µs one way on {route}, {manner} (p99 {tail:.2} µs)\n"))?;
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
