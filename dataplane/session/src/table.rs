//! The published paths and their last values.
//!
//! The names are always up to date. The values follow the log, and only when somebody needs them
//! or wants to trim it, so a flush does not touch the table.

use crate::batch::Key;
use crate::generations::Generations;
use crate::last::LastValues;
use crate::log::{Departure, Entry, Log, Naming, Reader, Span, Start, Writer};
use crate::paged::IdSet;
use crate::sieve::{Pick, Sieve};
use tautline_protocol::leb128;
use tautline_protocol::limits::PUBLISHER_PATHS;
use tautline_protocol::path::Path;
use tautline_protocol::path_map::PathMap;
use tautline_protocol::stamp::{self, Stamp, TIME_ITEM_BYTES};

/// A reader of the log, with the stamp of the next update that it will find.
#[derive(Clone)]
pub struct Follower {
    pub reader: Reader,
    pub stamp: Stamp,
}

/// Why a path was not published.
#[derive(Debug, PartialEq)]
pub enum NotPublished {
    Taken,
    TooMany,
}

pub struct Table {
    pub ids: PathMap,
    pub last: LastValues,
    paths: Vec<Option<Path>>,
    writable: IdSet,
    free: Vec<u32>,
    follower: Follower,
    start: Start,
    writer: Writer,
    /// The log's offset after the latest naming.
    named: u64,
    scratch: Vec<u8>,
    sieve: Sieve,
}

impl Table {
    /// `first` is the stamp of the first entry, but for its time.
    pub fn new(first: Stamp) -> (Self, Log) {
        let (log, start, reader) = Log::new();
        let table = Self {
            ids: PathMap::default(),
            last: LastValues::default(),
            paths: Vec::new(),
            writable: IdSet::default(),
            free: Vec::new(),
            follower: Follower { reader, stamp: first },
            start,
            writer: log.writer(),
            named: 0,
            scratch: Vec::new(),
            sieve: Sieve::default(),
        };
        (table, log)
    }

    /// Without a time, it takes the stamp that the log has reached.
    pub fn publish(
        &mut self,
        path: &Path,
        value: &[u8],
        nanos: Option<u64>,
        (log, generations): (&Log, &Generations),
    ) -> Result<Key, NotPublished> {
        // Id 0 introduces a message.
        let id = self.free.last().copied().unwrap_or(self.paths.len().max(1) as u32);
        if id >= PUBLISHER_PATHS {
            return Err(NotPublished::TooMany);
        }
        let mut is_taken = false;
        self.ids.update(path, |held| {
            is_taken = held.is_some();
            held.or(Some(id))
        });
        if is_taken {
            return Err(NotPublished::Taken);
        }
        if self.free.pop().is_none() {
            self.paths.resize(id as usize + 1, None);
        }
        self.paths[id as usize] = Some(path.clone());
        self.append(Naming::Publish { id, path, value }, nanos, log);
        Ok(Key { id, generation: generations.of(id), wire_id: leb128::Short::new(id) })
    }

    /// Frees an id, and gives its path.
    pub fn unpublish(
        &mut self,
        id: u32,
        departure: Departure,
        (log, generations): (&Log, &Generations),
    ) -> Path {
        let path = self.paths[id as usize].take().expect("only ids in use are unpublished");
        generations.retire(id);
        self.append(Naming::Unpublish { id, path: &path, departure }, None, log);
        self.ids.update(&path, |_| None);
        self.writable.remove(id);
        self.free.push(id);
        path
    }

    fn append(&mut self, naming: Naming<'_>, nanos: Option<u64>, log: &Log) {
        if let Some(nanos) = nanos {
            self.scratch.extend_from_slice(&stamp::time_item(nanos));
        }
        let start = self.scratch.len();
        naming.put(&mut self.scratch);
        let entries = [Entry::stamp(TIME_ITEM_BYTES), Entry::naming(self.scratch.len() - start)];
        let entries = if nanos.is_some() { &entries } else { &entries[1..] };
        self.named = self.writer.append(log, entries, &self.scratch);
        self.scratch.clear();
        self.scratch.shrink_to(8192);
    }

    /// Appends nothing that matters, so that every later flush sees what was stored before this.
    pub fn append_barrier(&mut self, log: &Log) {
        self.append(Naming::Barrier, None, log);
    }

    /// See [`Writer::take_rolled`].
    pub fn take_rolled(&mut self) -> bool {
        self.writer.take_rolled()
    }

    /// A reader at or past this offset has seen every change to the names.
    pub fn named(&self) -> u64 {
        self.named
    }

    /// Where the values stand.
    pub fn follower(&self) -> &Follower {
        &self.follower
    }

    /// Brings the values up to the offset `until`, or as far as the log is committed.
    pub fn follow(&mut self, until: u64) {
        let Follower { reader, stamp } = &mut self.follower;
        while let Some(span) = reader.read(until).expect("the log is never trimmed past it") {
            let picks = self.sieve.sift(span.entries, self.paths.len());
            *stamp = store(&span, picks, *stamp, &mut self.last);
        }
    }

    /// Brings the values up to every append that has begun. One that another thread is still copying is waited for.
    pub fn follow_all(&mut self, log: &Log) {
        let head = log.head();
        self.follow(head);
        while self.follower.reader.offset() < head {
            std::thread::yield_now();
            self.follow(head);
        }
    }

    /// Lets go of the log that neither it nor the reader at `slowest` needs. Says whether more is left to trim.
    pub fn trim(&mut self, log: &Log, slowest: u64) -> bool {
        self.start.trim(log, slowest.min(self.follower.reader.offset()));
        self.start.is_behind()
    }

    pub fn path(&self, id: u32) -> &Path {
        self.paths[id as usize].as_ref().expect("only ids in use are looked up")
    }

    pub fn path_if_published(&self, id: u32) -> Option<&Path> {
        self.paths.get(id as usize)?.as_ref()
    }

    pub fn set_writable(&mut self, id: u32, on: bool) {
        if on {
            self.writable.insert(id);
        } else {
            self.writable.remove(id);
        }
    }

    pub fn is_writable(&self, id: u32) -> bool {
        self.writable.contains(id)
    }
}

/// Stores each path's last update in a span that opens with the stamp `next`, and gives the stamp after it.
fn store(
    span: &Span<'_>,
    picks: impl Iterator<Item = Pick>,
    mut next: Stamp,
    last: &mut LastValues,
) -> Stamp {
    let mut passed = 0;
    for pick in picks {
        let index = pick.index as usize;
        // Whatever was left out in between was an update, and took a position.
        next = next.after((index - passed) as u64);
        passed = index + 1;
        let entry = span.entries[index];
        let length = entry.length as usize;
        let rest = &span.bytes[span.bytes.len() - pick.bytes_left as usize..];
        if entry.is_update() {
            let width = leb128::width(entry.id);
            last.set_from(entry.id, &rest[width..], length - width, next);
            next = next.after(1);
        } else if entry.is_stamp() {
            next.apply_all(&rest[..length]);
        } else {
            next = store_naming(Naming::read(&rest[..length]), next, last);
        }
    }
    next
}

#[inline(always)]
fn store_naming(naming: Naming<'_>, stamp: Stamp, last: &mut LastValues) -> Stamp {
    match naming {
        Naming::Publish { id, value, .. } => {
            last.reset(id);
            last.set(id, value, stamp);
        }
        Naming::Unpublish { id, .. } => last.reset(id),
        Naming::Barrier => return stamp,
    }
    stamp.after(1)
}
