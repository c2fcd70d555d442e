//! Writing updates into a session's outbox, in the form that its subscriber reads.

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
}

#[derive(Default)]
pub(super) struct Streams {
    all: SecondaryMap<LinkId, Stream>,
    scratch: Vec<u8>,
}

/// A run, with what is worked out once for all who get it.
pub(super) struct Outgoing<'a> {
    run: &'a Run<'a>,
    span: &'a Span<'a>,
    /// Its bytes, if there is room for a skip in front of them.
    short: Option<u128>,
    /// It is all that its sessions get for now, so a ring need not wait for more.
    goes_through: bool,
    /// How many shapes this process has written.
    shape_count: u32,
    shapes: OnceCell<SmallVec<[u32; 4]>>,
}

impl<'a> Outgoing<'a> {
    #[inline(always)]
    pub fn new(run: &'a Run<'a>, span: &'a Span<'a>, is_own_turn: bool) -> Self {
        let wide = span.bytes[run.range.start..].first_chunk().filter(|_| run.bytes.len() <= 14);
        Self {
            run,
            span,
            short: wide.map(|&wide| u128::from_le_bytes(wide)),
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

    /// Gives the backlog.
    #[inline(always)]
    pub fn send_run(&mut self, link: LinkId, outgoing: &Outgoing<'_>, links: &mut Links) -> usize {
        let stream = &mut self.all[link];
        if stream.dialect != Dialect::Full || stream.shape_count != outgoing.shape_count {
            return self.send_run_with_care(link, outgoing, links);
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
            stream.stamp.put_change(&current.stamp, out);
            stream.stamp = current.stamp.after(1);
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
        let skipped = needed.offset.wrapping_sub(present.offset);
        let is_same_flush =
            needed.nanos == present.nanos && needed.incarnation == present.incarnation;
        match (outgoing.short, skipped) {
            // Where interests differ, most runs are one number, a few positions after the last.
            (Some(bytes), 1..128) if is_same_flush => {
                let skip = u128::from(skipped) | u128::from(stamp::tag::SKIP) << 8;
                let wide = (bytes << 16 | skip).to_le_bytes();
                return links.send_short(link, &wide, run.bytes.len() + 2);
            }
            (_, 0) if is_same_flush && outgoing.goes_through => {
                return links.send_through(link, run.bytes);
            }
            (Some(bytes), 0) if is_same_flush => {
                return links.send_short(link, &bytes.to_le_bytes(), run.bytes.len());
            }
            (_, 0) if is_same_flush => {}
            _ => {
                scratch.clear();
                present.put_change(&needed, scratch);
                links.send_bytes(link, scratch);
            }
        }
        outgoing.send(run.range.clone(), link, links)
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
