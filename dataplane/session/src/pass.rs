//! The subscriber's hot loops, which turn a stream's bytes into events and last values.
//!
//! There is one loop, compiled for several ways to measure a value. The narrower the way, the fewer
//! instructions an update takes. None depends on the order of the ids, and each simply stops at
//! what it cannot take.

#![allow(unsafe_code)]

use crate::bindings::Bindings;
use crate::chunk::{Chunk, Event, Mark};
use crate::last::{BLOCK_BYTES, INLINE_BYTES, LastValues};
use std::ops::Range;
use std::slice;
use tautline_protocol::leb128;
use tautline_protocol::stamp::{self, Stamp};
use tautline_protocol::value::{self, Opening, Shapes};

/// The widest id that the loops read.
const ID_BYTES: usize = 4;
/// A loop that has taken fewer updates than this does not suit the stream.
const STREAK: usize = 8;
/// A loop stops after this much, so that a narrower one is tried again.
const STINT_BYTES: usize = 4096;
/// A skip and a time.
const MOST_STAMP_ITEMS: usize = 2;
/// An id and a tag.
const LEAST_UPDATE_BYTES: usize = 2;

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
            let is_going_well = self.take_alike(&mut session) >= STREAK
                || self.take_scalars(&mut session) >= STREAK
                || self.take_assorted(&mut session) > 0;
            if !is_going_well {
                return;
            }
        }
    }

    /// Scalars of one fixed length and type, or records of numbers of one shape.
    #[inline(always)]
    fn take_alike(&mut self, session: &mut Session<'_>) -> usize {
        let Some(opening) = self.next_opening(session.shapes) else { return 0 };
        if opening.is_record() {
            self.take_records(opening, session)
        } else if opening.needs_check() {
            self.take_checked(opening, session)
        } else {
            self.take_numbers(opening, session)
        }
    }

    /// That of the next update, which may come after stamp items.
    #[inline(always)]
    fn next_opening(&self, shapes: &Shapes) -> Option<Opening> {
        let mut rest = &self.bytes[self.at..];
        for _ in 0..=MOST_STAMP_ITEMS {
            let (id, width) = leb128::get_short::<ID_BYTES>(rest.first_chunk()?)?;
            let Some(length) = Stamp::default().apply(id, &rest[width..]) else {
                return Opening::of(*rest[width..].first_chunk()?, shapes);
            };
            rest = &rest[width + length..];
        }
        None
    }

    #[inline(never)]
    fn take_numbers(&mut self, opening: Opening, session: &mut Session<'_>) -> usize {
        self.take_short(session, |window| opening.measure_number(window))
    }

    #[inline(never)]
    fn take_checked(&mut self, opening: Opening, session: &mut Session<'_>) -> usize {
        self.take_short(session, |window| opening.measure_checked(window))
    }

    #[inline(never)]
    fn take_records(&mut self, opening: Opening, session: &mut Session<'_>) -> usize {
        let cells = session.last.cells(self.stamp.incarnation);
        let Some(mut cells) =
            cells.filter(|_| (INLINE_BYTES + 1..=BLOCK_BYTES).contains(&opening.length))
        else {
            return 0;
        };
        let bindings = session.bindings.dense();
        self.take_while(
            |&[a, b, c, d, ..]: &[u8; BLOCK_BYTES], _| opening.measure_record([a, b, c, d]),
            |Found { id, window, length, stamp, .. }| {
                let binding = bindings.get(id as usize)?;
                cells.set_block(binding.delivered_cell(), window, length, stamp)?;
                Some(binding.slot)
            },
        )
    }

    /// Any mix of short scalars.
    #[inline(never)]
    fn take_scalars(&mut self, session: &mut Session<'_>) -> usize {
        self.take_short(session, value::measure_scalar)
    }

    /// Values that fit into a cell.
    #[inline(always)]
    fn take_short(
        &mut self,
        session: &mut Session<'_>,
        measure: impl Fn(&[u8; 16]) -> Option<usize>,
    ) -> usize {
        let Some(mut cells) = session.last.cells(self.stamp.incarnation) else { return 0 };
        let bindings = session.bindings.dense();
        self.take_while(
            |window, _| measure(window),
            |Found { id, window, length, stamp, .. }| {
                let binding = bindings.get(id as usize)?;
                cells.set_short(binding.delivered_cell(), window, length, stamp)?;
                Some(binding.slot)
            },
        )
    }

    /// Values of every kind.
    #[inline(never)]
    fn take_assorted(&mut self, session: &mut Session<'_>) -> usize {
        let Session { bindings, shapes, last } = session;
        self.take_while(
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
    /// are left, and gives a length that is not zero and lies within those. `keep` stores the value,
    /// and gives its slot. Id 0, which starts a message, has none.
    #[inline(always)]
    fn take_while<const N: usize>(
        &mut self,
        measure: impl Fn(&[u8; N], &[u8]) -> Option<usize>,
        mut keep: impl FnMut(Found<'_, N>) -> Option<u32>,
    ) -> usize {
        let Self { bytes, base, at, mut stamp, .. } = *self;
        let Some(stint) = bytes.len().checked_sub(at + ID_BYTES + N) else { return 0 };
        let stint = STINT_BYTES.min(stint + 1);
        let room = self.chunk.make_room(stint.div_ceil(LEAST_UPDATE_BYTES));
        let stint = stint.min(room * LEAST_UPDATE_BYTES);
        let Chunk { events, count, stamps, .. } = &mut *self.chunk;
        // With indexes in place of these pointers, the loop runs out of registers.
        let Range { start, end } = bytes.as_ptr_range();
        let stop = start.wrapping_add(at + stint);
        let mut item = start.wrapping_add(at);
        let first_event = events[*count..].as_mut_ptr();
        let mut event = first_event;
        let origin = start.addr().wrapping_sub(base) as u32;
        let mut mark = Mark::new(stamps.len() - 1, stamp.offset);
        while item < stop {
            // SAFETY: an id and a window lie between any place before `stop` and the end.
            let Some((id, width)) = leb128::get_short::<ID_BYTES>(unsafe { &*item.cast() }) else {
                break;
            };
            let value = item.wrapping_add(width);
            // SAFETY: as above.
            let (window, body) = unsafe {
                (&*value.cast(), slice::from_raw_parts(value, end.addr() - value.addr()))
            };
            if let Some(length) = measure(window, body) {
                let Some(slot) = keep(Found { id, window, body, length, stamp }) else { break };
                let at = (value.addr() as u32).wrapping_sub(origin);
                // SAFETY: there is room for an event for every two bytes of the stint.
                unsafe { event.write(Event { slot, at, mark }) };
                event = event.wrapping_add(1);
                stamp = stamp.after(1);
                mark = mark.after(1);
                item = value.wrapping_add(length);
            } else if window[0] == stamp::tag::SKIP && (1..0x80).contains(&id) {
                // No chunk holds so many of these that they could pass what a mark can count.
                stamp = stamp.after(id.into());
                mark = mark.after(id);
                item = value.wrapping_add(1);
            } else if window[0] == stamp::tag::TIME
                && id != 0
                && stamps.len() < stamps.capacity()
                && let Some(&nanos) = window[1..].first_chunk()
            {
                stamp.nanos = u64::from_le_bytes(nanos);
                mark = Mark::new(stamps.len(), stamp.offset);
                stamps.push(stamp);
                item = value.wrapping_add(1 + nanos.len());
            } else {
                break;
            }
        }
        let taken = (event.addr() - first_event.addr()) / size_of::<Event>();
        *count += taken;
        self.at = item.addr() - start.addr();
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
