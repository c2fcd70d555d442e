//! The stream workload: a publisher gives its paths new values in turn, as fast as they are taken.
//!
//! Each value holds the number of its update, so the subscriber can check every one.

use super::{Common, Halves, Hold, Report, conditions, fields, name_of, ready, rounded};
use anyhow::{Result, bail, ensure};
use serde_json::json;
use std::time::{Duration, Instant};
use tautline::{Batch, Config, Event, Events, Published, Publisher, Subscriber, ValueRef};
use tautline_identity::settings::Settings;

const WARM_UP: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(60);
/// The number of an update, in a string or a blob.
const DIGITS: usize = 16;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_enum, default_value = "inline")]
    hold: Hold,
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    paths: u32,
    /// Updates for each flush
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    batch: u32,
    /// f64, string:BYTES or bytes:BYTES
    #[arg(long, default_value = "f64", value_parser = Payload::parse)]
    value: Payload,
}

#[derive(Clone, Copy)]
enum Payload {
    F64,
    String(usize),
    Bytes(usize),
}

impl Payload {
    fn parse(text: &str) -> Result<Self> {
        let (kind, size) = text
            .split_once(':')
            .map_or(Ok((text, DIGITS)), |(kind, size)| size.parse().map(|size| (kind, size)))?;
        ensure!(
            (DIGITS..=64 << 20).contains(&size),
            "the size must be between {DIGITS} bytes and 64 MiB"
        );
        Ok(match kind {
            "f64" => Self::F64,
            "string" => Self::String(size),
            "bytes" => Self::Bytes(size),
            _ => bail!("use f64, string:BYTES or bytes:BYTES"),
        })
    }

    fn name(self) -> String {
        match self {
            Self::F64 => "f64".into(),
            Self::String(size) => format!("string:{size}"),
            Self::Bytes(size) => format!("bytes:{size}"),
        }
    }
}

/// Seven bits a byte, so that it is ASCII.
fn write_number(bytes: &mut [u8], number: u64) {
    bytes[..8].copy_from_slice(&(number & 0x7f7f_7f7f_7f7f_7f7f).to_le_bytes());
    bytes[8..DIGITS].copy_from_slice(&(number >> 7 & 0x0101_0101_0101_0101).to_le_bytes());
}

#[inline(always)]
fn number_in(value: ValueRef<'_>) -> Option<u64> {
    let bytes = match value {
        ValueRef::F64(number) => return Some(number as i64 as u64),
        ValueRef::String(text) => text.as_bytes(),
        ValueRef::Bytes(bytes) => bytes,
        _ => return None,
    };
    Some(
        u64::from_le_bytes(*bytes.first_chunk()?)
            | u64::from_le_bytes(*bytes.get(8..)?.first_chunk()?) << 7,
    )
}

#[derive(Default)]
struct Tally {
    /// The latest number of each path, as an application would keep it.
    last: Vec<u64>,
    latest: u64,
    count: u64,
}

impl Tally {
    #[inline(never)]
    fn check(&mut self, events: Events<'_>) -> Result<()> {
        let (last, mut latest) = (&mut self.last[..], self.latest);
        self.count += events.len() as u64;
        for event in events {
            let Event::Update(update) = event else { return Err(broken(event)) };
            match (number_in(update.value()), last.get_mut(update.index())) {
                (Some(number), Some(slot)) if number > latest => (*slot, latest) = (number, number),
                _ => return Err(broken(Event::Update(update))),
            }
        }
        self.latest = latest;
        Ok(())
    }
}

#[cold]
fn broken(event: Event<'_>) -> anyhow::Error {
    anyhow::anyhow!(
        "the stream broke, or the halves have different options: {:.300}",
        format!("{event:?}")
    )
}

impl Args {
    fn send(
        &self,
        publisher: &Publisher,
        paths: &[Published],
        mut update: impl FnMut(&mut Batch, &Published, u64) -> Result<()>,
    ) -> Result<()> {
        let (mut batch, mut number, mut rest) = (publisher.batch(), 0, paths);
        loop {
            let mut room = self.batch as usize;
            while room > 0 {
                let (now, later) = rest.split_at(room.min(rest.len()));
                for path in now {
                    number += 1;
                    update(&mut batch, path, number)?;
                }
                (room, rest) = (room - now.len(), if later.is_empty() { paths } else { later });
            }
            batch.flush()?;
        }
    }
}

impl Halves for Args {
    const NAME: &str = "stream";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config) -> Result<()> {
        let publisher = Publisher::on(&self.hold.reactor(config)?, config)?;
        let paths = (0..self.paths)
            .map(|at| publisher.publish(format!("/bench/stream/{at}"), ()))
            .collect::<Result<Vec<_>, _>>()?;
        let start = publisher.publish("/bench/start", ())?;
        start.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        publisher.recv()?;
        match self.value {
            Payload::F64 => self.send(&publisher, &paths, |batch, path, number| {
                Ok(batch.update(path, number as i64 as f64)?)
            }),
            Payload::String(size) | Payload::Bytes(size) => {
                let (mut bytes, is_text) =
                    (vec![b'x'; size], matches!(self.value, Payload::String(_)));
                self.send(&publisher, &paths, |batch, path, number| {
                    write_number(&mut bytes, number);
                    Ok(if is_text {
                        batch.update(path, str::from_utf8(&bytes)?)
                    } else {
                        batch.update(path, &bytes)
                    }?)
                })
            }
        }
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let reactor = self.hold.reactor(config)?;
        let (subscriber, mut updates) = Subscriber::on(&reactor, config)?;
        let subscription = subscriber.subscribe("/bench/stream/*")?;
        subscription.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&subscriber, &reactor, "/bench/start", settings)?;
        updates.try_recv()?;
        subscriber.write("/bench/start", ()).wait_timeout(PATIENCE)?;

        let mut tally = Tally { last: vec![0; self.paths as usize], ..Tally::default() };
        let mut receive = |time| {
            let (start, before) = (Instant::now(), tally.count);
            while start.elapsed() < time {
                tally.check(updates.recv_timeout(PATIENCE)?)?;
            }
            anyhow::Ok((tally.count - before, start.elapsed()))
        };
        let (count, elapsed) = receive(WARM_UP).and_then(|_| receive(self.common.seconds))?;
        let mut report = fields(json!({
            "ns_per_update": rounded(elapsed.as_nanos() as f64 / count as f64, 2),
            "updates": count,
            "lost": tally.latest - tally.count,
            "hold": name_of(&self.hold),
            "paths": self.paths,
            "batch": self.batch,
            "value": self.value.name(),
        }));
        report.extend(conditions);
        Ok(report)
    }
}
