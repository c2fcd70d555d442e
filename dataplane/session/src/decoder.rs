//! A subscriber's one pass over a publisher's stream: it checks each update, notes it as its path's
//! last value, and adds an event that points at it.

use crate::bindings::{Binding, Bindings};
use crate::chunk::{Chunk, Event, Mark};
use crate::last::LastValues;
use crate::pass::{Pass, Session};
use std::collections::BTreeMap;
use std::sync::Arc;
use tautline_protocol::stamp::{self, Stamp};
use tautline_protocol::value::{self, NO_SHAPES, Shapes, ValueRef};
use tautline_protocol::{Malformed, copy, item, leb128};

pub use crate::bindings::Mode;

pub const UNANNOUNCED: Malformed = Malformed("the publisher used an id that it has not announced");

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
    /// How many cells have been used, and those that are free again.
    cells: u32,
    free: Vec<u32>,
    last: LastValues,
    /// Of the next update.
    stamp: Stamp,
    shapes: Option<Arc<Shapes>>,
    /// For each id in [`Mode::CatchUp`].
    floors: BTreeMap<u32, Stamp>,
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
        self.floors.remove(&id);
        self.bindings.set(id, Some(Binding::new(slot, cell, mode)));
    }

    /// Binds an id whose updates are delivered from `floor` on, or from the first of another publisher.
    pub fn bind_with_floor(&mut self, id: u32, slot: u32, floor: Stamp) {
        self.bind(id, slot, Mode::CatchUp);
        self.floors.insert(id, floor);
    }

    /// Whether all of an id's updates so far have been below its floor.
    pub fn is_catching_up(&self, id: u32) -> bool {
        self.floors.contains_key(&id)
    }

    /// Delivers whatever comes next, and gives the slots of the ids that were still catching up.
    pub fn lift_floors(&mut self) -> Vec<u32> {
        let mut slots = Vec::new();
        for id in std::mem::take(&mut self.floors).into_keys() {
            if let Some(slot) = self.slot(id) {
                self.bind(id, slot, Mode::Deliver);
                slots.push(slot);
            }
        }
        slots
    }

    fn new_cell(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.last.reset(self.cells);
            self.cells += 1;
            self.cells - 1
        })
    }

    /// Frees an id, and gives its slot.
    pub fn unbind(&mut self, id: u32) -> Option<u32> {
        let binding = self.bindings.get(id)?;
        self.bindings.set(id, None);
        self.floors.remove(&id);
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
        let earlier_stamps = chunk.stamps.len();
        chunk.stamps.push(self.stamp);
        let mut pass = Pass { bytes, at: 0, base: chunk.bytes.len(), chunk, stamp: self.stamp };
        let stop = loop {
            if how_far == Take::All {
                let shapes = self.shapes.as_deref().unwrap_or(&NO_SHAPES);
                pass.take_usual(Session { bindings: &self.bindings, shapes, last: &mut self.last });
            }
            match self.take_any(&mut pass) {
                Ok(Step::Update) if how_far == Take::OneUpdate => break Stop::Done,
                Ok(Step::Update | Step::Stamp) => {}
                Ok(Step::Stop(stop)) => break stop,
                Err(cause) => break Stop::Malformed(cause),
            }
        };
        let taken = pass.at;
        self.stamp = pass.stamp;
        if chunk.count > first {
            copy::extend(&mut chunk.bytes, &bytes[..taken]);
            if chunk.shapes.as_ref().map(Arc::as_ptr) != self.shapes.as_ref().map(Arc::as_ptr) {
                chunk.shapes.clone_from(&self.shapes);
            }
        } else {
            chunk.stamps.truncate(earlier_stamps);
        }
        (taken, stop)
    }

    /// Takes one item, whatever it is.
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
                let Some(length) = pass.stamp.apply(id, body) else {
                    return Ok(Step::Stop(Stop::Exhausted));
                };
                pass.at += width + length;
                pass.chunk.stamps.push(pass.stamp);
                return Ok(Step::Stamp);
            }
            Some(_) => {}
        }
        let Some(length) = value::measure_with(body, self.shapes())? else {
            return Ok(Step::Stop(Stop::Exhausted));
        };
        let binding = self.bindings.get(id).ok_or(UNANNOUNCED)?;
        let is_news =
            binding.is_delivered() || self.is_news(id, binding, &body[..length], pass.stamp);
        if is_news {
            let event = Event {
                slot: binding.slot,
                at: (pass.base + pass.at + width) as u32,
                mark: Mark::new(pass.chunk.stamps.len() - 1, pass.stamp.offset),
            };
            pass.chunk.push(event);
            self.last.set_from(binding.cell(), body, length, pass.stamp);
        }
        pass.stamp = pass.stamp.after(1);
        pass.at += width + length;
        Ok(Step::Update)
    }

    /// For an id that is not plainly delivered.
    #[cold]
    fn is_news(&mut self, id: u32, binding: Binding, value: &[u8], stamp: Stamp) -> bool {
        let is_below =
            |floor: &Stamp| stamp.incarnation == floor.incarnation && stamp.offset < floor.offset;
        if binding.is(Mode::Ignore) || self.floors.get(&id).is_some_and(is_below) {
            return false;
        }
        self.bind(id, binding.slot, Mode::Deliver);
        self.last.get(binding.cell()) != value
    }
}

enum Step {
    Update,
    Stamp,
    Stop(Stop),
}
