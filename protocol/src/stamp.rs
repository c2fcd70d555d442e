//! Stamps: when an update was flushed, and where it stands in its publisher's log.
//!
//! A stream does not repeat the stamp for each update. Both ends keep the stamp of the *next* update,
//! every update moves it on by one position, and the items of this file change it otherwise.

use crate::leb128;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The tags of the items that change the stamp. They stand where an update has its value's tag.
pub mod tag {
    /// The item's id is a number of positions to pass over.
    pub const SKIP: u8 = 0x40;
    /// A `u64` time follows.
    pub const TIME: u8 = 0x41;
    /// A `u64` position and a `u64` time follow.
    pub const JUMP: u8 = 0x42;
    /// A `u64` incarnation follows.
    pub const INCARNATION: u8 = 0x43;
}

/// The id of the items that need none.
pub(crate) const NO_ID: u8 = 1;
/// The length of [`time_item`].
pub const TIME_ITEM_BYTES: usize = 10;
/// The most that [`Stamp::put_change`] appends.
pub const CHANGE_BYTES: usize = 28;

/// An update's place in its publisher's log.
///
/// Positions of one incarnation are in the order of the changes. Those of two say nothing of each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    incarnation: u64,
    offset: u64,
}

impl Position {
    /// A random number that stands for one run of one publisher.
    pub fn incarnation(self) -> u64 {
        self.incarnation
    }

    /// Counts the changes of that run, to all its paths. It only grows.
    pub fn offset(self) -> u64 {
        self.offset
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}:{}", self.incarnation, self.offset)
    }
}

/// The stamp of one update. The default is the absent stamp of a publisher that sends none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// Zero if the stamp is absent. The other fields then mean nothing.
    pub incarnation: u64,
    pub offset: u64,
    /// Nanoseconds since 1970.
    pub nanos: u64,
}

impl Stamp {
    #[inline]
    pub fn is_present(&self) -> bool {
        self.incarnation != 0
    }

    #[inline]
    pub fn time(&self) -> Option<SystemTime> {
        self.is_present().then(|| UNIX_EPOCH + Duration::from_nanos(self.nanos))
    }

    #[inline]
    pub fn position(&self) -> Option<Position> {
        self.is_present().then_some(Position { incarnation: self.incarnation, offset: self.offset })
    }

    /// The stamp `count` updates later in the same flush.
    #[inline(always)]
    #[must_use]
    pub fn after(self, count: u64) -> Self {
        Self { offset: self.offset.wrapping_add(count), ..self }
    }

    /// Appends the items, if any, that a stream needs before an update with the stamp `update`, and
    /// moves on past that update.
    #[inline(always)]
    pub fn pass(&mut self, update: Self, out: &mut Vec<u8>) {
        if *self != update {
            self.put_change_to(update.incarnation, update.offset, update.nanos, out);
        }
        *self = update.after(1);
    }

    /// In pieces, so that the caller's stamp needs no address and can stay in registers.
    #[inline(never)]
    fn put_change_to(&self, incarnation: u64, offset: u64, nanos: u64, out: &mut Vec<u8>) {
        self.put_change(&Self { incarnation, offset, nanos }, out);
    }

    /// Appends the items that take a stream from this stamp to `next`.
    pub fn put_change(&self, next: &Self, out: &mut Vec<u8>) {
        if self.incarnation != next.incarnation {
            out.extend_from_slice(&[NO_ID, tag::INCARNATION]);
            out.extend_from_slice(&next.incarnation.to_le_bytes());
        } else if !next.is_present() {
            return;
        } else if let Ok(skipped) = u16::try_from(next.offset.wrapping_sub(self.offset)) {
            if skipped > 0 {
                leb128::put(out, skipped.into());
                out.push(tag::SKIP);
            }
            if self.nanos != next.nanos {
                out.extend_from_slice(&time_item(next.nanos));
            }
            return;
        }
        out.extend_from_slice(&[NO_ID, tag::JUMP]);
        out.extend_from_slice(&next.offset.to_le_bytes());
        out.extend_from_slice(&next.nanos.to_le_bytes());
    }

    /// Applies the item with this id, whose tag is the first of `rest`. Gives how much of `rest` it
    /// takes, or `None` if it is no stamp item or more must arrive.
    #[inline(always)]
    pub fn apply(&mut self, id: u32, rest: &[u8]) -> Option<usize> {
        let (&tag, body) = rest.split_first()?;
        let word = |at: usize| Some(u64::from_le_bytes(*body.get(at..)?.first_chunk()?));
        match tag {
            tag::TIME => {
                self.nanos = word(0)?;
                Some(9)
            }
            tag::SKIP => {
                *self = self.after(id.into());
                Some(1)
            }
            tag::JUMP => {
                self.nanos = word(8)?;
                self.offset = word(0)?;
                Some(17)
            }
            tag::INCARNATION => {
                self.incarnation = word(0)?;
                Some(9)
            }
            _ => None,
        }
    }

    /// Applies whole stamp items that this process has written.
    #[inline(always)]
    pub fn apply_all(&mut self, mut items: &[u8]) {
        if let Some(nanos) = time_in(items) {
            self.nanos = nanos;
            return;
        }
        while let Ok(Some((id, width))) = leb128::get(items)
            && let Some(length) = self.apply(id, &items[width..])
        {
            items = &items[width + length..];
        }
    }
}

/// Whether an item with this tag changes the stamp.
#[inline(always)]
pub fn is_stamp_tag(tag: u8) -> bool {
    (tag::SKIP..=tag::INCARNATION).contains(&tag)
}

/// The item that opens a flush.
#[inline(always)]
pub fn time_item(nanos: u64) -> [u8; TIME_ITEM_BYTES] {
    let mut item = [NO_ID, tag::TIME, 0, 0, 0, 0, 0, 0, 0, 0];
    item[2..].copy_from_slice(&nanos.to_le_bytes());
    item
}

/// The time, if these bytes are a [`time_item`] and nothing else.
#[inline(always)]
pub fn time_in(items: &[u8]) -> Option<u64> {
    match <[u8; TIME_ITEM_BYTES]>::try_from(items) {
        Ok([NO_ID, tag::TIME, nanos @ ..]) => Some(u64::from_le_bytes(nanos)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn stamps() -> impl Strategy<Value = Stamp> {
        let offsets = prop_oneof![0..4u64, 65_530..65_540u64, any::<u64>()];
        (0..3u64, offsets, 0..3u64).prop_map(|(incarnation, offset, nanos)| Stamp {
            incarnation,
            offset,
            nanos,
        })
    }

    proptest! {
        #[test]
        fn a_change_takes_a_stream_from_any_stamp_to_any_other(from in stamps(), to in stamps()) {
            let mut items = Vec::new();
            from.put_change(&to, &mut items);
            let mut reached = from;
            reached.apply_all(&items);
            prop_assert!(items.len() <= CHANGE_BYTES);
            prop_assert_eq!((reached.time(), reached.position()), (to.time(), to.position()));
        }
    }
}
