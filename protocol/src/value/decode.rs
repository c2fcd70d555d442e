//! Bytes to values that borrow from them. It is all inlined, so that the match on the tag merges
//! with the caller's own match on the result.

#![allow(unsafe_code)]

use super::body::{CUT_SHORT, FixedBody, UNKNOWN_TAG, decimal_of, take_sized, take_text};
use super::record::packed;
use super::{ArrayRef, MapRef, NO_SHAPES, Shapes, ValueRef, measure, tag};
use crate::Malformed;

/// Checks and decodes `bytes`, which must hold one value and nothing else.
pub fn decode_exact(bytes: &[u8]) -> Result<ValueRef<'_>, Malformed> {
    if measure(bytes)? == Some(bytes.len()) { decode(bytes) } else { Err(CUT_SHORT) }
}

/// Decodes the value at the front of `bytes`, without looking inside arrays and maps. It refuses a
/// packed record.
#[inline(always)]
pub fn decode(bytes: &[u8]) -> Result<ValueRef<'_>, Malformed> {
    decode_with(bytes, &NO_SHAPES)
}

/// As [`decode`], where the value may be a packed record of one of these shapes.
#[inline(always)]
pub fn decode_with<'a>(bytes: &'a [u8], shapes: &'a Shapes) -> Result<ValueRef<'a>, Malformed> {
    let (&tag, mut body) = bytes.split_first().ok_or(CUT_SHORT)?;
    Ok(match tag {
        tag::NULL => ValueRef::Null,
        tag::FALSE => ValueRef::Bool(false),
        tag::TRUE => ValueRef::Bool(true),
        tag::U8 => ValueRef::U8(FixedBody::read(body)?),
        tag::I8 => ValueRef::I8(FixedBody::read(body)?),
        tag::U16 => ValueRef::U16(FixedBody::read(body)?),
        tag::I16 => ValueRef::I16(FixedBody::read(body)?),
        tag::U32 => ValueRef::U32(FixedBody::read(body)?),
        tag::I32 => ValueRef::I32(FixedBody::read(body)?),
        tag::U64 => ValueRef::U64(FixedBody::read(body)?),
        tag::I64 => ValueRef::I64(FixedBody::read(body)?),
        tag::F32 => ValueRef::F32(FixedBody::read(body)?),
        tag::F64 => ValueRef::F64(FixedBody::read(body)?),
        tag::DECIMAL => ValueRef::Decimal(FixedBody::read(body)?),
        tag::DATETIME => ValueRef::DateTime(FixedBody::read(body)?),
        tag::DURATION => ValueRef::Duration(FixedBody::read(body)?),
        tag::STRING => ValueRef::String(take_text(&mut body)?),
        tag::BYTES => ValueRef::Bytes(take_sized(&mut body)?),
        tag::ERROR => ValueRef::Error(take_text(&mut body)?),
        tag::ARRAY => ValueRef::Array(ArrayRef { bytes: take_sized(&mut body)?, element: None }),
        tag::MAP => ValueRef::Map(MapRef { bytes: take_sized(&mut body)?, shape: None }),
        tag::RECORD => ValueRef::Map(packed::decode(body, shapes)?),
        _ => return Err(UNKNOWN_TAG),
    })
}

/// As [`decode_with`], but it checks nothing again.
///
/// # Safety
///
/// [`measure_with`](super::measure_with) must have given a length for these bytes and these shapes,
/// and `bytes` must hold at least that length, unchanged. `shapes` may have gained shapes since.
#[inline(always)]
pub unsafe fn decode_checked<'a>(
    bytes: &'a [u8],
    shapes: impl FnOnce() -> &'a Shapes,
) -> ValueRef<'a> {
    // SAFETY: `measure_with` makes every check that `decode_with` makes, so no error can arise.
    // Knowing that, the compiler drops the checks.
    unsafe {
        let body = bytes.get_unchecked(1..);
        match *bytes.get_unchecked(0) {
            tag::NULL => ValueRef::Null,
            tag::FALSE => ValueRef::Bool(false),
            tag::TRUE => ValueRef::Bool(true),
            tag::U8 => ValueRef::U8(checked_fixed(body)),
            tag::I8 => ValueRef::I8(checked_fixed(body)),
            tag::U16 => ValueRef::U16(checked_fixed(body)),
            tag::I16 => ValueRef::I16(checked_fixed(body)),
            tag::U32 => ValueRef::U32(checked_fixed(body)),
            tag::I32 => ValueRef::I32(checked_fixed(body)),
            tag::U64 => ValueRef::U64(checked_fixed(body)),
            tag::I64 => ValueRef::I64(checked_fixed(body)),
            tag::F32 => ValueRef::F32(checked_fixed(body)),
            tag::F64 => ValueRef::F64(checked_fixed(body)),
            tag::DECIMAL => ValueRef::Decimal(decimal_of(&*body.as_ptr().cast())),
            tag::DATETIME => ValueRef::DateTime(checked_fixed(body)),
            tag::DURATION => ValueRef::Duration(checked_fixed(body)),
            tag::STRING => ValueRef::String(str::from_utf8_unchecked(checked_sized(body))),
            tag::BYTES => ValueRef::Bytes(checked_sized(body)),
            tag::ERROR => ValueRef::Error(str::from_utf8_unchecked(checked_sized(body))),
            tag::ARRAY => ValueRef::Array(ArrayRef { bytes: checked_sized(body), element: None }),
            tag::MAP => ValueRef::Map(MapRef { bytes: checked_sized(body), shape: None }),
            tag::RECORD => {
                let content = checked_sized(body);
                let (id, width) = checked_number(content);
                let shape = Some(shapes().get(id).unwrap_unchecked());
                ValueRef::Map(MapRef { bytes: content.get_unchecked(width..), shape })
            }
            _ => std::hint::unreachable_unchecked(),
        }
    }
}

/// # Safety
///
/// `body` must open with a valid body of this type.
#[inline(always)]
unsafe fn checked_fixed<T: FixedBody>(body: &[u8]) -> T {
    // SAFETY: the caller promises that.
    unsafe { T::read(body.get_unchecked(..T::BYTES)).unwrap_unchecked() }
}

/// # Safety
///
/// `body` must open with a LEB128 length and that many bytes.
#[inline(always)]
unsafe fn checked_sized(body: &[u8]) -> &[u8] {
    // SAFETY: the caller promises both.
    unsafe {
        let (length, width) = checked_number(body);
        body.get_unchecked(width..width + length as usize)
    }
}

/// Gives the number and its width. It makes no call, so a caller that does not use it pays nothing.
///
/// # Safety
///
/// `bytes` must open with a LEB128 number of 32 bits.
#[inline(always)]
unsafe fn checked_number(bytes: &[u8]) -> (u32, usize) {
    let mut number = 0;
    for at in 0..4 {
        // SAFETY: the number has not ended before it.
        let byte = unsafe { *bytes.get_unchecked(at) };
        number |= u32::from(byte & 0x7f) << (7 * at);
        if byte < 0x80 {
            return (number, at + 1);
        }
    }
    // SAFETY: as above.
    (number | u32::from(unsafe { *bytes.get_unchecked(4) }) << 28, 5)
}
