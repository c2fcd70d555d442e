//! `taut pub`

use crate::options::{self, Global, Lines};
use crate::output::{self, Reported, note};
use ahash::{AHashMap, AHashSet};
use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use std::io::Read;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use tautline::{
    Batch, Config, ErrorKind, Path, Published, Publisher, PublisherEvent, Route, Value,
};
use tautline_identity::settings;
use tautline_protocol::encoding;
use tautline_protocol::text::{Format, Line, Type};

#[derive(clap::Args)]
#[command(
    after_help = "Each line is path|type|value, such as /market/bid|f64|1.0841. DROP|path unpublishes. \
    WRITE|path accepts writes: each becomes the path's value, is printed, and is sent back as the reply."
)]
pub struct Args {
    /// Publish one value under this path, rather than read standard input
    #[arg(requires = "value")]
    path: Option<Path>,
    #[arg(allow_hyphen_values = true)]
    value: Option<String>,
    /// The type of VALUE. Without it, VALUE is read as JSON or else as a string
    #[arg(long = "type", value_name = "TYPE", requires = "value")]
    kind: Option<Type>,
    /// At the end of the input, deliver it to the current subscribers and exit; with 1 if it evicted any
    #[arg(long)]
    exit: bool,
    #[command(flatten)]
    lines: Lines,
    /// Be reached through a broker or a relay, from behind NAT, or publish through an edge
    #[arg(long, value_name = "ROUTE")]
    via: Option<Route>,
    /// With --via relay, the relays that may sponsor it [default: any]
    #[arg(long, value_name = "ADDR[,ADDR…]")]
    sponsor: Option<String>,
    /// Where to listen [default: a free port on the address that faces the control plane]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The host or host:port at which others reach this publisher, in a container or behind NAT
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// How long to wait for a full subscriber before evicting it [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = settings::span)]
    flush_timeout: Option<Duration>,
    #[command(flatten)]
    metrics: crate::options::Metrics,
}

/// What the threads tell the main one.
enum Progress {
    InputEnded(Result<()>),
    Signal,
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    args.metrics.serve(None)?;
    let single = args.path.zip(args.value.map(|text| options::value(&text, args.kind)));
    let config = args.listen.into_iter().fold(global.config()?, Config::listen);
    let config = args.via.into_iter().fold(config, Config::via);
    let config = args.sponsor.as_deref().into_iter().fold(config, Config::sponsor);
    let config = args.advertise.as_deref().into_iter().fold(config, Config::advertise);
    let publisher =
        Publisher::new(&args.flush_timeout.into_iter().fold(config, Config::flush_timeout))?;
    tolerate_outage(publisher.registered().wait(), args.exit)?;

    let (progress, reports) = mpsc::channel();
    let (mut signals, signalled) = (crate::server::stop_signals()?, progress.clone());
    std::thread::spawn(move || {
        signals.forever().try_for_each(|_| signalled.send(Progress::Signal))
    });
    let (sheet, format) = (Arc::new(Mutex::new(Sheet::new(&publisher))), args.lines.format());
    let (writes, written) = (publisher.clone(), sheet.clone());
    std::thread::spawn(move || serve_writes(&writes, &written, format));
    let (input, bad_lines) = (publisher.clone(), Arc::new(AtomicBool::new(false)));
    let any_bad = bad_lines.clone();
    std::thread::spawn(move || {
        let published = match single {
            Some((path, value)) => sheet.lock().apply(Line::Publish(path, value)),
            None => read_input(&sheet, format, &any_bad),
        };
        progress.send(Progress::InputEnded(published.and_then(|()| {
            let (registered, mut sheet) = (input.registered().wait(), sheet.lock());
            match registered {
                Err(cause) if is_refusal(&cause) && sheet.paths.len() > 1 => {
                    any_bad.store(true, Relaxed);
                    sheet.complain(&cause);
                    Ok(())
                }
                other => tolerate_outage(other, args.exit),
            }
        })))
    });

    let mut outcome = Ok(());
    if let Progress::InputEnded(ended) = reports.recv()? {
        outcome = ended;
        if outcome.is_ok() && !args.exit {
            reports.recv()?;
        }
    }
    publisher.shutdown().wait()?;
    let evictions = publisher.evictions();
    if args.exit && evictions > 0 && outcome.is_ok() {
        bail!("not everything was delivered: {evictions} of the subscribers were evicted");
    }
    if bad_lines.load(Relaxed) { outcome.and(Err(Reported.into())) } else { outcome }
}

/// A name that is refused, like a bad line, does not stop the others.
fn is_refusal(cause: &tautline::Error) -> bool {
    matches!(cause.kind(), ErrorKind::Denied | ErrorKind::Limit)
}

/// A publisher that stays can wait for its control plane.
fn tolerate_outage(registered: tautline::Result<()>, exits: bool) -> Result<()> {
    match registered {
        Err(cause) if cause.kind() == ErrorKind::Unreachable && !exits => {
            note(format_args!("waiting: {cause}"));
            Ok(())
        }
        other => Ok(other?),
    }
}

fn read_input(sheet: &Mutex<Sheet>, format: Format, any_bad: &AtomicBool) -> Result<()> {
    let (mut lines, mut buffer, mut input) =
        (encoding::Lines::default(), vec![0; 64 << 10], std::io::stdin().lock());
    loop {
        let length = match input.read(&mut buffer) {
            Err(cause) if cause.kind() == std::io::ErrorKind::Interrupted => continue,
            read => read.context("cannot read standard input")?,
        };
        let mut sheet = sheet.lock();
        lines.feed(&buffer[..length], |number, text| {
            let applied =
                text.map_err(Into::into).and_then(|text| sheet.apply(format.parse(text)?));
            let closed = |cause: &anyhow::Error| {
                cause
                    .downcast_ref()
                    .is_some_and(|cause: &tautline::Error| cause.kind() == ErrorKind::Closed)
            };
            if let Err(cause) = applied
                && !closed(&cause)
            {
                note(format_args!("line {number}: {cause}"));
                any_bad.store(true, Relaxed);
            }
        });
        sheet.finish_chunk()?;
        if length == 0 {
            return Ok(());
        }
    }
}

fn serve_writes(publisher: &Publisher, sheet: &Mutex<Sheet>, format: Format) -> Result<()> {
    loop {
        let PublisherEvent::Write(write) = publisher.recv()? else { continue };
        let (value, mut line) = (write.value().to_value(), String::new());
        format.write_value(&mut line, write.path(), &value);
        // With nobody to read them, writes are still applied.
        let _ = output::print(&line);
        let sheet = &mut *sheet.lock();
        match sheet.paths.get(write.path()) {
            Some((path, _)) => sheet
                .batch
                .update(path, &value)
                .and_then(|()| sheet.batch.flush())
                .and_then(|_| write.reply(&value))?,
            None => write.reply(Value::Error("it has just been unpublished".into()))?,
        }
    }
}

/// The published paths.
struct Sheet {
    publisher: Publisher,
    batch: Batch,
    /// Each with the number of introductions that had been made when it was published.
    paths: AHashMap<Path, (Published, u64)>,
    /// Named by `WRITE|` before they have a value.
    writable_soon: AHashSet<Path>,
    introductions: u64,
    /// Each introduction moves this on by twenty times what it took, which bounds their share.
    introduce_after: Instant,
    last_complaint: String,
}

impl Sheet {
    fn new(publisher: &Publisher) -> Self {
        Self {
            publisher: publisher.clone(),
            batch: publisher.batch(),
            paths: AHashMap::new(),
            writable_soon: AHashSet::new(),
            introductions: 0,
            introduce_after: Instant::now(),
            last_complaint: String::new(),
        }
    }

    fn apply(&mut self, line: Line) -> Result<()> {
        match line {
            Line::Publish(path, value) => match self.paths.get(&path) {
                Some((held, age)) => {
                    let is_new = *age == self.introductions;
                    self.batch.update(held, value)?;
                    self.introduce(is_new);
                }
                None => self.publish(path, &value)?,
            },
            Line::Drop(path) => {
                let (held, age) =
                    self.paths.remove(&path).with_context(|| format!("{path} is not published"))?;
                self.introduce(age == self.introductions);
                self.batch.flush()?;
                drop(held);
            }
            Line::AcceptWrites(path) => match self.paths.get(&path) {
                Some((held, _)) => held.accept_writes(true),
                None => drop(self.writable_soon.insert(path)),
            },
            Line::Nothing => {}
        }
        Ok(())
    }

    fn publish(&mut self, path: Path, value: &Value) -> Result<()> {
        if !self.batch.is_empty() {
            self.batch.flush()?;
        }
        let held = self.publisher.publish(&path, value)?;
        if self.writable_soon.remove(&path) {
            held.accept_writes(true);
        }
        self.paths.insert(path, (held, self.introductions));
        Ok(())
    }

    /// Before a new path's first value is replaced, lets subscribers that were waiting for it connect.
    fn introduce(&mut self, path_is_new: bool) {
        let allowance = Duration::from_secs(2);
        if path_is_new && self.introduce_after < Instant::now() + 20 * allowance {
            let start = Instant::now();
            if let Err(cause) = self.publisher.registered().wait_timeout(allowance)
                && cause.kind() != ErrorKind::Closed
            {
                self.complain(&cause);
                if !is_refusal(&cause) {
                    self.introduce_after = start + 30 * allowance;
                }
            }
            self.introductions += 1;
            self.introduce_after = self.introduce_after.max(start) + 20 * start.elapsed();
        }
    }

    fn complain(&mut self, cause: &tautline::Error) {
        if std::mem::replace(&mut self.last_complaint, cause.to_string()) != self.last_complaint {
            note(cause);
        }
    }

    fn finish_chunk(&mut self) -> Result<()> {
        self.writable_soon
            .iter()
            .cloned()
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|path| self.publish(path, &Value::Null))?;
        Ok(self.batch.flush().map(drop)?)
    }
}
