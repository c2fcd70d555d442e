//! The subscriber's hot loops, which turn a stream's bytes into events and last values.
//!
//! There is one loop, compiled for three ways to measure a value. The narrower the way, the fewer
//! instructions an update takes. None depends on the order of the ids, and each simply stops at
//! what it cannot take.

#![allow(unsafe_code)]

use crate::bindings::Bindings;
use crate::chunk::{Chunk, Event};
use crate::last::{BLOCK_BYTES, LastValues};
use tautline_protocol::leb128;
use tautline_protocol::stamp::{self, Stamp};
use tautline_protocol::value::{self, Opening, Shapes};

/// The widest id that the loops read.
const ID_BYTES: usize = 4;
/// A loop that has taken fewer updates than this does not suit the stream.
const STREAK: usize = 8;
/// A wider loop stops after this many, so that a narrower one is tried again.
const STINT: usize = 256;

/// A walk over some plaintext.
pub(crate) struct Pass<'a> {
    pub bytes: &'a [u8],
    pub at: usize,
    pub chunk: &'a mut Chunk,
    /// Where `bytes` will be in the chunk.
    pub base: usize,
    /// Of the next update. The last of the chunk's stamps has its time and its incarnation.
    pub stamp: Stamp,
}

/// What the loops use of a session.
pub(crate) struct Session<'a> {
    pub bindings: &'a Bindings,
    pub shapes: &'a Shapes,
    pub last: &'a mut LastValues,
}

impl Pass<'_> {
    /// Takes updates that are plainly delivered, and the usual stamp items between them. It leaves
    /// the last few bytes.
    #[inline(always)]
    pub fn take_usual(&mut self, mut session: Session<'_>) {
        while self.bytes.len() - self.at >= ID_BYTES + 16 {
            self.chunk.reserve();
            let is_going_well = self.take_alike(&mut session) >= STREAK
                || self.take_scalars(&mut session) >= STREAK
                || self.take_assorted(&mut session) > 0;
            if !is_going_well {
                return;
            }
        }
    }

    /// Numbers of one type, or records of numbers of one shape.
    #[inline(always)]
    fn take_alike(&mut self, session: &mut Session<'_>) -> usize {
        let Some(opening) = self.next_opening(session.shapes) else { return 0 };
        if opening.length <= value::SCALAR_BYTES {
            self.take_numbers(opening, session)
        } else {
            self.take_records(opening, session)
        }
    }

    /// That of the next update, which may come after a stamp item.
    #[inline(always)]
    fn next_opening(&self, shapes: &Shapes) -> Option<Opening> {
        let mut rest = &self.bytes[self.at..];
        let (id, width) = leb128::get_short::<ID_BYTES>(rest.first_chunk()?)?;
        if let Some(length) = Stamp::default().apply(id, &rest[width..]) {
            rest = &rest[width + length..];
        }
        let (_, width) = leb128::get_short::<ID_BYTES>(rest.first_chunk()?)?;
        Opening::of(*rest[width..].first_chunk()?, shapes)
    }

    #[inline(never)]
    fn take_numbers(&mut self, opening: Opening, session: &mut Session<'_>) -> usize {
        let Some(mut cells) = session.last.cells(self.stamp.incarnation) else { return 0 };
        let bindings = session.bindings.dense();
        self.take_while(
            usize::MAX,
            |&[a, b, c, d, ..]: &[u8; 16], _| opening.matches([a, b, c, d]).then_some(opening.length),
            |update| {
                let binding = bindings.get(update.id as usize)?;
                cells.set_short(binding.delivered_cell(), update.window, update.length, update.stamp)?;
                Some(binding.slot)
            },
        )
    }

    #[inline(never)]
    fn take_records(&mut self, opening: Opening, session: &mut Session<'_>) -> usize {
        let cells = session.last.cells(self.stamp.incarnation);
        let Some(mut cells) = cells.filter(|_| opening.length <= BLOCK_BYTES) else { return 0 };
        let bindings = session.bindings.dense();
        self.take_while(
            usize::MAX,
            |&[a, b, c, d, ..]: &[u8; BLOCK_BYTES], _| {
                opening.matches([a, b, c, d]).then_some(opening.length)
            },
            |update| {
                let binding = bindings.get(update.id as usize)?;
                cells.set_block(binding.delivered_cell(), update.window, update.length, update.stamp)?;
                Some(binding.slot)
            },
        )
    }

    /// Any mix of short scalars.
    #[inline(never)]
    fn take_scalars(&mut self, session: &mut Session<'_>) -> usize {
        let Some(mut cells) = session.last.cells(self.stamp.incarnation) else { return 0 };
        let bindings = session.bindings.dense();
        self.take_while(
            STINT,
            |window, _| value::measure_scalar(window),
            |update| {
                let binding = bindings.get(update.id as usize)?;
                cells.set_short(binding.delivered_cell(), update.window, update.length, update.stamp)?;
                Some(binding.slot)
            },
        )
    }

    /// Values of every kind.
    #[inline(never)]
    fn take_assorted(&mut self, session: &mut Session<'_>) -> usize {
        let Session { bindings, shapes, last } = session;
        self.take_while(
            STINT,
            |window, body| {
                if stamp::is_stamp_tag(window[0]) {
                    return None;
                }
                value::measure_scalar(window).or_else(|| value::measure_with(body, shapes).ok()?)
            },
            |update| {
                let binding = bindings.get(update.id).filter(|own| own.is_delivered())?;
                last.set_from(binding.cell(), update.body, update.length, update.stamp);
                Some(binding.slot)
            },
        )
    }

    /// Gives the number of updates. `measure` checks a value, given its first bytes and all that
    /// are left. `keep` stores it, and gives its slot. Id 0, which starts a message, has none.
    #[inline(always)]
    fn take_while<const N: usize>(
        &mut self,
        most: usize,
        measure: impl Fn(&[u8; N], &[u8]) -> Option<usize>,
        mut keep: impl FnMut(Found<'_, N>) -> Option<u32>,
    ) -> usize {
        let Self { bytes, base, mut at, mut stamp, .. } = *self;
        let Chunk { events, count, stamps, .. } = &mut *self.chunk;
        let room = most.min(events.len() - *count);
        let mut free = &mut events[*count..][..room];
        let mut stamp_index = stamps.len() as u32 - 1;
        let Some(last_start) = bytes.len().checked_sub(ID_BYTES + N) else { return 0 };
        while at <= last_start && !free.is_empty() {
            // SAFETY: an id and a window lie between `last_start` and the end.
            let item = unsafe { bytes.get_unchecked(at..at + ID_BYTES + N) };
            let Some((id, width)) = item.first_chunk().and_then(leb128::get_short::<ID_BYTES>)
            else {
                break;
            };
            let Some(window) = item[width..].first_chunk() else { break };
            let value_at = at + width;
            // SAFETY: it starts with the window.
            let body = unsafe { bytes.get_unchecked(value_at..) };
            if let Some(length) = measure(window, body) {
                let Some(slot) = keep(Found { id, window, body, length, stamp }) else { break };
                let at_in_chunk = (base + value_at) as u32;
                free[0] =
                    Event { slot, at: at_in_chunk, stamp: stamp_index, offset: stamp.offset as u32 };
                free = &mut free[1..];
                stamp = stamp.after(1);
                at = value_at + length;
            } else if window[0] == stamp::tag::SKIP && (1..0x80).contains(&id) {
                // No chunk holds so many of these that they could pass what an event can count.
                stamp = stamp.after(id.into());
                at = value_at + 1;
            } else if let Some(nanos) = stamp::time_in(&item[..stamp::TIME_ITEM_BYTES])
                && stamps.len() < stamps.capacity()
            {
                stamp.nanos = nanos;
                stamp_index = stamps.len() as u32;
                stamps.push(stamp);
                at += stamp::TIME_ITEM_BYTES;
            } else {
                break;
            }
        }
        let taken = room - free.len();
        *count += taken;
        self.at = at;
        self.stamp = stamp;
        taken
    }
}

/// An update that has been checked.
struct Found<'a, const N: usize> {
    id: u32,
    /// Both open with its value.
    window: &'a [u8; N],
    body: &'a [u8],
    length: usize,
    stamp: Stamp,
}
