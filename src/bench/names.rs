//! The names workload: publishing very many paths, then subscribing to each by its name.

use super::{Common, Half, Halves, Report, Rig, conditions, fields, machine, ready, rounded};
use anyhow::{Result, ensure};
use serde_json::json;
use std::fmt::Write;
use std::time::Instant;
use tautline::{Config, Publisher, Reactor, Subscriber, Value};
use tautline_identity::settings::Settings;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
}

impl Args {
    fn for_each_name<T>(
        &self,
        mut act: impl FnMut(&str, u32) -> tautline::Result<T>,
    ) -> Result<Vec<T>> {
        let (mut name, mut handles) = (String::new(), Vec::with_capacity(self.count as usize));
        for at in 0..self.count {
            name.clear();
            write!(name, "/market/venue{}/SYM{:07}/bid", at % 10, at / 10)?;
            handles.push(act(&name, at)?);
        }
        Ok(handles)
    }
}

impl Halves for Args {
    const NAME: &str = "names";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config, _: &Settings) -> Result<()> {
        let start = Instant::now();
        let publisher = Publisher::new(config)?;
        let _paths = self.for_each_name(|name, at| publisher.publish(name, f64::from(at)))?;
        publisher.registered().wait()?;
        ready(json!({ "publish_seconds": rounded(start.elapsed().as_secs_f64(), 4) }))?;
        loop {
            publisher.recv()?;
        }
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let (start, reactor) = (Instant::now(), Reactor::threaded(config)?);
        let (subscriber, _) = Subscriber::on(&reactor, config)?;
        let subscriptions = self.for_each_name(|name, _| subscriber.subscribe(name))?;
        subscriptions.iter().try_for_each(|subscription| subscription.established().wait())?;
        let mut report = fields(
            json!({ "subscribe_seconds": rounded(start.elapsed().as_secs_f64(), 4), "count": self.count }),
        );
        for (subscription, at) in subscriptions.iter().zip(0..) {
            ensure!(
                subscription.last() == Some(Value::F64(f64::from(at))),
                "name {at} has the wrong value"
            );
        }
        report.extend(conditions(
            &subscriber,
            &reactor,
            "/market/venue0/SYM0000000/bid",
            settings,
        )?);
        // The process is about to end, which is quicker than unsubscribing one by one.
        std::mem::forget(subscriptions);
        Ok(report)
    }

    fn conduct(&self, rig: &Rig) -> Result<Report> {
        let (control, count) = (rig.control.id(), f64::from(self.count));
        let empty = machine::resident_bytes(control)?;
        let (_publisher, mut report) = rig.start(Half::Publisher)?;
        let (grown, before) =
            (machine::resident_bytes(control)?.saturating_sub(empty), machine::cpu_time(control)?);
        let subscribed = rig.start(Half::Subscriber)?.1;
        let resolving = machine::cpu_time(control)?.saturating_sub(before);
        report.extend(fields(json!({
            "resolver_bytes_per_name": rounded(grown as f64 / count, 1),
            "resolutions_per_core_second": (count / resolving.as_secs_f64()).round() as u64,
        })));
        report.extend(subscribed);
        Ok(report)
    }
}
