//! Other systems on the workloads of `taut bench`, one half to a process, on loopback.
//!
//! `cargo xtask compare` runs it. A server or a publisher prints one JSON object when it is ready,
//! and a subscriber prints its figures.

mod bare;
mod counter;
#[cfg(feature = "libraries")]
mod iceoryx;
mod measure;
mod nats;
#[cfg(feature = "libraries")]
mod netidx;
#[cfg(feature = "libraries")]
mod zenoh;
#[cfg(feature = "libraries")]
mod zeromq;

use anyhow::{Result, bail};
use clap::{Parser, ValueEnum};
use std::time::Duration;

/// No half outlives this, whatever becomes of the program that started it.
const LIFETIME: Duration = Duration::from_secs(300);

#[derive(Parser)]
struct Args {
    system: String,
    half: Half,
    workload: Workload,
    #[arg(long)]
    port: u16,
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
    #[arg(long, alias = "count", default_value_t = 1000)]
    paths: usize,
    #[arg(long, default_value_t = 1000)]
    batch: usize,
    /// f64, string:BYTES or bytes:BYTES
    #[arg(long, default_value = "f64")]
    value: String,
    #[arg(long, default_value = "sleep")]
    idle: String,
    #[arg(long)]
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
    /// The system's other way to run: netidx on one thread, or Zenoh's low-latency transport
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
    Fanout,
    Ping,
    Names,
}

impl Args {
    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn value_bytes(&self) -> usize {
        self.value.split_once(':').and_then(|(_, size)| size.parse().ok()).unwrap_or(8)
    }

    /// The paths of each batch in turn, without end.
    fn batches(&self) -> impl Iterator<Item = impl Iterator<Item = usize>> {
        let (paths, batch) = (self.paths, self.batch);
        (0..).map(move |number| {
            (number * batch % paths..paths).chain((0..paths).cycle()).take(batch)
        })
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
