//! The latency workload: one way, from just before `Batch::update` to the subscriber's own code.
//!
//! Each value holds a reading of the host's monotonic clock, so both halves must be on one host.

use super::timing::{self, Arrivals, Pacer};
use super::{Common, Halves, Hold, Report, conditions, fields, idle_name, name_of, ready};
use anyhow::{Result, bail};
use serde_json::json;
use std::time::Duration;
use tautline::{Config, Event, Idle, Publisher, Subscriber, ValueRef};
use tautline_identity::settings::Settings;

const PATH: &str = "/bench/latency";
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_enum, default_value = "inline")]
    hold: Hold,
    /// Updates a second, each in a flush of its own [default: 20000 with --idle spin, or else 2000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
}

impl Args {
    fn rate(&self, settings: &Settings) -> u32 {
        self.rate.unwrap_or(timing::usual_rate(settings.reactor.idle.0 == Idle::Spin))
    }
}

impl Halves for Args {
    const NAME: &str = "latency";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config, settings: &Settings) -> Result<()> {
        let reactor = self.hold.reactor(config)?;
        let publisher = Publisher::on(&reactor, config)?;
        let path = publisher.publish(PATH, ())?;
        path.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        publisher.recv()?;

        // A threaded core shares this thread's CPU, and needs it between flushes.
        let is_inline = self.hold == Hold::Inline;
        let spins = is_inline && settings.reactor.idle.0 == Idle::Spin;
        let mut pacer = Pacer::new(self.rate(settings), spins);
        let mut batch = publisher.batch();
        loop {
            if is_inline {
                reactor.poll(Duration::ZERO)?;
            }
            batch.update(&path, pacer.next_probe())?;
            batch.flush()?;
        }
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let reactor = self.hold.reactor(config)?;
        let (subscriber, mut updates) = Subscriber::on(&reactor, config)?;
        let subscription = subscriber.subscribe(PATH)?;
        subscription.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&subscriber, &reactor, PATH, settings)?;
        let mut arrivals = Arrivals::new(self.common.seconds);
        updates.try_recv()?;
        subscriber.write(PATH, ()).wait_timeout(PATIENCE)?;

        let mut report = 'measuring: loop {
            for event in updates.recv_timeout(PATIENCE)? {
                let Event::Update(update) = event else { bail!("the stream broke: {event:?}") };
                let ValueRef::U64(probe) = update.value() else {
                    bail!("a stray value: {update:?}")
                };
                if let Some(report) = arrivals.add(probe) {
                    break 'measuring report;
                }
            }
        };
        report.extend(fields(json!({
            "rate": self.rate(settings),
            "hold": name_of(&self.hold),
            "idle": idle_name(settings),
        })));
        report.extend(conditions);
        Ok(report)
    }
}
