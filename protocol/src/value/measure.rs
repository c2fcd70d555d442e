//! Checks a value from a peer, once, and finds where it ends.

use super::body::{
    CUT_SHORT, LENGTHS, UNKNOWN_TAG, check_fixed, is_short_ascii, take_bytes, take_text,
};
use super::record::packed;
use super::{NO_SHAPES, Shapes, ValueRef, decode, tag};
use crate::limits::{ELEMENTS, NESTING, VALUE_BYTES};
use crate::{Malformed, leb128};

/// Checks the value at the front of `bytes` and gives its length, or `None` if more must arrive.
/// It refuses a packed record.
#[inline(always)]
pub fn measure(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    if bytes.first() == Some(&tag::RECORD) {
        return Err(UNKNOWN_TAG);
    }
    measure_with(bytes, &NO_SHAPES)
}

/// As [`measure`], where the value may be a packed record of one of these shapes.
#[inline(always)]
pub fn measure_with(bytes: &[u8], shapes: &Shapes) -> Result<Option<usize>, Malformed> {
    let Some((&tag, body)) = bytes.split_first() else { return Ok(None) };
    let length = usize::from(LENGTHS[usize::from(tag)]);
    if length != 0 {
        if bytes.len() < length {
            return Ok(None);
        }
        check_fixed(tag, body)?;
        return Ok(Some(length));
    }
    if tag == tag::RECORD {
        return packed::measure(body, shapes);
    }
    if let [tag::STRING | tag::ERROR, length, text @ ..] = bytes
        && is_short_ascii(text, usize::from(*length))
    {
        return Ok(Some(2 + usize::from(*length)));
    }
    if let [tag::BYTES, length @ ..0x80, blob @ ..] = bytes
        && blob.len() >= usize::from(*length)
    {
        return Ok(Some(2 + usize::from(*length)));
    }
    measure_sized(bytes)
}

/// The length of the value at the front of `bytes`, which has been measured before.
#[inline]
pub fn checked_length(bytes: &[u8]) -> usize {
    let length = LENGTHS[usize::from(bytes[0])];
    if length != 0 {
        return length.into();
    }
    let (length, width) = leb128::get(&bytes[1..]).ok().flatten().expect("it has been measured");
    1 + width + length as usize
}

fn measure_sized(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some(length) = span(bytes)?.filter(|&length| length <= bytes.len()) else {
        return Ok(None);
    };
    check(decode(bytes)?, 0, &mut 0)?;
    Ok(Some(length))
}

/// The length that the value at the front of `bytes` claims. It refuses a packed record.
#[inline]
fn span(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some((&tag, body)) = bytes.split_first() else { return Ok(None) };
    let length = LENGTHS[usize::from(tag)];
    if length != 0 {
        return Ok(Some(length.into()));
    }
    if !(tag::STRING..=tag::MAP).contains(&tag) {
        return Err(UNKNOWN_TAG);
    }
    let Some((length, width)) = leb128::get(body)? else { return Ok(None) };
    if length as usize > VALUE_BYTES {
        return Err(Malformed("a value is larger than the size limit"));
    }
    Ok(Some(1 + width + length as usize))
}

/// Takes an element of a plain array or map.
pub(super) fn take_value<'a>(rest: &mut &'a [u8]) -> Result<ValueRef<'a>, Malformed> {
    let length = span(rest)?.ok_or(CUT_SHORT)?;
    decode(take_bytes(rest, length)?)
}

fn check(value: ValueRef<'_>, depth: usize, count: &mut usize) -> Result<(), Malformed> {
    let mut rest = match value {
        ValueRef::Array(items) => items.bytes,
        ValueRef::Map(map) => map.bytes,
        _ => return Ok(()),
    };
    if depth == NESTING {
        return Err(Malformed("a value nests deeper than the limit"));
    }
    let has_keys = matches!(value, ValueRef::Map(_));
    let mut previous = None;
    while !rest.is_empty() {
        if has_keys {
            let key = Some(take_text(&mut rest)?);
            if previous >= key {
                return Err(Malformed("the keys of a map are not in ascending order"));
            }
            previous = key;
        }
        *count += 1;
        if *count > ELEMENTS {
            return Err(Malformed("a value has more elements than the limit"));
        }
        check(take_value(&mut rest)?, depth + 1, count)?;
    }
    Ok(())
}
