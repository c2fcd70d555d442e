//! A subscriber's one pass over a publisher's stream: it checks each update, notes it as its path's
//! last value, and adds an event that points at it.

use crate::bindings::{Binding, Bindings};
use crate::chunk::{Chunk, Event, Stamped};
use crate::last::LastValues;
use crate::sieve::Sieve;
use std::sync::Arc;
use tautline_protocol::stamp::{self, Stamp};
use tautline_protocol::value::{self, NO_SHAPES, Shapes, ValueRef};
use tautline_protocol::{Malformed, item, leb128};

pub use crate::bindings::Mode;

pub const UNANNOUNCED: Malformed = Malformed("the publisher used an id that it has not announced");
/// An id and any scalar fit into this.
const WINDOW: usize = 20;

/// Why a pass has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// The bytes have run out, perhaps inside an item.
    Exhausted,
    /// The next item is a message or a reply.
    Message,
    /// It has taken the one update that was asked for.
    Done,
    Malformed(Malformed),
}

/// How far a pass goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Take {
    All,
    OneUpdate,
}

#[derive(Default)]
pub struct Decoder {
    bindings: Bindings,
    /// The highest cell that has been used, and those that are free again.
    cells: u32,
    free: Vec<u32>,
    last: LastValues,
    sieve: Sieve,
    /// Of the next update.
    stamp: Stamp,
    shapes: Option<Arc<Shapes>>,
}

impl Decoder {
    fn cell(&self, id: u32) -> Option<u32> {
        self.bindings.get(id).map(Binding::cell)
    }

    pub fn slot(&self, id: u32) -> Option<u32> {
        Some(self.bindings.get(id)?.slot)
    }

    /// Every id that is bound, with its slot.
    pub fn bound(&self) -> impl Iterator<Item = (u32, u32)> {
        self.bindings.iter().map(|(id, binding)| (id, binding.slot))
    }

    /// Binds an id, or changes its mode. One that is ignored has no last value.
    pub fn bind(&mut self, id: u32, slot: u32, mode: Mode) {
        let cell = self.cell(id).unwrap_or_else(|| self.new_cell());
        if mode == Mode::Ignore {
            self.last.reset(cell);
        }
        self.bindings.set(id, Some(Binding::new(slot, cell, mode)));
    }

    fn new_cell(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.cells += 1;
            self.last.reset(self.cells);
            self.sieve.make_room(self.cells as usize + 1);
            self.cells
        })
    }

    /// Frees an id, and gives its slot.
    pub fn unbind(&mut self, id: u32) -> Option<u32> {
        let binding = self.bindings.get(id)?;
        self.bindings.set(id, None);
        self.last.reset(binding.cell());
        self.free.push(binding.cell());
        Some(binding.slot)
    }

    pub fn define_shape(&mut self, id: u32, definition: &[u8]) -> Result<(), Malformed> {
        Arc::make_mut(self.shapes.get_or_insert_default()).define(id, definition)
    }

    #[inline]
    fn shapes(&self) -> &Shapes {
        self.shapes.as_deref().unwrap_or(&NO_SHAPES)
    }

    pub fn last(&self, id: u32) -> Option<(ValueRef<'_>, Stamp)> {
        let cell = self.cell(id)?;
        let value = value::decode_with(self.last.get(cell), self.shapes()).ok()?;
        Some((value, self.last.stamp(cell)))
    }

    /// The memory of last values that the number of paths does not bound.
    #[inline]
    pub fn spilled_bytes(&self) -> usize {
        self.last.spilled_bytes()
    }

    /// Takes updates and stamp items off the front of `bytes`. Gives how many bytes that was.
    /// `chunk` holds no updates of another decoder.
    pub fn take(&mut self, bytes: &[u8], how_far: Take, chunk: &mut Chunk) -> (usize, Stop) {
        let first = chunk.count;
        let first_stamp = chunk.stamps.len().saturating_sub(1);
        let mut pass = Pass { bytes, at: 0, base: chunk.bytes.len(), first, chunk };
        pass.chunk.push_stamp(self.stamp);
        let stop = loop {
            if how_far == Take::All && bytes.len() - pass.at >= WINDOW {
                self.take_usual(&mut pass);
            }
            match self.take_any(&mut pass) {
                Ok(Step::Update) if how_far == Take::OneUpdate => break Stop::Done,
                Ok(Step::Update | Step::Stamp) => {}
                Ok(Step::Stop(stop)) => break stop,
                Err(cause) => break Stop::Malformed(cause),
            }
        };
        self.store_last_values(&pass, first_stamp);
        let taken = pass.at;
        if chunk.count > first {
            chunk.bytes.extend_from_slice(&bytes[..taken]);
            if chunk.shapes.as_ref().map(Arc::as_ptr) != self.shapes.as_ref().map(Arc::as_ptr) {
                chunk.shapes.clone_from(&self.shapes);
            }
        }
        (taken, stop)
    }

    /// The tight loop: updates of any type that are delivered, and the stamp items between them.
    /// It leaves all else, and the last few bytes, to `take_any`.
    #[inline(never)]
    fn take_usual(&mut self, pass: &mut Pass<'_>) {
        let Pass { bytes, base, .. } = *pass;
        let shapes = self.shapes.as_deref().unwrap_or(&NO_SHAPES);
        let binding_of = self.bindings.reader();
        pass.chunk.reserve();
        let Chunk { events, count, stamps, .. } = &mut *pass.chunk;
        let events = &mut events[..];
        // A length that is guessed lets the next update start before this one's tag has been loaded.
        let mut guessed_tag = 0;
        let mut guessed_length = 1;
        let mut rest = &bytes[pass.at..];
        let mut filled = *count;
        // Offsets are reckoned from addresses, which saves the loop a counter.
        let origin = bytes.as_ptr().addr().wrapping_sub(base);
        while let Some(window) = rest.first_chunk::<WINDOW>()
            && let Some(event) = events.get_mut(filled)
            && let Some((id, width)) = leb128::get_short(window)
        {
            let tag = window[width];
            let body = &rest[width..];
            let length =
                if tag == guessed_tag && value::check_fixed(tag, &window[width + 1..]).is_ok() {
                    guessed_length
                } else if stamp::is_stamp_tag(tag) && id != 0 {
                    let Some(length) = restamp(stamps, filled, id, body) else { break };
                    rest = &body[length..];
                    continue;
                } else if let Ok(Some(length)) = value::measure_with(body, shapes) {
                    if value::has_fixed_length(tag) {
                        guessed_tag = tag;
                        guessed_length = length;
                    }
                    length
                } else {
                    break;
                };
            // Id 0, which starts a message, has no binding.
            let binding = binding_of(id);
            let Some(cell) = binding.delivered_cell() else { break };
            let at = body.as_ptr().addr().wrapping_sub(origin) as u32;
            *event = Event { slot: binding.slot, cell, at, length: length as u32 };
            filled += 1;
            rest = &body[length..];
        }
        *count = filled;
        pass.at = bytes.len() - rest.len();
        if let Some(latest) = stamps.last() {
            self.stamp = latest.of(filled);
        }
    }

    #[inline(always)]
    fn take_any(&mut self, pass: &mut Pass<'_>) -> Result<Step, Malformed> {
        let rest = &pass.bytes[pass.at..];
        let Some((id, width)) = leb128::get(rest)? else { return Ok(Step::Stop(Stop::Exhausted)) };
        let body = &rest[width..];
        match body.first() {
            _ if id == 0 => return Ok(Step::Stop(Stop::Message)),
            None => return Ok(Step::Stop(Stop::Exhausted)),
            Some(&item::REPLY) => return Ok(Step::Stop(Stop::Message)),
            Some(&tag) if stamp::is_stamp_tag(tag) => {
                let Some(length) = self.stamp.apply(id, body) else {
                    return Ok(Step::Stop(Stop::Exhausted));
                };
                pass.at += width + length;
                pass.chunk.push_stamp(self.stamp);
                return Ok(Step::Stamp);
            }
            Some(_) => {}
        }
        let Some(length) = value::measure_with(body, self.shapes())? else {
            return Ok(Step::Stop(Stop::Exhausted));
        };
        let binding = self.bindings.get(id).ok_or(UNANNOUNCED)?;
        let is_news = binding.is(Mode::Deliver) || self.is_news(id, binding, &body[..length]);
        self.stamp = self.stamp.after(1);
        if is_news {
            let at = (pass.base + pass.at + width) as u32;
            pass.chunk.push(Event {
                slot: binding.slot,
                cell: binding.cell(),
                at,
                length: length as u32,
            });
        } else {
            pass.chunk.push_stamp(self.stamp);
        }
        pass.at += width + length;
        Ok(Step::Update)
    }

    /// For an id that is not plainly delivered.
    #[cold]
    fn is_news(&mut self, id: u32, binding: Binding, value: &[u8]) -> bool {
        if binding.is(Mode::Ignore) {
            return false;
        }
        self.bind(id, binding.slot, Mode::Deliver);
        self.last.get(binding.cell()) != value
    }

    /// Stores each path's last update of the pass. No stamp before `first_stamp` is one of its own.
    #[inline(always)]
    fn store_last_values(&mut self, pass: &Pass<'_>, first_stamp: usize) {
        let Chunk { events, count, stamps, .. } = &*pass.chunk;
        let events = &events[pass.first..*count];
        let mut stamps = &stamps[first_stamp..];
        for pick in self.sieve.sift(events, |event| (event.cell, 0)) {
            let Event { cell, at, length, .. } = events[pick.index as usize];
            let index = pass.first + pick.index as usize;
            while let [_, next, ..] = stamps
                && next.event <= index
            {
                stamps = &stamps[1..];
            }
            let stamp = stamps[0].of(index);
            self.last.set_from(
                cell,
                &pass.bytes[at as usize - pass.base..],
                length as usize,
                stamp,
            );
        }
    }
}

/// Applies a stamp item that stands before the event with this index, and gives its length.
#[inline(always)]
fn restamp(stamps: &mut Vec<Stamped>, event: usize, id: u32, body: &[u8]) -> Option<usize> {
    let mut stamp = stamps.last()?.of(event);
    let length = stamp.apply(id, body)?;
    Stamped { event, stamp }.push_onto(stamps);
    Some(length)
}

enum Step {
    Update,
    Stamp,
    Stop(Stop),
}

struct Pass<'a> {
    bytes: &'a [u8],
    at: usize,
    chunk: &'a mut Chunk,
    /// Where `bytes` and the first of their events will be in the chunk.
    base: usize,
    first: usize,
}
