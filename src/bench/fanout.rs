//! The fanout workload: the stream's 1,000 paths, to many subscribers that share one process and CPU.

use super::{
    Common, Halves, Hold, Report, Rig, conditions, fields, idle_clients, name_of, ready, rounded,
};
use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use serde_json::json;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};
use tautline::{
    Config, Event, Events, Options, Publisher, Reactor, Route, Subscriber, Subscription, Updates,
    Value, ValueRef,
};
use tautline_identity::metrics::DRIVER_CALLS;
use tautline_identity::settings::Settings;

const PATHS: u64 = 1000;
const WARM_UP: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(60);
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

/// Puts one reader on the list of those that have something to read.
struct Alarm(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.1.lock().push(self.0);
    }
}

struct Reader {
    updates: Updates,
    waker: Waker,
    /// The latest number of each path. The next must be `PATHS` higher.
    last: Vec<f64>,
    _subscriptions: Vec<Subscription>,
}

/// Gives how many updates were lost.
#[inline(never)]
fn check(events: Events<'_>, last: &mut [f64]) -> Result<u64> {
    let mut lost = 0;
    for event in events {
        let Event::Update(update) = event else { bail!("the stream broke: {event:?}") };
        let (ValueRef::F64(number), Some(last)) = (update.value(), last.get_mut(update.index()))
        else {
            bail!("a stray value: {update:?}")
        };
        if number != *last + PATHS as f64 && *last != 0.0 {
            ensure!(number > *last, "an update came twice, or out of order");
            lost += (number - *last) as u64 / PATHS - 1;
        }
        *last = number;
    }
    Ok(lost)
}

impl Args {
    fn reader(
        &self,
        at: usize,
        reactor: &Reactor,
        config: &Config,
        ready: &Arc<Mutex<Vec<usize>>>,
    ) -> Result<Reader> {
        let (subscriber, mut updates) = Subscriber::on(reactor, config)?;
        let patterns = match self.interests {
            Interests::Equal => vec!["/bench/fanout/*".into()],
            Interests::Different => (0..PATHS)
                .filter(|&path| takes(at as u64, path))
                .map(|path| format!("/bench/fanout/{path}"))
                .collect(),
        };
        let subscriptions = patterns
            .iter()
            .map(|pattern| subscriber.subscribe(pattern))
            .collect::<Result<Vec<_>, _>>()?;
        subscriptions
            .iter()
            .try_for_each(|subscription| subscription.established().wait_timeout(PATIENCE))?;
        updates.try_recv()?;
        ready.lock().push(at);
        Ok(Reader {
            updates,
            waker: Arc::new(Alarm(at, ready.clone())).into(),
            last: vec![0.0; PATHS as usize],
            _subscriptions: subscriptions,
        })
    }
}

impl Halves for Args {
    const NAME: &str = "fanout";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config) -> Result<()> {
        let config = config.clone().backlog_bytes(BACKLOG_BYTES).flush_timeout(PATIENCE);
        let publisher = Publisher::on(&self.hold.reactor(&config)?, &config)?;
        let paths = (0..PATHS)
            .map(|at| publisher.publish(format!("/bench/fanout/{at}"), ()))
            .collect::<Result<Vec<_>, _>>()?;
        let (start, calls) =
            (publisher.publish("/bench/start", ())?, publisher.publish("/bench/calls", ())?);
        start.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        publisher.recv()?;
        let (mut batch, mut number, before) = (publisher.batch(), 0.0, DRIVER_CALLS.get());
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
        let (reactor, ready) = (Reactor::inline(config)?, Arc::default());
        let (starter, _) = Subscriber::on(&reactor, config)?;
        let unrelated = (0..self.unrelated)
            .map(|at| starter.subscribe(format!("/unrelated/{at}/*")))
            .collect::<Result<Vec<_>, _>>()?;
        if self.common.route == Route::Edge {
            unrelated
                .iter()
                .try_for_each(|subscription| subscription.established().wait_timeout(PATIENCE))?;
        }
        let mut readers = (0..self.subscribers as usize)
            .map(|at| self.reader(at, &reactor, config, &ready))
            .collect::<Result<Vec<_>>>()?;
        let start = starter.subscribe("/bench/start")?;
        start.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&starter, &reactor, "/bench/start", settings)?;
        // Its reply would wait behind the stream.
        drop(starter.write("/bench/start", ()));

        let (mut lost, mut woken) = (0, Vec::new());
        let mut receive = |time| {
            let (mut start, mut count, calls) = (None, 0, DRIVER_CALLS.get());
            while start.is_none_or(|start: Instant| start.elapsed() < time) {
                std::mem::swap(&mut woken, &mut ready.lock());
                for at in woken.drain(..) {
                    let Reader { updates, waker, last, .. } = &mut readers[at];
                    while let Poll::Ready(events) =
                        std::pin::pin!(updates.recv_async()).poll(&mut Context::from_waker(waker))
                    {
                        let events = events?;
                        count += if start.is_some() { events.len() } else { 0 };
                        start.get_or_insert_with(Instant::now);
                        lost += check(events, last)?;
                    }
                }
                reactor.poll(PATIENCE)?;
            }
            anyhow::Ok((
                count as f64,
                start.map_or(time, |start| start.elapsed()),
                (DRIVER_CALLS.get() - calls) as f64,
            ))
        };
        let (count, elapsed, calls) =
            receive(WARM_UP).and_then(|_| receive(self.common.seconds))?;
        drop(readers);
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
            "deliveries": count as u64,
            "lost": lost,
            "subscribers": self.subscribers,
            "interests": name_of(&self.interests),
            "unrelated": self.unrelated, "hold": name_of(&self.hold),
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
