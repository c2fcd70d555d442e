//! The options that several subcommands share. Flags go over the environment, and that over the file.

use crate::child;
use anyhow::Result;
use clap::CommandFactory;
use rustix::process::{Resource, getrlimit, setrlimit};
use std::path::PathBuf;
use std::time::Duration;
use tautline::{Config, Driver, Idle, Route, Value};
use tautline_identity::settings::{self, List, Parsed, Settings};
use tautline_protocol::text::{self, Format, Type};
use tracing::level_filters::LevelFilter;

#[derive(clap::Args)]
#[command(next_help_heading = "Options for every command")]
pub struct Global {
    /// The control plane [env: TAUT_CONTROL] [default: 127.0.0.1:4747]
    #[arg(long, global = true, value_name = "ADDR[,ADDR…]", value_parser = addresses)]
    control: Option<List<String>>,
    /// A TOML file of settings [env: TAUT_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// auto, io-uring or epoll [env: TAUT_DRIVER]
    #[arg(long, global = true)]
    driver: Option<Driver>,
    /// What to do without work: sleep, spin, or spin:200us and then sleep
    #[arg(long, global = true, value_name = "POLICY")]
    idle: Option<Idle>,
    /// The number of cores to run
    #[arg(long, global = true, value_name = "N")]
    cores: Option<usize>,
    /// Allow listening beyond loopback without authentication
    #[arg(long, global = true)]
    insecure: bool,
    /// Leave sessions unsealed where the other end asks for that too
    #[arg(long, global = true)]
    clear: bool,
    /// Log more; twice for much more [env: TAUT_LOG=error|warn|info|debug]
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
    #[arg(long, global = true, hide = true)]
    die_with: Option<i32>,
}

impl Global {
    pub fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::load(self.config.as_deref())?;
        settings.control = self.control.clone().unwrap_or(settings.control);
        settings.reactor.driver = self.driver.map_or(settings.reactor.driver, Parsed);
        settings.reactor.idle = self.idle.map_or(settings.reactor.idle, Parsed);
        settings.reactor.cores = self.cores.or(settings.reactor.cores);
        settings.insecure |= self.insecure;
        settings.clear |= self.clear;
        Ok(settings)
    }

    pub fn config(&self) -> Result<Config> {
        self.settings().map(Config::from)
    }

    /// Sets up logging and limits. A server's log says more, and gives the time.
    pub fn prepare_process(&self, is_server: bool) -> Result<()> {
        self.die_with.into_iter().try_for_each(child::die_with)?;
        let levels = [LevelFilter::WARN, LevelFilter::INFO, LevelFilter::DEBUG, LevelFilter::TRACE];
        let chosen =
            std::env::var("TAUT_LOG").ok().filter(|level| !level.is_empty() && self.verbose == 0);
        let level = chosen.map_or(
            Ok(levels[(usize::from(self.verbose) + usize::from(is_server)).min(3)]),
            |level| level.parse(),
        );
        crate::log::start(level.map_err(|cause| anyhow::anyhow!("TAUT_LOG: {cause}"))?, is_server)?;
        // Each connection takes a descriptor, and the usual soft limit is only 1,024.
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum.map(|hard| hard.min(1 << 22)).max(limit.current);
        let _ = setrlimit(Resource::Nofile, limit);
        Ok(())
    }
}

pub fn addresses(text: &str) -> Result<List<String>, String> {
    let Ok(list) = text.parse::<List<String>>();
    list.0
        .iter()
        .try_for_each(|address| settings::check_address(address))
        .map_err(|cause| cause.0)?;
    if list.0.is_empty() { Err("it names no address".into()) } else { Ok(list) }
}

#[derive(clap::Args, Clone, Copy)]
pub struct Lines {
    /// One JSON object a line, rather than path|type|value
    #[arg(long)]
    json: bool,
}

impl Lines {
    pub fn format(self) -> Format {
        if self.json { Format::Json } else { Format::Bars }
    }
}

/// How values are printed.
#[derive(clap::Args, Clone, Copy)]
pub struct Printing {
    #[command(flatten)]
    lines: Lines,
    /// Show when each value was flushed, and its position in its publisher's log
    #[arg(long)]
    stamps: bool,
}

impl Printing {
    pub fn format(self) -> Format {
        self.lines.format()
    }

    pub fn write(
        self,
        out: &mut String,
        path: &str,
        value: &tautline::Value,
        stamp: Option<(std::time::SystemTime, tautline::Position)>,
    ) {
        if self.stamps {
            self.format().write_stamped(out, path, value, stamp);
        } else {
            self.format().write_value(out, path, value);
        }
    }
}

#[derive(clap::Args)]
pub struct Metrics {
    /// Serve /metrics, for Prometheus, and /health here
    #[arg(long, value_name = "ADDR")]
    metrics: Option<std::net::SocketAddr>,
}

impl Metrics {
    /// Starts serving, at the flag's address or else at `otherwise`.
    pub fn serve(&self, otherwise: Option<std::net::SocketAddr>) -> Result<()> {
        if let Some(address) = self.metrics.or(otherwise) {
            let bound = tautline::serve_metrics(address)?;
            match format!("metrics on http://{bound}/metrics") {
                line if address.port() == 0 => crate::log::always(line),
                line => tracing::info!("{line}"),
            }
        }
        Ok(())
    }
}

/// How a client reaches publishers.
#[derive(clap::Args)]
pub struct Reach {
    /// Use only this route, rather than the tightest that works
    #[arg(long)]
    route: Option<Route>,
}

impl Reach {
    pub fn config(&self, global: &Global) -> Result<Config> {
        Ok(self.route.into_iter().fold(global.config()?, Config::route))
    }
}

#[derive(clap::Args)]
pub struct Patience {
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = settings::span)]
    pub timeout: Duration,
}

/// A value given as an argument. One that does not fit its type is wrong usage.
pub fn value(text: &str, kind: Option<Type>) -> Value {
    let is_number =
        text.parse::<f64>().is_ok() || text.as_bytes().get(1).is_none_or(u8::is_ascii_digit);
    if text.starts_with('-') && !is_number && !std::env::args_os().any(|word| word == "--") {
        wrong_usage(format_args!(
            "unknown option {text:?}; to use it as the value, put `--` before it"
        ));
    }
    let parsed = kind.map_or_else(|| text::guess_value(text), |kind| kind.parse_value(text));
    parsed.unwrap_or_else(|cause| wrong_usage(cause))
}

pub fn wrong_usage(cause: impl std::fmt::Display) -> ! {
    crate::Cli::command().error(clap::error::ErrorKind::ValueValidation, cause).exit()
}
