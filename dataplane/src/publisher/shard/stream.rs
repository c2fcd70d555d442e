//! Writing updates into a session's outbox, in the form that its subscriber reads.

use super::backlogs::Backlogs;
use crate::route::{LinkId, Links, SHARED_BYTES};
use slotmap::SecondaryMap;
use smallvec::SmallVec;
use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;
use tautline_protocol::leb128;
use tautline_protocol::limits::FRAME_BYTES;
use tautline_protocol::message::session::{Shape, Tell, ToSubscriber};
use tautline_protocol::stamp::{self, Stamp};
use tautline_protocol::value;
use tautline_session::last::Current;
use tautline_session::log::Span;
use tautline_session::paged::IdSet;
use tautline_session::runs::Run;
use tautline_session::scattered::Scattered;

/// The longest run that is staged, and the size of a stage.
const SHORT_BYTES: usize = 48;
const STAGE_BYTES: usize = 512;
/// A skip of fewer than 128 positions.
const SKIP_BYTES: usize = 2;

/// What a subscriber reads.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Dialect {
    /// Version 1: no stamps, and records as maps.
    #[default]
    Plain,
    /// An edge passes values on to others, so it takes records as maps.
    Stamped,
    Full,
}

/// The little that each run needs of a session, kept apart so that it stays in the cache.
#[derive(Default)]
struct Stream {
    /// What the subscriber takes the next update's stamp to be.
    stamp: Stamp,
    dialect: Dialect,
    shape_count: u32,
    /// The shapes that it has been told.
    shapes: IdSet,
    /// Short runs on their way to the outbox. Where flushes are small, most runs are one update,
    /// and finding the outbox's last frame for each would cost more than the copy.
    stage: Option<Box<[u8; STAGE_BYTES]>>,
    staged: usize,
    is_listed: bool,
}

#[derive(Default)]
pub(super) struct Streams {
    all: SecondaryMap<LinkId, Stream>,
    /// Those that may have something staged.
    listed: Vec<LinkId>,
    scratch: Vec<u8>,
}

/// A run, with what is worked out once for all who get it.
pub(super) struct Outgoing<'a> {
    run: &'a Run<'a>,
    span: &'a Span<'a>,
    /// Its bytes and some after them, if it is to be staged.
    short: Option<&'a [u8; SHORT_BYTES]>,
    /// It is all that its sessions get for now, so a ring need not wait for more.
    goes_through: bool,
    /// How many shapes this process has written.
    shape_count: u32,
    shapes: OnceCell<SmallVec<[u32; 4]>>,
}

impl<'a> Outgoing<'a> {
    #[inline(always)]
    pub fn new(run: &'a Run<'a>, span: &'a Span<'a>, is_own_turn: bool) -> Self {
        let is_short = run.bytes.len() <= SHORT_BYTES && run.range.end < span.bytes.len();
        Self {
            run,
            span,
            short: span.bytes[run.range.start..].first_chunk().filter(|_| is_short),
            goes_through: is_own_turn
                && run.range.end == span.bytes.len()
                && run.bytes.len() <= FRAME_BYTES,
            shape_count: value::local_shape_count() as u32,
            shapes: OnceCell::new(),
        }
    }

    /// The shapes of its records.
    fn shapes(&self) -> &[u32] {
        self.shapes.get_or_init(|| {
            let mut shapes = SmallVec::new();
            if self.shape_count == 0 {
                return shapes;
            }
            for (_, value, _) in self.run.updates() {
                if let Some(shape) = value::shape_id(value).filter(|shape| !shapes.contains(shape))
                {
                    shapes.push(shape);
                }
            }
            shapes
        })
    }

    /// More than a frame is shared with the log rather than copied.
    #[inline(always)]
    fn send(&self, range: Range<usize>, link: LinkId, links: &mut Links) -> usize {
        if range.len() > FRAME_BYTES {
            links.send_shared(link, Arc::new(self.span.share(range)))
        } else {
            links.send_bytes(link, &self.span.bytes[range])
        }
    }
}

impl Streams {
    pub fn add(&mut self, link: LinkId) {
        self.all.insert(link, Stream::default());
    }

    pub fn remove(&mut self, link: LinkId) {
        self.all.remove(link);
    }

    pub fn set_dialect(&mut self, link: LinkId, dialect: Dialect) {
        self.all[link].dialect = dialect;
    }

    /// Takes a short run that needs no more than a skip, and says whether it did. Before anything
    /// but a run is sent, [`Streams::unstage`] must be called.
    #[inline(always)]
    pub fn stage(&mut self, link: LinkId, outgoing: &Outgoing<'_>) -> bool {
        outgoing.short.is_some_and(|short| {
            self.all.get_mut(link).is_some_and(|stream| stream.stage(short, outgoing))
        })
    }

    /// Moves all that is staged to the outboxes, and notes their backlogs.
    #[inline]
    pub fn unstage(&mut self, links: &mut Links, backlogs: &mut Backlogs) {
        while let Some(link) = self.listed.pop() {
            let Some(stream) = self.all.get_mut(link) else { continue };
            stream.is_listed = false;
            stream.unstage(link, links);
            backlogs.note(link, links.backlog(link));
        }
    }

    /// Gives the backlog.
    #[inline]
    pub fn send_run(&mut self, link: LinkId, outgoing: &Outgoing<'_>, links: &mut Links) -> usize {
        let Some(stream) = self.all.get_mut(link) else { return 0 };
        stream.unstage(link, links);
        if stream.dialect != Dialect::Full || stream.shape_count != outgoing.shape_count {
            return self.send_run_with_care(link, outgoing, links);
        }
        if outgoing.short.is_some() && !std::mem::replace(&mut stream.is_listed, true) {
            stream.stage.get_or_insert_with(|| Box::new([0; STAGE_BYTES]));
            self.listed.push(link);
        }
        stream.send_as_it_is(link, outgoing, &mut self.scratch, links)
    }

    #[inline(never)]
    fn send_run_with_care(
        &mut self,
        link: LinkId,
        outgoing: &Outgoing<'_>,
        links: &mut Links,
    ) -> usize {
        let stream = &mut self.all[link];
        if stream.dialect == Dialect::Full {
            for &shape in outgoing.shapes() {
                stream.define(shape, link, links);
            }
        } else if !outgoing.shapes().is_empty() {
            for (id, value, stamp) in outgoing.run.updates() {
                self.send_value(link, id, Current { value, shared: None, stamp }, links);
            }
            return links.backlog(link);
        } else if stream.dialect == Dialect::Plain {
            return send_without_stamps(link, outgoing, links);
        }
        stream.send_as_it_is(link, outgoing, &mut self.scratch, links)
    }

    /// Whether the session reads all the log's bytes as they are.
    #[inline(always)]
    pub fn reads_everything(&self, link: LinkId) -> bool {
        let stream = self.all.get(link);
        stream.is_some_and(|own| own.dialect != Dialect::Plain && own.knows_every_shape())
    }

    /// Sends a flush that takes the log from the stamp `before` to `after`, straight into a ring if it
    /// can. Gives the backlog.
    #[inline(always)]
    pub fn send_flush(
        &mut self,
        link: LinkId,
        bytes: &[u8],
        before: Stamp,
        after: Stamp,
        links: &mut Links,
    ) -> usize {
        let Some(stream) = self.all.get_mut(link) else { return 0 };
        let needed = Stamp { nanos: stream.stamp.nanos, ..before };
        self.scratch.clear();
        stream.stamp.pass(needed, &mut self.scratch);
        stream.stamp = after;
        if self.scratch.is_empty() {
            return links.send_through(link, bytes);
        }
        self.scratch.extend_from_slice(bytes);
        links.send_through(link, &self.scratch)
    }

    /// Sends the updates with these numbers, and gives the backlog.
    pub fn send_scattered(
        &mut self,
        link: LinkId,
        scattered: &Scattered<'_>,
        numbers: &[u8],
        links: &mut Links,
    ) -> usize {
        let Some(stream) = self.all.get_mut(link) else { return 0 };
        stream.unstage(link, links);
        let is_readable = |&number: &u8| {
            let (_, value, _) = scattered.update(number);
            value::shape_id(value).is_none_or(|shape| stream.shapes.contains(shape))
        };
        if stream.dialect != Dialect::Plain
            && (stream.knows_every_shape() || numbers.iter().all(is_readable))
        {
            self.scratch.clear();
            scattered.put(numbers, &mut stream.stamp, &mut self.scratch);
            return links.send_bytes(link, &self.scratch);
        }
        for &number in numbers {
            let (id, value, stamp) = scattered.update(number);
            self.send_value(link, id, Current { value, shared: None, stamp }, links);
        }
        links.backlog(link)
    }

    /// Sends one update, and gives the backlog.
    pub fn send_value(
        &mut self,
        link: LinkId,
        id: u32,
        current: Current<'_>,
        links: &mut Links,
    ) -> usize {
        let stream = &mut self.all[link];
        let mut map = None;
        if let Some(shape) = value::shape_id(current.value) {
            if stream.dialect == Dialect::Full {
                stream.define(shape, link, links);
            } else {
                map = Some(value::local_shape(shape));
            }
        }
        let out = &mut self.scratch;
        out.clear();
        if stream.dialect != Dialect::Plain {
            stream.stamp.pass(current.stamp, out);
        }
        leb128::put(out, id);
        if let Some(shape) = map {
            value::expand(current.value, shape, out);
        } else if current.value.len() <= SHARED_BYTES {
            out.extend_from_slice(current.value);
        } else {
            links.send_bytes(link, out);
            return match current.shared {
                Some(shared) => links.send_shared(link, shared.clone()),
                None => links.send_bytes(link, current.value),
            };
        }
        let backlog = links.send_bytes(link, out);
        out.clear();
        out.shrink_to(2 * SHARED_BYTES);
        backlog
    }
}

impl Stream {
    #[inline(always)]
    fn knows_every_shape(&self) -> bool {
        self.shape_count as usize == value::local_shape_count()
    }

    fn define(&mut self, id: u32, link: LinkId, links: &mut Links) {
        if self.shapes.insert(id) {
            self.shape_count += 1;
            let shape = Shape { id, definition: value::local_shape(id).definition().into() };
            links.send(link, &ToSubscriber::from(Tell::Shape(shape)));
        }
    }

    #[inline(always)]
    fn send_as_it_is(
        &mut self,
        link: LinkId,
        outgoing: &Outgoing<'_>,
        scratch: &mut Vec<u8>,
        links: &mut Links,
    ) -> usize {
        let run = outgoing.run;
        let present = std::mem::replace(&mut self.stamp, run.after);
        let needed = run.needs(&present);
        if needed != present {
            scratch.clear();
            present.put_change(&needed, scratch);
            links.send_bytes(link, scratch);
        } else if outgoing.goes_through {
            return links.send_through(link, run.bytes);
        }
        outgoing.send(run.range.clone(), link, links)
    }

    #[inline(always)]
    fn stage(&mut self, short: &[u8; SHORT_BYTES], outgoing: &Outgoing<'_>) -> bool {
        let run = outgoing.run;
        let needed = run.needs(&self.stamp);
        let skipped = needed.offset.wrapping_sub(self.stamp.offset);
        let is_plain = self.is_listed
            && self.shape_count == outgoing.shape_count
            && skipped < 0x80
            && needed.nanos == self.stamp.nanos
            && needed.incarnation == self.stamp.incarnation;
        let room = self.stage.as_mut().and_then(|stage| {
            stage.get_mut(self.staged..)?.first_chunk_mut::<{ SKIP_BYTES + SHORT_BYTES }>()
        });
        let Some(room) = room.filter(|_| is_plain) else { return false };
        room[..SKIP_BYTES].copy_from_slice(&[skipped as u8, stamp::tag::SKIP]);
        let skip_bytes = if skipped == 0 { 0 } else { SKIP_BYTES };
        room[skip_bytes..][..SHORT_BYTES].copy_from_slice(short);
        self.staged += skip_bytes + run.bytes.len();
        self.stamp = run.after;
        true
    }

    #[inline(always)]
    fn unstage(&mut self, link: LinkId, links: &mut Links) {
        if let Some(stage) = self.stage.as_ref().filter(|_| self.staged > 0) {
            links.send_bytes(link, &stage[..std::mem::take(&mut self.staged)]);
        }
    }
}

fn send_without_stamps(link: LinkId, outgoing: &Outgoing<'_>, links: &mut Links) -> usize {
    let mut start = outgoing.run.range.start;
    let mut end = start;
    for entry in outgoing.run.entries {
        if !entry.is_update() {
            if start < end {
                outgoing.send(start..end, link, links);
            }
            start = end + entry.length as usize;
        }
        end += entry.length as usize;
    }
    outgoing.send(start..end, link, links)
}
