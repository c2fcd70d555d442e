//! What `taut top` knows.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};
use tautline::{ErrorKind, Event, Member, Path, Pattern, Pending, Subscriber, ValueRef};
use tautline_protocol::message::session::Laggards;
use tautline_protocol::text::Format;

pub const POINTS: usize = 20;
const MAX_PATHS: usize = 100_000;
const SAMPLE: Duration = Duration::from_millis(500);
/// No more of a string fits on a screen.
const SHOWN_BYTES: usize = 512;

#[derive(Default)]
pub struct Row {
    pub kind: &'static str,
    /// On one line, with control characters escaped.
    pub text: String,
    pub has_gap: bool,
    /// Changes seen a second. Conflation can only make it lower than the publisher's.
    pub rate: f64,
    pub history: VecDeque<f64>,
    number: Option<f64>,
    changes: u32,
}

pub struct State {
    pub pattern: Pattern,
    pub rows: BTreeMap<Path, Row>,
    pub overflows: bool,
    /// Why the subscription is waiting, if it is.
    pub trouble: Option<String>,
    pub members: Vec<Member>,
    pub laggards: Vec<(u64, Laggards)>,
    pub search: String,
    pub is_searching: bool,
    pub sorts_by_rate: bool,
    pub first_row: usize,
    subscriber: Subscriber,
    asked: Pending<Vec<Member>>,
    sampled_at: Instant,
}

impl State {
    pub fn new(pattern: Pattern, subscriber: Subscriber) -> Self {
        let (
            rows,
            overflows,
            trouble,
            members,
            laggards,
            search,
            is_searching,
            sorts_by_rate,
            first_row,
        ) = Default::default();
        let (asked, sampled_at) = (subscriber.members(), Instant::now());
        Self {
            pattern,
            rows,
            overflows,
            trouble,
            members,
            laggards,
            search,
            is_searching,
            sorts_by_rate,
            first_row,
            subscriber,
            asked,
            sampled_at,
        }
    }

    pub fn take(&mut self, event: Event<'_>) {
        match event {
            Event::Update(update)
                if self.rows.len() >= MAX_PATHS && !self.rows.contains_key(update.path()) =>
            {
                self.overflows = true
            }
            Event::Update(update) => {
                self.rows.entry(update.path().clone()).or_default().set(update.value())
            }
            Event::Gap { path, .. } => {
                self.rows.get_mut(path).into_iter().for_each(|row| row.has_gap = true)
            }
            Event::Unpublished(path) => drop(self.rows.remove(path)),
            Event::Waiting { cause, .. } => self.trouble = Some(cause.to_string()),
            _ => self.trouble = None,
        }
    }

    /// Moves the rates and the sparklines on, and asks after the cluster, if it is time.
    pub fn sample(&mut self) {
        let elapsed = self.sampled_at.elapsed();
        if elapsed < SAMPLE {
            return;
        }
        self.sampled_at += elapsed;
        for row in self.rows.values_mut() {
            row.rate = (row.rate
                + f64::from(std::mem::take(&mut row.changes)) / elapsed.as_secs_f64())
                / 2.0;
            row.history.extend(row.number);
            row.history.drain(..row.history.len().saturating_sub(POINTS));
        }
        self.laggards = tautline::internal::laggards(&self.subscriber);
        match self.asked.wait_timeout(Duration::ZERO) {
            Err(cause) if cause.kind() == ErrorKind::TimedOut => {}
            answer => {
                (self.members, self.asked) = (answer.unwrap_or_default(), self.subscriber.members())
            }
        }
    }

    /// The rows whose path holds the search text, in the chosen order.
    pub fn found(&self) -> Vec<(&Path, &Row)> {
        let search = self.search.to_lowercase();
        let mut found: Vec<_> = self
            .rows
            .iter()
            .filter(|(path, _)| search.is_empty() || path.to_lowercase().contains(&search))
            .collect();
        if self.sorts_by_rate {
            found.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate));
        }
        found
    }
}

impl Row {
    fn set(&mut self, value: ValueRef<'_>) {
        let value = match value {
            ValueRef::String(text) => {
                ValueRef::String(&text[..text.floor_char_boundary(SHOWN_BYTES)])
            }
            ValueRef::Bytes(bytes) => ValueRef::Bytes(&bytes[..bytes.len().min(SHOWN_BYTES)]),
            other => other,
        };
        let (value, mut line) = (value.to_value(), String::new());
        Format::Bars.write_value(&mut line, "", &value);
        let text = line.trim_end().splitn(3, '|').last().unwrap_or_default();
        self.changes += u32::from(!self.kind.is_empty());
        (self.kind, self.text, self.has_gap) =
            (value.type_name(), text[..text.floor_char_boundary(SHOWN_BYTES)].into(), false);
        self.number =
            text.parse().ok().filter(|number: &f64| number.is_finite() && self.kind != "string");
    }
}
