//! `taut bench`: each workload has a publishing half and a subscribing half, in two processes.

mod crowd;
mod fanout;
mod flush;
mod frames;
pub mod host;
mod idle_clients;
mod latency;
mod machine;
mod names;
mod ping;
mod relay;
mod rig;
mod schedule;
mod stream;
mod timing;
mod tunnel;

use crate::options::Global;
use crate::output;
use anyhow::{Context, Result};
use clap::ValueEnum;
use rig::Rig;
use serde_json::{Value, json};
use std::time::Duration;
use tautline::{Config, Decimal, Driver, Idle, Reactor, Route, Subscriber};
use tautline_identity::settings::Settings;

type Report = serde_json::Map<String, Value>;

/// The record of the stream workload.
#[derive(tautline::Record, PartialEq)]
struct Quote {
    bid: f64,
    ask: f64,
    bid_size: u32,
    ask_size: u32,
    sequence: u64,
}

#[derive(clap::Subcommand)]
pub enum Workload {
    /// The cost of an update, with a publisher that sends as fast as it can
    Stream(stream::Args),
    /// The time from an update to the subscriber's own code, one way
    Latency(latency::Args),
    /// The round trip of a write and its reply
    Ping(ping::Args),
    /// The cost of a delivery, with one publisher and many subscribers
    Fanout(fanout::Args),
    /// The CPU time that a batch takes from the thread that flushes it, by the number of subscribers
    Flush(flush::Args),
    /// The time and the resolver's memory for very many names
    Names(names::Args),
    /// What idle listeners cost a broker, and how fast it splices
    Tunnel(tunnel::Args),
    /// What a forwarded packet costs a relay, in XDP and in user space. It needs root
    Relay(relay::Args),
}

#[derive(clap::Args, Clone)]
struct Common {
    /// How long to measure
    #[arg(long, value_name = "N", default_value = "3", value_parser = seconds)]
    seconds: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// How the two halves prove who they are
    #[arg(long, value_enum, default_value = "key")]
    auth: Auth,
    #[arg(long, default_value = "tcp")]
    route: Route,
    /// With --route edge: publish through the edge too, and so through its search node
    #[arg(long)]
    via_edge: bool,
    /// Keep the counters of --metrics, to see what they cost
    #[arg(long)]
    counting: bool,
    /// Run only this half, against the control plane of --control or --config, for two hosts
    #[arg(long, value_enum)]
    half: Option<Half>,
    /// Pin the half to this CPU
    #[arg(long, requires = "half")]
    cpu: Option<usize>,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Auth {
    Key,
    /// With the caller's ticket, and the first principal in the keytab
    Kerberos,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Half {
    Publisher,
    Subscriber,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Hold {
    /// The application's thread runs the core
    Inline,
    /// The core has a thread of its own
    Threaded,
}

impl Hold {
    fn reactor(self, config: &Config) -> Result<Reactor> {
        Ok(if self == Self::Inline { Reactor::inline(config) } else { Reactor::threaded(config) }?)
    }
}

fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

fn idle_name(settings: &Settings) -> String {
    match settings.reactor.idle.0 {
        Idle::Spin => "spin".into(),
        Idle::SpinThenSleep(time) => format!("spin:{time:?}"),
        _ => "sleep".into(),
    }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    tautline_identity::settings::span(text).and_then(|time| {
        if time.is_zero() { Err("it must be above zero".into()) } else { Ok(time) }
    })
}

/// A workload's two halves.
trait Halves {
    const NAME: &str;

    fn common(&self) -> &Common;

    /// Serves until the process is ended, after it has called [`ready`].
    fn publish(&self, config: &Config, settings: &Settings) -> Result<()>;

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report>;

    /// Runs both halves on this host.
    fn conduct(&self, rig: &Rig) -> Result<Report> {
        rig.run_halves()
    }
}

pub fn run(global: &Global, workload: &Workload) -> Result<()> {
    match workload {
        Workload::Stream(args) => measure(global, args),
        Workload::Latency(args) => measure(global, args),
        Workload::Flush(args) => measure(global, args),
        Workload::Ping(args) => measure(global, args),
        Workload::Fanout(args) => measure(global, args),
        Workload::Names(args) => measure(global, args),
        Workload::Relay(args) => show("relay", relay::run(&global.settings()?, args)?, args.json),
        Workload::Tunnel(args) => {
            show("tunnel", tunnel::run(&global.settings()?, args)?, args.json)
        }
    }
}

fn measure<W: Halves>(global: &Global, workload: &W) -> Result<()> {
    let common = workload.common();
    let settings = global.settings()?;
    if let Some(cpu) = common.cpu {
        machine::pin(cpu)?;
    }
    if common.counting || W::NAME == "fanout" {
        tautline_identity::metrics::start_counting();
    }
    let config = Config::from(settings.clone()).route(common.route);
    let figures = match common.half {
        Some(Half::Publisher) => {
            let is_direct = common.route == Route::Edge && !common.via_edge;
            let config = if is_direct { config } else { config.via(common.route) };
            return workload.publish(&config, &settings);
        }
        Some(Half::Subscriber) => workload.subscribe(&config, &settings)?,
        None => workload.conduct(
            &Rig::new(&settings, common.auth, rig::own_arguments())?.with_route(common.route)?,
        )?,
    };
    show(W::NAME, figures, common.json)
}

fn show(workload: &str, figures: Report, json: bool) -> Result<()> {
    let mut report = fields(json!({ "workload": workload }));
    report.extend(figures);
    report.insert("machine".into(), machine::describe().into());
    let row = |(key, value): (&String, &Value)| {
        format!("{key:<30} {}\n", value.as_str().map_or_else(|| value.to_string(), Into::into))
    };
    output::print(&if json {
        format!("{}\n", Value::Object(report.clone()))
    } else {
        report.iter().map(row).collect()
    })?;
    anyhow::ensure!(
        report.get("lost").is_none_or(|lost| lost == 0),
        "updates were lost, so the figure means nothing"
    );
    Ok(())
}

/// Runs a workload for the demo. `words` are what would follow `taut bench`.
pub fn quick(driver: Driver, words: &str) -> Result<Report> {
    let mut settings = Settings::default();
    settings.reactor.driver.0 = driver;
    let mut arguments = vec!["bench".to_owned()];
    arguments.extend(words.split(' ').map(String::from));
    Rig::new(&settings, Auth::Key, arguments)?.run_halves()
}

/// Whether two halves can spin, each on a CPU of its own.
pub fn can_spin() -> Result<bool> {
    Ok(machine::cpus()?.len() >= 2)
}

fn fields(object: Value) -> Report {
    if let Value::Object(fields) = object { fields } else { Report::new() }
}

fn rounded(figure: f64, places: i32) -> f64 {
    (figure * 10f64.powi(places)).round() / 10f64.powi(places)
}

/// The publishing half says that the other may start, and what it has measured so far.
fn ready(report: Value) -> Result<()> {
    output::print(&format!("{report}\n"))
}

/// What was really used, as the session itself reports it.
fn conditions(
    subscriber: &Subscriber,
    reactor: &Reactor,
    path: &str,
    settings: &Settings,
) -> Result<Report> {
    let publishers = subscriber.publishers(path).wait()?;
    let (route, cipher) = publishers
        .iter()
        .find_map(|publisher| Some((publisher.in_use?, publisher.cipher)))
        .context("the session has ended")?;
    let identity = &settings.identity;
    let named = [
        (identity.kerberos, "kerberos"),
        (identity.oidc.is_some(), "oidc"),
        (identity.key_file.is_some(), "key"),
    ];
    Ok(fields(json!({
        "driver": reactor.driver().to_string(),
        "route": route.to_string(),
        "sealed": cipher.is_some(),
        "cipher": cipher.unwrap_or("none"),
        "auth": named.iter().find(|(used, _)| *used).map_or("anonymous", |(_, name)| name),
    })))
}
