//! Other systems on the workloads of `taut bench`, one half to a process, on loopback.
//!
//! `cargo xtask compare` runs it. A server or a publisher prints one JSON object when it is ready,
//! and a subscriber prints its figures.

#[cfg(feature = "aeron")]
mod aeron;
mod bare;
mod counter;
#[cfg(feature = "libraries")]
mod iceoryx;
mod measure;
mod nats;
#[cfg(feature = "libraries")]
mod netidx;
#[path = "../../../src/bench/schedule.rs"]
mod schedule;
#[path = "../../../src/bench/timing.rs"]
mod timing;
#[cfg(feature = "libraries")]
mod zenoh;
#[cfg(feature = "libraries")]
mod zeromq;

use anyhow::{Result, bail};
use clap::{Parser, ValueEnum};
use rust_decimal::Decimal;
use std::time::Duration;
use timing::Pacer;

/// No half outlives this, whatever becomes of the program that started it.
const LIFETIME: Duration = Duration::from_secs(300);

/// The record of the stream workload.
#[derive(PartialEq)]
struct Quote {
    bid: f64,
    ask: f64,
    bid_size: u32,
    ask_size: u32,
    sequence: u64,
}

#[derive(Parser)]
struct Args {
    system: String,
    half: Half,
    workload: Workload,
    #[arg(long)]
    port: u16,
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
    /// ZeroMQ, NATS, Zenoh and Aeron carry plain bytes, and only the size of a value applies to them
    #[command(flatten)]
    stream: schedule::Stream,
    /// For names: how many
    #[arg(long)]
    count: Option<u32>,
    #[arg(long, default_value = "sleep")]
    idle: String,
    /// For latency: probes a second
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    #[arg(long, default_value_t = 1)]
    subscribers: usize,
    #[arg(long, default_value = "equal")]
    interests: String,
    #[arg(long, default_value_t = 0)]
    unrelated: usize,
    /// For netidx: the service principal
    #[arg(long)]
    kerberos: Option<String>,
    /// The system's other way to run: netidx on one thread, Zenoh's low-latency transport, or
    /// iceoryx2's requests and responses
    #[arg(long)]
    alternative: bool,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Half {
    Server,
    Publisher,
    Subscriber,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Workload {
    Stream,
    Latency,
    Fanout,
    Ping,
    Names,
}

impl Args {
    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn time(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }

    fn paths(&self) -> usize {
        self.count.unwrap_or(self.stream.paths()) as usize
    }

    fn value_bytes(&self) -> usize {
        self.stream.long_bytes().unwrap_or(size_of::<f64>())
    }

    fn spins(&self) -> bool {
        self.idle == "spin"
    }

    fn pacer(&self) -> Pacer {
        Pacer::new(self.rate.unwrap_or(timing::usual_rate(self.spins())), self.spins())
    }

    /// The same choice as `taut bench fanout` makes.
    #[cfg(feature = "libraries")]
    fn takes(&self, subscriber: usize, path: usize) -> bool {
        let mixed = ((subscriber << 32 | path) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.interests == "equal"
            || ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32).is_multiple_of(10)
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    std::thread::spawn(|| {
        std::thread::sleep(LIFETIME);
        std::process::exit(1)
    });
    match args.system.as_str() {
        #[cfg(feature = "aeron")]
        "aeron-ipc" => aeron::run(&args, aeron::Medium::Ipc),
        #[cfg(feature = "aeron")]
        "aeron-udp" => aeron::run(&args, aeron::Medium::Udp),
        "bare" => bare::run(&args),
        "counter" => counter::run(&args),
        "nats" => nats::run(&args),
        #[cfg(feature = "libraries")]
        "iceoryx2" => iceoryx::run(&args),
        #[cfg(feature = "libraries")]
        "netidx" => netidx::run(&args),
        #[cfg(feature = "libraries")]
        "zenoh" => zenoh::run(&args).map_err(|cause| anyhow::anyhow!(cause)),
        #[cfg(feature = "libraries")]
        "zeromq" => zeromq::run(&args),
        other => bail!("this build has no system `{other}`"),
    }
}
