//! Unsigned LEB128, for ids and lengths of up to 32 bits.

use crate::Malformed;

/// Appends `n`, seven bits a byte, lowest first.
#[inline]
pub fn put(out: &mut Vec<u8>, mut n: u32) {
    while n >= 0x80 {
        out.push(n as u8 | 0x80);
        n >>= 7;
    }
    out.push(n as u8);
}

/// The bytes that a number below 2^28 takes.
#[inline(always)]
pub fn width(n: u32) -> usize {
    1 + usize::from(n >= 1 << 7) + usize::from(n >= 1 << 14) + usize::from(n >= 1 << 21)
}

/// A number below 2^28, already encoded.
#[derive(Clone, Copy)]
pub struct Short {
    bits: u32,
    width: u8,
}

impl Short {
    pub fn new(n: u32) -> Self {
        assert!(n < 1 << 28);
        let width = (n | 1).ilog2() / 7 + 1;
        let byte = |at: u32| (n >> (7 * at) & 0x7f | u32::from(at + 1 < width) << 7) << (8 * at);
        Self { bits: (0..width).map(byte).sum(), width: width as u8 }
    }

    /// Its bytes, lowest first.
    #[inline(always)]
    pub fn bits(self) -> u32 {
        self.bits
    }

    #[inline(always)]
    pub fn width(self) -> usize {
        self.width.into()
    }
}

/// Reads a number and its width in bytes, or `None` if `bytes` ends inside it.
#[inline(always)]
pub fn get(bytes: &[u8]) -> Result<Option<(u32, usize)>, Malformed> {
    match *bytes {
        [a, ..] if a < 0x80 => Ok(Some((a.into(), 1))),
        [a, b, ..] if b < 0x80 => Ok(Some((u32::from(a & 0x7f) | u32::from(b) << 7, 2))),
        [a, b, c, ..] if c < 0x80 => {
            Ok(Some((u32::from(a & 0x7f) | u32::from(b & 0x7f) << 7 | u32::from(c) << 14, 3)))
        }
        _ => match get_long(bytes) {
            (_, CUT_SHORT) => Ok(None),
            (_, TOO_WIDE) => Err(Malformed("a LEB128 number is wider than 32 bits")),
            (n, width) => Ok(Some((n, width))),
        },
    }
}

/// As [`get`], for a number of at most four bytes with more bytes after it.
#[inline(always)]
pub fn get_short<const N: usize>(bytes: &[u8; N]) -> Option<(u32, usize)> {
    let mut n = 0;
    for (at, &byte) in bytes[..4].iter().enumerate() {
        n |= u32::from(byte & 0x7f) << (7 * at);
        if byte < 0x80 {
            return Some((n, at + 1));
        }
    }
    None
}

/// In place of a width.
const CUT_SHORT: usize = 0;
const TOO_WIDE: usize = usize::MAX;

/// Two words come back in registers. A `Result` would come through memory, and drag the short
/// numbers of [`get`] through it too.
fn get_long(bytes: &[u8]) -> (u32, usize) {
    let mut n = 0;
    for (i, &byte) in bytes.iter().enumerate() {
        if i == 4 && byte > 0x0f {
            return (0, TOO_WIDE);
        }
        n |= u32::from(byte & 0x7f) << (7 * i);
        if byte < 0x80 {
            return (n, i + 1);
        }
    }
    (0, CUT_SHORT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_number_has_the_usual_encoding() {
        for n in (0..28).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 77]) {
            let (short, mut expected) = (Short::new(n), Vec::new());
            put(&mut expected, n);
            assert_eq!(short.bits().to_le_bytes()[..short.width()], expected);
            assert_eq!(width(n), expected.len());
            assert_eq!(get(&expected), Ok(Some((n, expected.len()))));
        }
    }
}
