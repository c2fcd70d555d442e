//! A subscriber's one pass over a publisher's stream: it checks each update, notes it as its path's
//! last value, and adds an event that points at it.

use crate::chunk::{Chunk, Event};
use crate::last::{INLINE_BYTES, LastValues};
use crate::paged::Paged;
use std::sync::Arc;
use tautline_protocol::stamp::{self, Stamp};
use tautline_protocol::value::{self, NO_SHAPES, Shapes, ValueRef};
use tautline_protocol::{Malformed, item, leb128};

pub const UNANNOUNCED: Malformed = Malformed("the publisher used an id that it has not announced");
/// An id's binding holds a cell below this, and a [`Mode`] above.
const CELLS: u32 = 1 << 28;

/// What becomes of an id's updates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Deliver = 1,
    /// Another source is active, or the path is not wanted from this one.
    Ignore = 2,
    /// The next update repeats the current value, unless it stands for a conflated change.
    SkipOne = 3,
}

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
    /// By the publisher's id. Zero is no binding.
    bindings: Paged<u32>,
    /// By cell: the slot that stands for its path in events.
    slots: Vec<u32>,
    free: Vec<u32>,
    last: LastValues,
    /// Of the next update.
    stamp: Stamp,
    shapes: Option<Arc<Shapes>>,
}

fn binding(cell: u32, mode: Mode) -> u32 {
    mode as u32 * CELLS + cell
}

impl Decoder {
    fn cell(&self, id: u32) -> Option<u32> {
        let binding = self.bindings.get(id);
        (binding != 0).then_some(binding % CELLS)
    }

    pub fn slot(&self, id: u32) -> Option<u32> {
        Some(self.slots[self.cell(id)? as usize])
    }

    /// Every id that is bound, with its slot.
    pub fn bound(&self) -> impl Iterator<Item = (u32, u32)> {
        self.bindings.iter().map(|(id, binding)| (id, self.slots[(binding % CELLS) as usize]))
    }

    /// Binds an id, or changes its mode. One that is ignored has no last value.
    pub fn bind(&mut self, id: u32, slot: u32, mode: Mode) {
        let cell = self.cell(id).unwrap_or_else(|| self.new_cell());
        self.slots[cell as usize] = slot;
        if mode == Mode::Ignore {
            self.last.reset(cell);
        }
        *self.bindings.at(id) = binding(cell, mode);
    }

    fn new_cell(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            let cell = self.slots.len() as u32;
            self.slots.push(0);
            self.last.reset(cell);
            cell
        })
    }

    /// Frees an id, and gives its slot.
    pub fn unbind(&mut self, id: u32) -> Option<u32> {
        let cell = self.cell(id)?;
        *self.bindings.at(id) = 0;
        self.last.reset(cell);
        self.free.push(cell);
        Some(self.slots[cell as usize])
    }

    pub fn define_shape(&mut self, id: u32, definition: &[u8]) -> Result<(), Malformed> {
        Arc::make_mut(self.shapes.get_or_insert_default()).define(id, definition)
    }

    fn shapes(&self) -> &Shapes {
        self.shapes.as_deref().unwrap_or(&NO_SHAPES)
    }

    pub fn last(&self, id: u32) -> Option<(ValueRef<'_>, Stamp)> {
        let cell = self.cell(id)?;
        let value = value::decode_with(self.last.get(cell), self.shapes()).ok()?;
        Some((value, self.last.stamp(cell)))
    }

    /// The memory of last values that the number of paths does not bound.
    pub fn spilled_bytes(&self) -> usize {
        self.last.spilled_bytes()
    }

    /// Takes updates and stamp items off the front of `bytes`. Gives how many bytes that was.
    /// `chunk` holds no updates of another decoder.
    #[inline]
    pub fn take(&mut self, bytes: &[u8], how_far: Take, chunk: &mut Chunk) -> (usize, Stop) {
        let events_before = chunk.count;
        let stamps_before = chunk.stamps.len();
        let mut pass = Pass { bytes, at: 0, base: chunk.bytes.len(), later: None, chunk };
        let stop = loop {
            if how_far == Take::All {
                self.take_usual(&mut pass);
            }
            match self.take_any(&mut pass) {
                Ok(Step::Update) if how_far == Take::OneUpdate => break Stop::Done,
                Ok(Step::Update | Step::Stamp) => {}
                Ok(Step::Stop(stop)) => break stop,
                Err(cause) => break Stop::Malformed(cause),
            }
        };
        let taken = pass.at;
        if chunk.count == events_before {
            chunk.stamps.truncate(stamps_before);
            return (taken, stop);
        }
        chunk.bytes.extend_from_slice(&bytes[..taken]);
        if chunk.shapes.as_ref().map(Arc::as_ptr) != self.shapes.as_ref().map(Arc::as_ptr) {
            chunk.shapes.clone_from(&self.shapes);
        }
        (taken, stop)
    }

    /// The tight loop: updates of any type that are delivered and fit into their cells, and the
    /// skips and times between them. It leaves all else, and the last few bytes, to `take_any`.
    #[inline(always)]
    fn take_usual(&mut self, pass: &mut Pass<'_>) {
        const WINDOW: usize = 24;
        if pass.bytes.len() - pass.at < WINDOW {
            return;
        }
        let mut later = pass.reckon_from(self.stamp);
        let Some(mut cells) = self.last.cells(self.stamp.incarnation) else { return };
        let shapes = self.shapes.as_deref().unwrap_or(&NO_SHAPES);
        let bindings = self.bindings.reader();
        let slots = &self.slots[..];
        pass.chunk.reserve();
        let Chunk { events, count, stamps, .. } = &mut *pass.chunk;
        let mut stamp = stamps.len() as u32 - 1;
        let mut first = stamps[stamp as usize].offset;
        let mut nanos = self.stamp.nanos;
        let mut filled = *count;
        let mut at = pass.at;
        while let Some(window) = pass.bytes[at..].first_chunk::<WINDOW>()
            && let Ok(Some((id, width))) = leb128::get(window)
            && let Some(head) = window[width..].first_chunk::<16>()
            && let Some(event) = events.get_mut(filled)
        {
            if stamp::is_stamp_tag(head[0]) {
                if head[0] == stamp::tag::SKIP && id != 0 && later < 1 << 30 && id < 1 << 30 {
                    later += id;
                    at += width + 1;
                } else if let Some(time) = stamp::time_in(&window[..stamp::TIME_ITEM_BYTES]) {
                    nanos = time;
                    first = first.wrapping_add(later.into());
                    later = 0;
                    stamps.push(Stamp { offset: first, nanos, ..self.stamp });
                    stamp += 1;
                    at += stamp::TIME_ITEM_BYTES;
                } else {
                    break;
                }
                continue;
            }
            // Id 0, which starts a message, has no binding.
            let cell = bindings(id).wrapping_sub(binding(0, Mode::Deliver));
            let Some(&slot) = slots.get(cell as usize) else { break };
            let Ok(Some(length @ ..=INLINE_BYTES)) =
                value::measure_with(&pass.bytes[at + width..], shapes)
            else {
                break;
            };
            cells.set(cell, head, length, first.wrapping_add(later.into()), nanos);
            *event = Event { slot, at: (pass.base + at + width) as u32, stamp, later };
            filled += 1;
            later += 1;
            at += width + length;
        }
        *count = filled;
        pass.at = at;
        pass.later = Some(later);
        self.stamp = Stamp { offset: first.wrapping_add(later.into()), nanos, ..self.stamp };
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
                pass.later = None;
                return Ok(Step::Stamp);
            }
            Some(_) => {}
        }
        let Some(length) = value::measure_with(body, self.shapes())? else {
            return Ok(Step::Stop(Stop::Exhausted));
        };
        let value = &body[..length];
        let bound = self.bindings.get(id);
        let cell = bound % CELLS;
        let is_news = if bound == binding(cell, Mode::Deliver) {
            true
        } else if bound == binding(cell, Mode::SkipOne) {
            *self.bindings.at(id) = binding(cell, Mode::Deliver);
            self.last.get(cell) != value
        } else if bound == binding(cell, Mode::Ignore) {
            false
        } else {
            return Err(UNANNOUNCED);
        };
        if is_news {
            self.last.set(cell, value, self.stamp);
            let later = pass.reckon_from(self.stamp);
            pass.chunk.push(Event {
                slot: self.slots[cell as usize],
                at: (pass.base + pass.at + width) as u32,
                stamp: pass.chunk.stamps.len() as u32 - 1,
                later,
            });
        }
        self.stamp = self.stamp.after(1);
        pass.later = pass.later.map(|later| later + 1);
        pass.at += width + length;
        Ok(Step::Update)
    }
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
    /// Where `bytes` will start in the chunk.
    base: usize,
    /// How many positions the stream is past the chunk's last stamp, if that is all that differs.
    later: Option<u32>,
}

impl Pass<'_> {
    #[inline(always)]
    fn reckon_from(&mut self, stamp: Stamp) -> u32 {
        *self.later.get_or_insert_with(|| {
            self.chunk.stamps.push(stamp);
            0
        })
    }
}
