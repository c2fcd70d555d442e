//! The fanout workload: the stream's 1,000 paths, to many subscribers that share one process and CPU.

use super::crowd::{Crowd, PATHS, PATIENCE};
use super::timing::{FANOUT_WARM_UP, host_cpu_time};
use super::{
    Common, Halves, Hold, Report, Rig, conditions, fields, idle_clients, name_of, ready, rounded,
};
use anyhow::{Result, bail};
use serde_json::json;
use std::time::{Duration, Instant};
use tautline::{Config, Options, Publisher, Reactor, Route, Subscriber, Value};
use tautline_identity::metrics::DRIVER_CALLS;
use tautline_identity::settings::Settings;

/// With the default, a thousand subscribers could hold 16 GiB.
const BACKLOG_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    subscribers: u32,
    #[arg(long, value_enum, default_value = "equal")]
    interests: Interests,
    /// How the publisher holds its core
    #[arg(long, value_enum, default_value = "threaded")]
    hold: Hold,
    /// Hold this many more subscriptions, which match nothing
    #[arg(long, value_name = "N", default_value_t = 0)]
    unrelated: u32,
    /// With --route edge: first measure the edge's memory for this many idle clients of each kind
    #[arg(long, value_name = "N", default_value_t = 500)]
    idle_clients: u32,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
enum Interests {
    /// Each takes every path
    Equal,
    /// Each takes its own scattered tenth of the paths
    Different,
}

fn takes(subscriber: u64, path: u64) -> bool {
    let mixed = (subscriber << 32 | path).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32).is_multiple_of(10)
}

/// Reads for this long, and gives how long it really was.
fn receive(crowd: &mut Crowd, reactor: &Reactor, time: Duration) -> Result<Duration> {
    let start = Instant::now();
    loop {
        crowd.read()?;
        let elapsed = start.elapsed();
        if elapsed >= time {
            return Ok(elapsed);
        }
        reactor.poll(PATIENCE)?;
    }
}

impl Args {
    fn patterns(&self, subscriber: u32) -> Vec<String> {
        match self.interests {
            Interests::Equal => vec!["/bench/fanout/*".into()],
            Interests::Different => (0..PATHS)
                .filter(|&path| takes(subscriber.into(), path))
                .map(|path| format!("/bench/fanout/{path}"))
                .collect(),
        }
    }
}

impl Halves for Args {
    const NAME: &str = "fanout";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config, _: &Settings) -> Result<()> {
        let config = config.clone().backlog_bytes(BACKLOG_BYTES).flush_timeout(PATIENCE);
        let publisher = Publisher::on(&self.hold.reactor(&config)?, &config)?;
        let paths = (0..PATHS)
            .map(|at| publisher.publish(format!("/bench/fanout/{at}"), ()))
            .collect::<Result<Vec<_>, _>>()?;
        let start = publisher.publish("/bench/start", ())?;
        let calls = publisher.publish("/bench/calls", ())?;
        start.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        publisher.recv()?;
        let mut batch = publisher.batch();
        let mut number = 0.0;
        let before = DRIVER_CALLS.get();
        loop {
            for path in &paths {
                number += 1.0;
                batch.update(path, number)?;
            }
            batch.update(&calls, (DRIVER_CALLS.get() - before) as f64 / number)?;
            batch.flush()?;
        }
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let reactor = Reactor::inline(config)?;
        let (starter, _) = Subscriber::on(&reactor, config)?;
        let unrelated = (0..self.unrelated)
            .map(|at| starter.subscribe(format!("/unrelated/{at}/*")))
            .collect::<Result<Vec<_>, _>>()?;
        if self.common.route == Route::Edge {
            unrelated
                .iter()
                .try_for_each(|subscription| subscription.established().wait_timeout(PATIENCE))?;
        }
        let mut crowd = Crowd::default();
        for subscriber in 0..self.subscribers {
            crowd.add(&reactor, config, &self.patterns(subscriber))?;
        }
        let start = starter.subscribe("/bench/start")?;
        start.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&starter, &reactor, "/bench/start", settings)?;
        // Its reply would wait behind the stream.
        drop(starter.write("/bench/start", ()));

        crowd.read()?;
        while crowd.deliveries == 0 {
            reactor.poll(PATIENCE)?;
            crowd.read()?;
        }
        receive(&mut crowd, &reactor, FANOUT_WARM_UP)?;
        crowd.deliveries = 0;
        let calls_before = DRIVER_CALLS.get();
        let cpu_before = host_cpu_time()?;
        let mut elapsed = Duration::ZERO;
        while crowd.deliveries == 0 {
            elapsed += receive(&mut crowd, &reactor, self.common.seconds)?;
        }
        let cpu = host_cpu_time()?.saturating_sub(cpu_before);
        let calls = (DRIVER_CALLS.get() - calls_before) as f64;
        let count = crowd.deliveries as f64;
        let lost = crowd.lost;
        drop(crowd);
        let publisher_calls =
            starter.subscribe_with("/bench/calls", Options::default().conflate(true))?;
        publisher_calls.established().wait_timeout(PATIENCE)?;
        let deliveries_per_update = f64::from(self.subscribers)
            / if self.interests == Interests::Equal { 1.0 } else { 10.0 };
        let Some(Value::F64(publisher_calls)) = publisher_calls.last() else {
            bail!("the publisher did not count its system calls")
        };
        let mut report = fields(json!({
            "ns_per_delivery": rounded(elapsed.as_nanos() as f64 / count, 2),
            "cpu_ns_per_delivery": rounded(cpu.as_nanos() as f64 / count, 2),
            "deliveries": count as u64,
            "lost": lost,
            "subscribers": self.subscribers,
            "interests": name_of(&self.interests),
            "unrelated": self.unrelated,
            "hold": name_of(&self.hold),
            "publisher_calls_per_update": rounded(publisher_calls, 6),
            "subscriber_calls_per_update": rounded(calls / count * deliveries_per_update, 6),
        }));
        report.extend(conditions);
        Ok(report)
    }

    fn conduct(&self, rig: &Rig) -> Result<Report> {
        let memory = (self.common.route == Route::Edge && self.idle_clients > 0)
            .then(|| idle_clients::measure(rig, self.idle_clients))
            .transpose()?;
        rig.run_halves()
            .map(|report| report.into_iter().chain(memory.into_iter().flatten()).collect())
    }
}
