//! The flush workload: the CPU time that a batch of 1,000 takes from the application's own thread,
//! when a threaded core does the sending.
//!
//! Batches are paced, so that no flush waits for a subscriber.

use super::crowd::{Crowd, PATHS, PATIENCE};
use super::timing::{self, FANOUT_WARM_UP, Pacer};
use super::{Common, Halves, Report, conditions, fields, ready};
use anyhow::Result;
use rustix::time::ClockId;
use serde_json::json;
use std::time::{Duration, Instant};
use tautline::{Config, Publisher, Reactor, Subscriber, Value};
use tautline_identity::settings::Settings;

/// A write to it starts the run, and the publisher's figures are its value at the end.
const FIGURES: &str = "/bench/figures";
/// How often the subscribing half looks for the figures, if nothing arrives.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    subscribers: u32,
    /// Batches a second. One CPU must have time to take each to all the subscribers
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
}

impl Halves for Args {
    const NAME: &str = "flush";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config, _: &Settings) -> Result<()> {
        let config = config.clone().flush_timeout(PATIENCE);
        let publisher = Publisher::on(&Reactor::threaded(&config)?, &config)?;
        let paths = (0..PATHS)
            .map(|at| publisher.publish(format!("/bench/flush/{at}"), ()))
            .collect::<Result<Vec<_>, _>>()?;
        let figures = publisher.publish(FIGURES, ())?;
        figures.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        publisher.recv()?;

        let mut whole = timing::histogram();
        let mut flushing = timing::histogram();
        let mut pacer = Pacer::new(self.rate, false);
        let mut batch = publisher.batch();
        let mut number = 0.0;
        let warm = Instant::now() + FANOUT_WARM_UP;
        while whole.is_empty() || warm.elapsed() < self.common.seconds {
            pacer.wait();
            let start = timing::nanos(ClockId::ThreadCPUTime);
            for path in &paths {
                number += 1.0;
                batch.update(path, number)?;
            }
            let filled = timing::nanos(ClockId::ThreadCPUTime);
            batch.flush()?;
            let end = timing::nanos(ClockId::ThreadCPUTime);
            if Instant::now() >= warm {
                whole.saturating_record(end - start);
                flushing.saturating_record(end - filled);
            }
        }
        let report = json!({
            "cpu_ns_per_batch": whole.value_at_quantile(0.5),
            "cpu_ns_per_flush": flushing.value_at_quantile(0.5),
            "batches": whole.len(),
        });
        batch.update(&figures, report.to_string().as_str())?;
        batch.flush()?;
        loop {
            publisher.recv()?;
        }
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let reactor = Reactor::inline(config)?;
        let mut crowd = Crowd::default();
        for _ in 0..self.subscribers {
            crowd.add(&reactor, config, &["/bench/flush/*".into()])?;
        }
        let (starter, _updates) = Subscriber::on(&reactor, config)?;
        let figures = starter.subscribe(FIGURES)?;
        figures.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&starter, &reactor, FIGURES, settings)?;
        starter.write(FIGURES, ()).wait_timeout(PATIENCE)?;

        let start = Instant::now();
        let mut report: Report = loop {
            crowd.read()?;
            if let Some(Value::String(text)) = figures.last() {
                break serde_json::from_str(&text)?;
            }
            let waited = start.elapsed().saturating_sub(self.common.seconds);
            anyhow::ensure!(waited < PATIENCE, "the publisher gave no figures");
            reactor.poll(LOOK_INTERVAL)?;
        };
        report.extend(fields(json!({
            "deliveries": crowd.deliveries,
            "lost": crowd.lost,
            "subscribers": self.subscribers,
            "rate": self.rate,
        })));
        report.extend(conditions);
        Ok(report)
    }
}
