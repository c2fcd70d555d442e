//! Bytes to values. [`measure`] checks a value once; [`decode`] then borrows from it.

use super::{DATETIME_SECONDS, Decimal, ValueRef, tag};
use crate::limits::{ELEMENTS, NESTING, VALUE_BYTES};
use crate::{Malformed, leb128};
use std::time::{Duration, UNIX_EPOCH};

const CUT_SHORT: Malformed = Malformed("a value is cut short");
const NOT_UTF8: Malformed = Malformed("a string is not UTF-8");

/// A borrowed array, decoded as it is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ArrayRef<'a>(pub(super) &'a [u8]);

/// A borrowed map, decoded as it is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MapRef<'a>(pub(super) &'a [u8]);

impl<'a> ArrayRef<'a> {
    /// The elements, in order.
    pub fn iter(self) -> impl Iterator<Item = ValueRef<'a>> {
        let mut rest = self.0;
        std::iter::from_fn(move || take_value(&mut rest).ok())
    }
}

impl<'a> MapRef<'a> {
    /// The entries, sorted by key.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, ValueRef<'a>)> {
        let mut rest = self.0;
        std::iter::from_fn(move || Some((take_key(&mut rest).ok()?, take_value(&mut rest).ok()?)))
    }
}

/// Checks the value at the front of `bytes` and gives its length, or `None` if more must arrive.
#[inline(always)]
pub fn measure(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    // Branches, not a table: a predicted length lets the next item start before this tag is loaded.
    match bytes.first() {
        Some(&tag) if is_wide_number(tag) => Ok((bytes.len() >= 9).then_some(9)),
        _ => measure_any(bytes),
    }
}

/// Whether a value with this tag is any eight bytes.
#[inline(always)]
pub fn is_wide_number(tag: u8) -> bool {
    matches!(tag, tag::U64 | tag::I64 | tag::F64)
}

fn measure_any(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some(length) = span(bytes)?.filter(|&length| length <= bytes.len()) else {
        return Ok(None);
    };
    if bytes[0] > tag::F64 {
        check(decode(bytes)?, 0, &mut 0)?;
    }
    Ok(Some(length))
}

/// The length that the value at the front of `bytes` claims.
fn span(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some((&tag, body)) = bytes.split_first() else { return Ok(None) };
    Ok(Some(match tag {
        tag::NULL | tag::FALSE | tag::TRUE => 1,
        tag::U8 | tag::I8 => 2,
        tag::U16 | tag::I16 => 3,
        tag::U32 | tag::I32 | tag::F32 => 5,
        tag::U64 | tag::I64 | tag::F64 => 9,
        tag::DATETIME | tag::DURATION => 13,
        tag::DECIMAL => 14,
        tag::STRING..=tag::MAP => match leb128::get(body)? {
            None => return Ok(None),
            Some((length, width)) if length as usize <= VALUE_BYTES => 1 + width + length as usize,
            Some(_) => return Err(Malformed("a value is larger than the size limit")),
        },
        _ => return Err(Malformed("a value has an unknown type tag")),
    }))
}

fn check(value: ValueRef<'_>, depth: usize, count: &mut usize) -> Result<(), Malformed> {
    let (mut rest, keyed) = match value {
        ValueRef::Array(items) => (items.0, false),
        ValueRef::Map(map) => (map.0, true),
        _ => return Ok(()),
    };
    if depth == NESTING {
        return Err(Malformed("a value nests deeper than the limit"));
    }
    let mut previous = None;
    while !rest.is_empty() {
        if keyed {
            let key = Some(take_key(&mut rest)?);
            if std::mem::replace(&mut previous, key) >= key {
                return Err(Malformed("the keys of a map are not in ascending order"));
            }
        }
        *count += 1;
        if *count > ELEMENTS {
            return Err(Malformed("a value has more elements than the limit"));
        }
        check(take_value(&mut rest)?, depth + 1, count)?;
    }
    Ok(())
}

/// Checks and decodes `bytes`, which must hold one value and nothing else.
pub fn decode_exact(bytes: &[u8]) -> Result<ValueRef<'_>, Malformed> {
    if measure(bytes)? == Some(bytes.len()) { decode(bytes) } else { Err(CUT_SHORT) }
}

/// Decodes the value at the front of `bytes`, without looking inside arrays and maps.
#[inline(always)]
pub fn decode(bytes: &[u8]) -> Result<ValueRef<'_>, Malformed> {
    // Once inlined, these tests merge with the caller's own match on the result.
    match bytes.split_first() {
        Some((&tag::F64, body)) => Ok(ValueRef::F64(f64::from_le_bytes(fixed(body)?))),
        Some((&tag::U64, body)) => Ok(ValueRef::U64(u64::from_le_bytes(fixed(body)?))),
        Some((&tag::I64, body)) => Ok(ValueRef::I64(i64::from_le_bytes(fixed(body)?))),
        _ => decode_other(bytes),
    }
}

fn decode_other(bytes: &[u8]) -> Result<ValueRef<'_>, Malformed> {
    let (&tag, body) = bytes.split_first().ok_or(CUT_SHORT)?;
    Ok(match tag {
        tag::NULL => ValueRef::Null,
        tag::FALSE | tag::TRUE => ValueRef::Bool(tag == tag::TRUE),
        tag::U8 => ValueRef::U8(u8::from_le_bytes(fixed(body)?)),
        tag::I8 => ValueRef::I8(i8::from_le_bytes(fixed(body)?)),
        tag::U16 => ValueRef::U16(u16::from_le_bytes(fixed(body)?)),
        tag::I16 => ValueRef::I16(i16::from_le_bytes(fixed(body)?)),
        tag::U32 => ValueRef::U32(u32::from_le_bytes(fixed(body)?)),
        tag::I32 => ValueRef::I32(i32::from_le_bytes(fixed(body)?)),
        tag::F32 => ValueRef::F32(f32::from_le_bytes(fixed(body)?)),
        tag::DECIMAL => ValueRef::Decimal(decimal(fixed(body)?)?),
        tag::DATETIME => ValueRef::DateTime(datetime(time(body)?)?),
        tag::DURATION => ValueRef::Duration(time(body)?),
        tag::STRING => ValueRef::String(take_key(&mut { body })?),
        tag::ERROR => ValueRef::Error(take_key(&mut { body })?),
        tag::BYTES => ValueRef::Bytes(take_sized(&mut { body })?),
        tag::ARRAY => ValueRef::Array(ArrayRef(take_sized(&mut { body })?)),
        tag::MAP => ValueRef::Map(MapRef(take_sized(&mut { body })?)),
        _ => return Err(Malformed("a value has an unknown type tag")),
    })
}

#[inline(always)]
fn fixed<const N: usize>(body: &[u8]) -> Result<[u8; N], Malformed> {
    body.first_chunk().copied().ok_or(CUT_SHORT)
}

fn decimal([head, digits @ ..]: [u8; 13]) -> Result<Decimal, Malformed> {
    let mut wide = [0; 16];
    wide[..12].copy_from_slice(&digits);
    let mut decimal =
        Decimal::try_from_i128_with_scale(i128::from_le_bytes(wide), (head & 0x7f).into())
            .map_err(|_| Malformed("a decimal has more than 28 places"))?;
    decimal.set_sign_negative(head >= 0x80);
    Ok(decimal)
}

fn time(body: &[u8]) -> Result<Duration, Malformed> {
    let seconds = u64::from_le_bytes(fixed(body)?);
    match u32::from_le_bytes(fixed(&body[8..])?) {
        nanos @ ..1_000_000_000 => Ok(Duration::new(seconds, nanos)),
        _ => Err(Malformed("a time has more than a second of nanoseconds")),
    }
}

fn datetime(raw: Duration) -> Result<std::time::SystemTime, Malformed> {
    let seconds = raw.as_secs() as i64;
    if !DATETIME_SECONDS.contains(&seconds) {
        return Err(Malformed("a datetime is out of range"));
    }
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let second = if seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
    Ok(second + Duration::from_nanos(raw.subsec_nanos().into()))
}

#[inline]
fn take_sized<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let (length, width) = leb128::get(rest)?.ok_or(CUT_SHORT)?;
    let (body, after) = rest[width..].split_at_checked(length as usize).ok_or(CUT_SHORT)?;
    *rest = after;
    Ok(body)
}

#[inline]
fn take_key<'a>(rest: &mut &'a [u8]) -> Result<&'a str, Malformed> {
    std::str::from_utf8(take_sized(rest)?).map_err(|_| NOT_UTF8)
}

fn take_value<'a>(rest: &mut &'a [u8]) -> Result<ValueRef<'a>, Malformed> {
    let length = span(rest)?.ok_or(CUT_SHORT)?;
    let (bytes, after) = rest.split_at_checked(length).ok_or(CUT_SHORT)?;
    *rest = after;
    decode(bytes)
}
