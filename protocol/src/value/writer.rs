//! Appends several pieces to a `Vec` with one check of its capacity.

#![allow(unsafe_code)]

use super::body::SHORT_BYTES;
use crate::leb128;

/// A LEB128 number of up to four bytes that goes before something, or nothing.
#[derive(Clone, Copy)]
pub struct Prefix {
    bits: u32,
    /// At most [`Self::ROOM`].
    width: u32,
}

impl Prefix {
    pub(super) const NONE: Self = Self { bits: 0, width: 0 };
    /// The room that a prefix needs, whatever its width, because it is written with one store.
    pub(super) const ROOM: usize = 4;

    /// `n` must be below 2^28.
    #[inline(always)]
    pub(super) fn number(n: u32) -> Self {
        if n < 0x80 { Self { bits: n, width: 1 } } else { leb128::Short::new(n).into() }
    }

    #[inline(always)]
    pub(super) fn width(self) -> usize {
        self.width as usize
    }

    #[inline]
    pub(super) fn put(self, out: &mut Vec<u8>) {
        Writer::new(out, self, 0).finish();
    }
}

impl From<leb128::Short> for Prefix {
    #[inline(always)]
    fn from(number: leb128::Short) -> Self {
        Self { bits: number.bits(), width: number.width() as u32 }
    }
}

/// Reserved room at the end of a `Vec`, which grows only at `finish`.
///
/// Writing past the room panics. Where the sizes are constants, the compiler removes those checks.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    buffer: *mut u8,
    /// Every byte of the buffer before this is initialised.
    end: usize,
    /// `end + room` never passes the capacity.
    room: usize,
}

impl<'a> Writer<'a> {
    /// Writes `prefix`, and reserves `room` bytes after it.
    #[inline(always)]
    pub(super) fn new(out: &'a mut Vec<u8>, prefix: Prefix, room: usize) -> Self {
        let room = room.saturating_add(Prefix::ROOM);
        out.reserve(room);
        let mut writer = Self { buffer: out.as_mut_ptr(), end: out.len(), room, out };
        writer.put_prefix(prefix);
        writer
    }

    /// Uses up `bytes` of the room, and gives where they may be written.
    #[inline(always)]
    fn claim(&mut self, bytes: usize) -> *mut u8 {
        assert!(bytes <= self.room, "a value is longer than it said");
        self.room -= bytes;
        // SAFETY: `end` is within the capacity.
        unsafe { self.buffer.add(self.end) }
    }

    #[inline(always)]
    pub(super) fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        let to = self.claim(N);
        // SAFETY: `N` bytes are claimed, and an array of bytes needs no alignment.
        unsafe { to.cast::<[u8; N]>().write(bytes) };
        self.end += N;
    }

    /// Uses up [`Prefix::ROOM`], so that the room stays a constant.
    #[inline(always)]
    pub(super) fn put_prefix(&mut self, prefix: Prefix) {
        let to = self.claim(Prefix::ROOM);
        // SAFETY: as in `put`. No prefix is wider than what is written here.
        unsafe { to.cast::<[u8; Prefix::ROOM]>().write(prefix.bits.to_le_bytes()) };
        self.end += prefix.width();
    }

    /// Writes a LEB128 length and `body`, in exactly [`sized_bytes`] of room.
    #[inline(always)]
    pub(super) fn put_sized(&mut self, body: &[u8]) {
        let mut length = body.len();
        while length >= 0x80 {
            self.put([length as u8 | 0x80]);
            length >>= 7;
        }
        self.put([length as u8]);
        self.put_slice(body);
    }

    /// A short slice takes overlapping copies of a fixed size: no call, and no branch on its length
    /// from 4 to 16 bytes.
    #[inline(always)]
    pub(super) fn put_slice(&mut self, bytes: &[u8]) {
        let length = bytes.len();
        let from = bytes.as_ptr();
        let to = self.claim(length);
        // SAFETY: `length` bytes are readable at `from` and claimed at `to`, which no slice can
        // borrow. In each branch the copies stay within `length`, and together they cover it.
        unsafe {
            if length > SHORT_BYTES {
                to.copy_from_nonoverlapping(from, length);
            } else if length >= 4 {
                let last = length - 4;
                for at in [0, last.min(4), last.min(8), last] {
                    to.add(at).copy_from_nonoverlapping(from.add(at), 4);
                }
            } else if length > 0 {
                for at in [0, length / 2, length - 1] {
                    to.add(at).write(from.add(at).read());
                }
            }
        }
        self.end += length;
    }

    #[inline(always)]
    pub(super) fn finish(self) {
        // SAFETY: `end` is within the capacity, and every byte before it is initialised.
        unsafe { self.out.set_len(self.end) };
    }
}

/// The bytes that a body of this length takes, with its LEB128 length.
#[inline(always)]
pub(super) fn sized_bytes(length: usize) -> usize {
    if length < 0x80 { 1 + length } else { length.ilog2() as usize / 7 + 1 + length }
}
