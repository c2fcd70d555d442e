//! Cutting the log into runs: updates in a row that go to the same subscribers, as one copy.

use crate::log::{Entry, Naming, Span};
use crate::scattered::{self, Scattered};
use std::ops::Range;
use tautline_protocol::leb128;
use tautline_protocol::sets::SetId;
use tautline_protocol::stamp::{self, Stamp};

/// Runs of fewer updates than this cost more to find than they save.
const SHORT_RUN: usize = 4;
/// The fewest updates that are taken as [`Scattered`].
const LEAST_SCATTERED: usize = 16;

/// Updates with one audience, and the stamp items between them.
pub struct Run<'a> {
    pub audience: SetId,
    pub entries: &'a [Entry],
    /// Where in the span its bytes lie.
    pub range: Range<usize>,
    pub bytes: &'a [u8],
    before: Stamp,
    /// The stamp that a stream has after the bytes.
    pub after: Stamp,
}

impl<'a> Run<'a> {
    /// The stamp that a stream which has `present` must be given before the bytes.
    #[inline(always)]
    pub fn needs(&self, present: &Stamp) -> Stamp {
        let opens_with_time = !self.entries[0].is_update();
        Stamp {
            nanos: if opens_with_time { present.nanos } else { self.before.nanos },
            ..self.before
        }
    }

    #[inline(always)]
    pub fn is_short(&self) -> bool {
        self.entries.len() < SHORT_RUN
    }

    pub fn ids(&self) -> impl Iterator<Item = u32> + Clone + use<'a> {
        self.entries.iter().map(|entry| entry.id).filter(|&id| id != 0)
    }

    /// The id, the value and the stamp of each update.
    pub fn updates(&self) -> impl Iterator<Item = (u32, &'a [u8], Stamp)> + use<'a> {
        let mut rest = self.bytes;
        let mut next = self.before;
        self.entries.iter().filter_map(move |entry| {
            let (item, after) = rest.split_at(entry.length as usize);
            rest = after;
            if !entry.is_update() {
                next.apply_all(item);
                return None;
            }
            let stamp = next;
            next = next.after(1);
            Some((entry.id, &item[leb128::width(entry.id)..], stamp))
        })
    }
}

/// `audiences` is by id, and those beyond its end have none.
#[inline(always)]
pub fn audience_of(audiences: &[SetId], id: u32) -> SetId {
    audiences.get(id as usize).copied().unwrap_or(SetId::EMPTY)
}

pub enum Piece<'a> {
    Run(Run<'a>),
    Naming(Naming<'a>, Stamp),
}

/// A walk through a span.
pub struct Runs<'a> {
    entries: &'a [Entry],
    bytes: &'a [u8],
    at: usize,
    pub stamp: Stamp,
    /// All but the last so many entries are known not to be scattered.
    unexamined: usize,
}

impl<'a> Runs<'a> {
    #[inline(always)]
    pub fn new(span: &Span<'a>, stamp: Stamp) -> Self {
        Self { entries: span.entries, bytes: span.bytes, at: 0, stamp, unexamined: usize::MAX }
    }

    /// Takes the next updates, if they would make only short runs.
    #[inline(always)]
    pub fn take_scattered(&mut self, audiences: &[SetId]) -> Option<Scattered<'a>> {
        if !(LEAST_SCATTERED..=self.unexamined).contains(&self.entries.len()) {
            return None;
        }
        let bytes = &self.bytes[self.at..];
        let mut count = 0;
        let mut length = 0;
        let mut runs = 0;
        let mut previous = SetId::EMPTY;
        for entry in self.entries.iter().take(scattered::MOST_UPDATES) {
            if !entry.is_update()
                || entry.length as usize > scattered::LONGEST_BYTES
                || length + scattered::LONGEST_BYTES > bytes.len()
            {
                break;
            }
            let audience = audience_of(audiences, entry.id);
            runs += usize::from(audience != previous);
            previous = audience;
            length += entry.length as usize;
            count += 1;
        }
        let (entries, later) = self.entries.split_at(count);
        if count < LEAST_SCATTERED || runs * SHORT_RUN < count {
            self.unexamined = later.len();
            return None;
        }
        let first = self.stamp;
        self.entries = later;
        self.at += length;
        self.stamp = first.after(count as u64);
        Some(Scattered::new(entries, bytes, first))
    }

    #[inline(always)]
    pub fn next(&mut self, audiences: &[SetId]) -> Option<Piece<'a>> {
        let audience_of = |id: u32| audience_of(audiences, id);
        loop {
            let first = *self.entries.first()?;
            let item = &self.bytes[self.at..][..first.length as usize];
            let audience = match self.entries.get(1) {
                _ if first.is_update() => audience_of(first.id),
                _ if !first.is_stamp() => {
                    self.pass(first);
                    let naming = Naming::read(item);
                    if matches!(naming, Naming::Barrier) {
                        continue;
                    }
                    let stamp = self.stamp;
                    self.stamp = stamp.after(1);
                    return Some(Piece::Naming(naming, stamp));
                }
                // A flush's time opens its run, so that flush after flush needs nothing in between.
                Some(second) if second.is_update() && stamp::time_in(item).is_some() => {
                    audience_of(second.id)
                }
                _ => {
                    self.stamp.apply_all(item);
                    self.pass(first);
                    continue;
                }
            };
            return Some(Piece::Run(self.take_run(audience, audience_of)));
        }
    }

    #[inline(always)]
    fn pass(&mut self, entry: Entry) {
        self.entries = &self.entries[1..];
        self.at += entry.length as usize;
    }

    #[inline(always)]
    fn take_run(&mut self, audience: SetId, audience_of: impl Fn(u32) -> SetId) -> Run<'a> {
        let belongs = |entry: &Entry| entry.is_update() && audience_of(entry.id) == audience;
        let before = self.stamp;
        let mut count = 0;
        let mut end = self.at;
        loop {
            let first = count;
            while let Some(entry) = self.entries.get(count).filter(|entry| belongs(entry)) {
                end += entry.length as usize;
                count += 1;
            }
            self.stamp = self.stamp.after((count - first) as u64);
            let [entry, next, ..] = &self.entries[count..] else { break };
            if !entry.is_stamp() || !belongs(next) {
                break;
            }
            let item = &self.bytes[end..][..entry.length as usize];
            self.stamp.apply_all(item);
            end += item.len();
            count += 1;
        }
        let (entries, later) = self.entries.split_at(count);
        let range = self.at..end;
        self.entries = later;
        self.at = end;
        Run {
            audience,
            entries,
            bytes: &self.bytes[range.clone()],
            range,
            before,
            after: self.stamp,
        }
    }
}
