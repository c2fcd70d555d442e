//! Updates in a row whose audience keeps changing.
//!
//! Runs would be an update or two each, and finding a session's outbox would cost more than the copy.
//! So each session's updates are first listed, and then copied in one go.

use crate::log::Entry;
use tautline_protocol::leb128;
use tautline_protocol::stamp::{self, Stamp};

/// The most updates that are taken together, so that a byte can number them.
pub const MOST_UPDATES: usize = 256;
/// The longest update. This much of the span lies behind the start of each.
pub(crate) const LONGEST_BYTES: usize = 64;
/// Any scalar, with a short id.
const SHORT_BYTES: usize = 16;
/// The most that a skip item of two bytes passes over. Two of them span all the updates.
const LONGEST_SKIP: u8 = 0x7f;
const SKIP_BYTES: usize = 2;

/// They are all of one flush.
pub struct Scattered<'a> {
    entries: &'a [Entry],
    /// Those of the span, from the first update on.
    bytes: &'a [u8],
    starts: [u16; MOST_UPDATES],
    longest: usize,
    first: Stamp,
}

impl<'a> Scattered<'a> {
    #[inline(always)]
    pub(crate) fn new(entries: &'a [Entry], bytes: &'a [u8], first: Stamp) -> Self {
        let mut starts = [0; MOST_UPDATES];
        let mut next = 0;
        let mut longest = 0;
        for (start, entry) in starts.iter_mut().zip(entries) {
            *start = next;
            next += entry.length as u16;
            longest = longest.max(entry.length as usize);
        }
        Self { entries, bytes, starts, longest, first }
    }

    /// The number and the id of each.
    #[inline(always)]
    pub fn ids(&self) -> impl Iterator<Item = (u8, u32)> + use<'a> {
        self.entries.iter().enumerate().map(|(number, entry)| (number as u8, entry.id))
    }

    /// The id, the value and the stamp of one.
    #[inline]
    pub fn update(&self, number: u8) -> (u32, &'a [u8], Stamp) {
        let Entry { id, length, .. } = self.entries[usize::from(number)];
        let start = usize::from(self.starts[usize::from(number)]);
        let value = &self.bytes[start + leb128::width(id)..start + length as usize];
        (id, value, self.first.after(number.into()))
    }

    /// Appends the updates with these numbers, which rise, for a stream that has the stamp `stream`.
    #[inline]
    pub fn put(&self, numbers: &[u8], stream: &mut Stamp, out: &mut Vec<u8>) {
        let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) else { return };
        stream.put_change(&self.first.after(first.into()), out);
        *stream = self.first.after(u64::from(last) + 1);
        if self.longest <= SHORT_BYTES {
            self.copy::<SHORT_BYTES>(numbers, out);
        } else {
            self.copy::<LONGEST_BYTES>(numbers, out);
        }
    }

    /// Each copy takes `N` bytes, and the next overwrites what was too much.
    #[inline(always)]
    fn copy<const N: usize>(&self, numbers: &[u8], out: &mut Vec<u8>) {
        let mut end = out.len();
        out.resize(end + numbers.len() * (2 * SKIP_BYTES + N), 0);
        let room = &mut out[..];
        let mut expected = numbers[0];
        for &number in numbers {
            let mut skipped = number - expected;
            expected = number.wrapping_add(1);
            if skipped > LONGEST_SKIP {
                room[end..][..SKIP_BYTES].copy_from_slice(&[LONGEST_SKIP, stamp::tag::SKIP]);
                end += SKIP_BYTES;
                skipped -= LONGEST_SKIP;
            }
            room[end..][..SKIP_BYTES].copy_from_slice(&[skipped, stamp::tag::SKIP]);
            end += SKIP_BYTES * usize::from(skipped > 0);
            let start = usize::from(self.starts[usize::from(number)]);
            room[end..end + N].copy_from_slice(&self.bytes[start..start + N]);
            end += self.entries[usize::from(number)].length as usize;
        }
        out.truncate(end);
    }
}
