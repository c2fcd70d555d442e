//! The stream workload: a publisher gives its paths new values as fast as they are taken, and a
//! subscriber checks the path and the value of every update.

use super::schedule::{self, Cursor, Kind, Step, Stream, with_kinds};
use super::timing::{UPDATES_PER_LOOK, WARM_UP};
use super::{Common, Halves, Hold, Quote, Report, conditions, fields, name_of, ready, rounded};
use anyhow::{Context, Result, anyhow};
use serde_json::json;
use std::time::{Duration, Instant};
use tautline::{
    Batch, Config, Event, Events, Published, Publisher, Subscriber, Update, Updates, ValueRef,
};
use tautline_identity::settings::Settings;

const PREFIX: &str = "/bench/stream/";
const PATIENCE: Duration = Duration::from_secs(60);
/// An update that is not the next in the stream is looked for this far ahead.
const MOST_LOST: u64 = 1 << 24;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    #[arg(long, value_enum, default_value = "inline")]
    hold: Hold,
    #[command(flatten)]
    stream: Stream,
}

#[inline(always)]
fn update(
    batch: &mut Batch,
    path: &Published,
    kind: Kind,
    number: u64,
    long: &mut [u8],
) -> Result<()> {
    match kind {
        Kind::Bool => batch.update(path, schedule::flag(number))?,
        Kind::U8 => batch.update(path, number as u8)?,
        Kind::I8 => batch.update(path, number as i8)?,
        Kind::U16 => batch.update(path, number as u16)?,
        Kind::I16 => batch.update(path, number as i16)?,
        Kind::U32 => batch.update(path, number as u32)?,
        Kind::I32 => batch.update(path, number as i32)?,
        Kind::U64 => batch.update(path, number)?,
        Kind::I64 => batch.update(path, number as i64)?,
        Kind::F32 => batch.update(path, schedule::float(number) as f32)?,
        Kind::F64 => batch.update(path, schedule::float(number))?,
        Kind::Decimal => batch.update(path, schedule::decimal(number))?,
        Kind::DateTime => batch.update(path, schedule::datetime(number))?,
        Kind::Duration => batch.update(path, schedule::duration(number))?,
        Kind::ShortString => batch.update(path, schedule::short_string(number))?,
        Kind::Record => batch.update(path, schedule::quote(number))?,
        Kind::String => batch.update(path, str::from_utf8(schedule::long_value(long, number))?)?,
        Kind::Bytes => batch.update(path, schedule::long_value(long, number))?,
    }
    Ok(())
}

/// Adds the next `count` updates.
#[inline(never)]
fn fill(
    batch: &mut Batch,
    paths: &[Published],
    place: &mut Cursor<'_>,
    count: u32,
    long: &mut [u8],
    kind_of: impl Fn(Step) -> Kind,
) -> Result<()> {
    let mut cursor = *place;
    for _ in 0..count {
        let step = cursor.advance();
        update(batch, &paths[step.path as usize], kind_of(step), cursor.number, long)?;
    }
    *place = cursor;
    Ok(())
}

#[inline(always)]
fn is_expected(update: &Update<'_>, step: Step, number: u64) -> bool {
    if update.index() != step.path as usize {
        return false;
    }
    let kind = step.kind;
    match update.value() {
        ValueRef::Bool(value) => kind == Kind::Bool && value == schedule::flag(number),
        ValueRef::U8(value) => kind == Kind::U8 && value == number as u8,
        ValueRef::I8(value) => kind == Kind::I8 && value == number as i8,
        ValueRef::U16(value) => kind == Kind::U16 && value == number as u16,
        ValueRef::I16(value) => kind == Kind::I16 && value == number as i16,
        ValueRef::U32(value) => kind == Kind::U32 && value == number as u32,
        ValueRef::I32(value) => kind == Kind::I32 && value == number as i32,
        ValueRef::U64(value) => kind == Kind::U64 && value == number,
        ValueRef::I64(value) => kind == Kind::I64 && value == number as i64,
        ValueRef::F32(value) => kind == Kind::F32 && value == schedule::float(number) as f32,
        ValueRef::F64(value) => kind == Kind::F64 && value == schedule::float(number),
        ValueRef::Decimal(value) => kind == Kind::Decimal && schedule::is_decimal(value, number),
        ValueRef::DateTime(value) => kind == Kind::DateTime && value == schedule::datetime(number),
        ValueRef::Duration(value) => kind == Kind::Duration && value == schedule::duration(number),
        ValueRef::String(text) if kind == Kind::ShortString => {
            text == schedule::short_string(number)
        }
        ValueRef::String(text) => {
            kind == Kind::String && text.as_bytes().starts_with(&schedule::digits(number))
        }
        ValueRef::Bytes(bytes) => {
            kind == Kind::Bytes && bytes.starts_with(&schedule::digits(number))
        }
        value @ ValueRef::Map(_) => {
            kind == Kind::Record
                && value.to_record::<Quote>().is_ok_and(|quote| quote == schedule::quote(number))
        }
        _ => false,
    }
}

/// Follows the stream, with each path named by its [`Update::index`].
struct Tally<'a> {
    cursor: Cursor<'a>,
    only_kind: Option<Kind>,
    count: u64,
}

impl Tally<'_> {
    /// Gives how many updates came, and in how long.
    fn receive(&mut self, updates: &mut Updates, time: Duration) -> Result<(u64, Duration)> {
        let start = Instant::now();
        let before = self.count;
        let mut look_at = 0;
        loop {
            let events = updates.recv_timeout(PATIENCE)?;
            with_kinds!(self.only_kind, |kind_of| self.check(events, kind_of))?;
            if self.count >= look_at {
                let elapsed = start.elapsed();
                if elapsed >= time {
                    return Ok((self.count - before, elapsed));
                }
                look_at = self.count + UPDATES_PER_LOOK;
            }
        }
    }

    #[inline(never)]
    fn check(&mut self, events: Events<'_>, kind_of: impl Fn(Step) -> Kind) -> Result<()> {
        let mut cursor = self.cursor;
        self.count += events.len() as u64;
        for event in events {
            let Event::Update(update) = event else { return Err(broken(event)) };
            let step = cursor.advance();
            if !is_expected(&update, Step { kind: kind_of(step), ..step }, cursor.number) {
                cursor = skip_lost(cursor, update)?;
            }
        }
        self.cursor = cursor;
        Ok(())
    }
}

#[cold]
#[inline(never)]
fn skip_lost<'a>(mut cursor: Cursor<'a>, update: Update<'_>) -> Result<Cursor<'a>> {
    for _ in 0..MOST_LOST {
        let step = cursor.advance();
        if is_expected(&update, step, cursor.number) {
            return Ok(cursor);
        }
    }
    Err(broken(Event::Update(update)))
}

#[cold]
fn broken(event: Event<'_>) -> anyhow::Error {
    let event = format!("{event:?}");
    anyhow!("the stream broke, or the halves have different options: {event:.300}")
}

/// Takes each path's first value, and gives the paths' [`Update::index`].
fn learn_indexes(updates: &mut Updates, paths: usize) -> Result<Vec<u32>> {
    let mut indexes = vec![0; paths];
    let mut known = 0;
    while known < paths {
        let events = updates.recv_timeout(PATIENCE).context("the publisher has too few paths")?;
        for event in events {
            let Event::Update(update) = event else { continue };
            let name = update.path().as_str().trim_start_matches(PREFIX);
            let Some(index) = indexes.get_mut(name.parse::<usize>()?) else {
                return Err(broken(Event::Update(update)));
            };
            *index = update.index() as u32;
            known += 1;
        }
    }
    updates.try_recv()?;
    Ok(indexes)
}

impl Halves for Args {
    const NAME: &str = "stream";

    fn common(&self) -> &Common {
        &self.common
    }

    fn publish(&self, config: &Config, _: &Settings) -> Result<()> {
        let steps = self.stream.steps();
        let publisher = Publisher::on(&self.hold.reactor(config)?, config)?;
        let paths = (0..self.stream.paths())
            .map(|at| publisher.publish(format!("{PREFIX}{at}"), ()))
            .collect::<Result<Vec<_>, _>>()?;
        let start = publisher.publish("/bench/start", ())?;
        start.accept_writes(true);
        publisher.registered().wait()?;
        ready(json!({}))?;
        publisher.recv()?;

        let mut long = vec![b'x'; self.stream.long_bytes().unwrap_or(0)];
        let mut cursor = Cursor::new(&steps);
        let mut batch = publisher.batch();
        with_kinds!(self.stream.only_kind(), |kind_of| loop {
            fill(&mut batch, &paths, &mut cursor, self.stream.batch, &mut long, kind_of)?;
            batch.flush()?;
        })
    }

    fn subscribe(&self, config: &Config, settings: &Settings) -> Result<Report> {
        let mut steps = self.stream.steps();
        let reactor = self.hold.reactor(config)?;
        let (subscriber, mut updates) = Subscriber::on(&reactor, config)?;
        let subscription = subscriber.subscribe(format!("{PREFIX}*"))?;
        subscription.established().wait_timeout(PATIENCE)?;
        let conditions = conditions(&subscriber, &reactor, "/bench/start", settings)?;
        let indexes = learn_indexes(&mut updates, self.stream.paths() as usize)?;
        for step in &mut steps {
            step.path = indexes[step.path as usize];
        }
        subscriber.write("/bench/start", ()).wait_timeout(PATIENCE)?;

        let mut tally =
            Tally { cursor: Cursor::new(&steps), only_kind: self.stream.only_kind(), count: 0 };
        tally.receive(&mut updates, WARM_UP)?;
        let (count, elapsed) = tally.receive(&mut updates, self.common.seconds)?;
        let shape = name_of(&self.stream.shape);
        let value = self.stream.value.map_or(shape.clone(), |value| value.to_string());
        let mut report = fields(json!({
            "ns_per_update": rounded(elapsed.as_nanos() as f64 / count as f64, 2),
            "updates": count,
            "lost": tally.cursor.number - tally.count,
            "hold": name_of(&self.hold),
            "paths": self.stream.paths(),
            "batch": self.stream.batch,
            "shape": shape,
            "value": value,
        }));
        report.extend(conditions);
        Ok(report)
    }
}
