//! The log on standard error: lines of text or of JSON, and no more from one place than a reader can use.

use ahash::AHashMap;
use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde_json::{Map, Value};
use std::io::Write;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

/// One place in the code may log this many lines in a window. Debug lines are not counted.
const BURST: u64 = 20;
const WINDOW: Duration = Duration::from_secs(10);

/// Whether lines are JSON, and whether text has the time.
static STYLE: OnceLock<(bool, bool)> = OnceLock::new();

pub fn start(level: LevelFilter, with_time: bool) -> Result<()> {
    let is_json = match std::env::var("TAUT_LOG_FORMAT").unwrap_or_default().as_str() {
        "" | "text" => false,
        "json" => true,
        _ => bail!("TAUT_LOG_FORMAT is `text` or `json`"),
    };
    STYLE.get_or_init(|| (is_json, with_time));
    Ok(tracing_subscriber::registry()
        .with(Lines::default())
        .with(Targets::new().with_target("taut", level))
        .try_init()?)
}

/// A line that the user has asked for, whatever the level.
pub fn always(message: impl std::fmt::Display) {
    write(Level::INFO, "taut", message.to_string(), Map::new());
}

fn write(level: Level, source: &str, message: String, fields: Map<String, Value>) {
    let ((is_json, with_time), time) =
        (STYLE.get().copied().unwrap_or_default(), format!("{:.6}", jiff::Timestamp::now()));
    let line = if is_json {
        let own = [
            ("time", time),
            ("level", level.to_string()),
            ("source", source.into()),
            ("message", message),
        ];
        Value::Object(
            own.into_iter().map(|(key, text)| (key.into(), text.into())).chain(fields).collect(),
        )
        .to_string()
    } else {
        let start =
            format!("{}{level:>5} {message}", if with_time { time + " " } else { String::new() });
        fields
            .iter()
            .fold(start, |line, (key, value)| format!("{line} {key}={value}"))
            .replace(char::is_control, " ")
    };
    let _ = std::io::stderr().write_all((line + "\n").as_bytes());
}

/// For each place: when its window began, and how often it has spoken since.
#[derive(Default)]
struct Lines(Mutex<AHashMap<Identifier, (Instant, u64)>>);

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (about, now, mut message, mut fields) =
            (event.metadata(), Instant::now(), String::new(), Map::new());
        if *about.level() <= Level::INFO {
            let mut places = self.0.lock();
            let (since, count) = places.entry(about.callsite()).or_insert((now, 0));
            if *since + WINDOW <= now {
                fields
                    .extend((*count > BURST).then(|| ("left_out".into(), (*count - BURST).into())));
                (*since, *count) = (now, 0);
            }
            *count += 1;
            match *count {
                ..BURST => {}
                BURST => {
                    drop(fields.insert(
                        "muted_for".into(),
                        format!("{:.0?}", WINDOW - (now - *since)).into(),
                    ))
                }
                _ => return,
            }
        }
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| match (
            field.name(),
            format!("{value:?}"),
        ) {
            ("message", text) => message = text,
            (name, text) => drop(
                fields.insert(name.into(), text.parse::<u64>().map_or(text.into(), Into::into)),
            ),
        });
        write(*about.level(), about.target(), message, fields);
    }
}
