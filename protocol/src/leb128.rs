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

/// Reads a number and its width in bytes, or `None` if `bytes` ends inside it.
#[inline(always)]
pub fn get(bytes: &[u8]) -> Result<Option<(u32, usize)>, Malformed> {
    match *bytes {
        [a, ..] if a < 0x80 => Ok(Some((a.into(), 1))),
        [a, b, ..] if b < 0x80 => Ok(Some((u32::from(a & 0x7f) | u32::from(b) << 7, 2))),
        _ => get_long(bytes),
    }
}

fn get_long(bytes: &[u8]) -> Result<Option<(u32, usize)>, Malformed> {
    let mut n = 0;
    for (i, &byte) in bytes.iter().enumerate() {
        if i == 4 && byte > 0x0f {
            return Err(Malformed("a LEB128 number is wider than 32 bits"));
        }
        n |= u32::from(byte & 0x7f) << (7 * i);
        if byte < 0x80 {
            return Ok(Some((n, i + 1)));
        }
    }
    Ok(None)
}
