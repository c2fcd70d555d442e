//! The ping workload: a write of one number, and the reply that gives it back.

use super::timing::{self, WARM_UP};
use super::{Common, Halves, Hold, Report, conditions, fields, idle_name, name_of, ready};
use anyhow::{Result, ensure};
use serde_json::json;
use std::time::{Duration, Instant};
use tautline::{Config, Publisher, PublisherEvent, Subscriber, Value};
use tautline_identity::settings::Settings;

const PATH: &str = "/bench/ping";
const PATIENCE: Duration = Duration::from_secs(30);
/// A sleep can overshoot by about this much, so the last stretch before a ping is spun.
const TIMER_SLACK: Duration = Duration::from_micros(200);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_enum, default_value = "inline")]
    hold: Hold,
    /// Pings a second. Each is timed from when it was due, so a stall counts against all that it delays
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
}

fn wait_until(due: Instant) -> Instant {
    std::thread::sleep(due.saturating_duration_since(Instant::now() + TIMER_SLACK));
    while Instant::now() < due {
        std::hint::spin_loop();
    }
    due
}

impl Halves for Args {
    const NAME: &str = "ping";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config, _: &Settings) -> Result<()> {
        let publisher = Publisher::on(&self.hold.reactor(config)?, config)?;
        let path = publisher.publish(PATH, ())?;
        path.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        loop {
            if let PublisherEvent::Write(write) = publisher.recv()? {
                let number = write.value().to_value();
                write.reply(number)?;
            }
        }
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let reactor = self.hold.reactor(config)?;
        let (subscriber, _) = Subscriber::on(&reactor, config)?;
        let subscription = subscriber.subscribe(PATH)?;
        subscription.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&subscriber, &reactor, PATH, settings)?;
        let measure = |time: Duration, rate: Option<u32>| {
            let mut trips = timing::histogram();
            let start = Instant::now();
            for number in 0u64.. {
                let due = rate
                    .map(|rate| start + Duration::from_secs_f64(number as f64 / f64::from(rate)));
                if number > 0 && due.unwrap_or(start).max(Instant::now()) >= start + time {
                    break;
                }
                let sent = due.map_or_else(Instant::now, wait_until);
                let reply = subscriber.write(PATH, number).wait_timeout(PATIENCE)?;
                trips.saturating_record(sent.elapsed().as_nanos() as u64);
                ensure!(reply == Value::U64(number), "ping {number} was answered with {reply:?}");
            }
            Ok(trips)
        };
        measure(WARM_UP, None)?;
        let trips = measure(self.common.seconds, self.rate)?;
        let mut report = timing::percentiles(&trips);
        report.extend(fields(json!({
            "round_trips": trips.len(),
            "rate": self.rate,
            "hold": name_of(&self.hold),
            "idle": idle_name(settings),
        })));
        report.extend(conditions);
        Ok(report)
    }
}
