//! Values to bytes: a tag, then a fixed-width little-endian body or a LEB128 length and a body.

use super::{DATETIME_SECONDS, Decimal, Value, ValueRef, tag};
use crate::leb128;
use crate::limits::{ELEMENTS, NESTING, VALUE_BYTES};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Why a value cannot be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ValueError {
    /// Its encoding passes the size limit.
    #[error("the value is larger than the limit of {} MiB", VALUE_BYTES >> 20)]
    TooLarge,
    /// Its arrays and maps pass the nesting limit.
    #[error("the value nests deeper than the limit of {NESTING} levels")]
    TooDeep,
    /// Its arrays and maps hold too many elements in all.
    #[error("the value has more than the limit of {ELEMENTS} elements")]
    TooManyElements,
    /// It holds a datetime that RFC 3339 cannot write.
    #[error("the datetime is outside 0000-01-01 to 9999-12-30")]
    DateOutOfRange,
}

/// What can be published or written: [`Value`], [`ValueRef`], numbers, `bool`, `()` for null,
/// strings, bytes, [`Decimal`], [`SystemTime`], [`Duration`], and references to these.
pub trait Encode: private::Put {}

mod private {
    /// Sealed, because everything downstream trusts what it appends.
    pub trait Put {
        fn put(&self, out: &mut Vec<u8>) -> Result<(), super::ValueError>;

        /// The encoding of a number as little-endian bits, and its length in bytes.
        #[inline(always)]
        fn bits(&self) -> Option<(u128, usize)> {
            None
        }
    }
}
use private::Put;

/// Appends `value`. After an error, `out` may end with part of it.
#[inline(always)]
pub fn encode(out: &mut Vec<u8>, value: &(impl Encode + ?Sized)) -> Result<(), ValueError> {
    value.put(out)
}

/// Appends an update. A number takes one 16-byte store.
#[inline(always)]
pub fn encode_update(
    out: &mut Vec<u8>,
    id: leb128::Short,
    value: &(impl Encode + ?Sized),
) -> Result<(), ValueError> {
    let (start, (bits, length)) = (out.len(), value.bits().unwrap_or_default());
    out.extend_from_slice(&(bits << (8 * id.width() % 64) | u128::from(id.bits())).to_le_bytes());
    out.truncate(start + id.width() + length);
    if length == 0 { value.put(out) } else { Ok(()) }
}

macro_rules! encodes {
    ($($type:ty => |$value:ident, $out:ident| $body:expr;)*) => {$(
        impl Encode for $type {}
        impl Put for $type {
            #[inline]
            fn put(&self, $out: &mut Vec<u8>) -> Result<(), ValueError> {
                let $value = self;
                $body
            }
        }
    )*};
}

macro_rules! numbers {
    ($($type:ty => $tag:ident),*) => {$(
        impl Encode for $type {}
        impl Put for $type {
            #[inline]
            fn put(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
                let mut bytes = [tag::$tag; 1 + size_of::<$type>()];
                bytes[1..].copy_from_slice(&self.to_le_bytes());
                raw(out, &bytes)
            }

            #[inline(always)]
            fn bits(&self) -> Option<(u128, usize)> {
                let mut wide = [0; 8];
                wide[..size_of::<$type>()].copy_from_slice(&self.to_le_bytes());
                Some((u128::from(u64::from_le_bytes(wide)) << 8 | u128::from(tag::$tag), 1 + size_of::<$type>()))
            }
        }
    )*};
}

numbers!(u8 => U8, i8 => I8, u16 => U16, i16 => I16, u32 => U32, i32 => I32, u64 => U64, i64 => I64);
numbers!(f32 => F32, f64 => F64);

/// The variants that `Value` and `ValueRef` encode alike, followed by the others.
macro_rules! put_variants {
    ($enum:ident, $value:expr, $out:expr, $($rest:tt)*) => {
        match $value {
            $enum::Null => ().put($out),
            $enum::Bool(v) => v.put($out),
            $enum::U8(v) => v.put($out),
            $enum::I8(v) => v.put($out),
            $enum::U16(v) => v.put($out),
            $enum::I16(v) => v.put($out),
            $enum::U32(v) => v.put($out),
            $enum::I32(v) => v.put($out),
            $enum::U64(v) => v.put($out),
            $enum::I64(v) => v.put($out),
            $enum::F32(v) => v.put($out),
            $enum::F64(v) => v.put($out),
            $enum::Decimal(v) => v.put($out),
            $enum::DateTime(v) => v.put($out),
            $enum::Duration(v) => v.put($out),
            $enum::String(v) => v.put($out),
            $enum::Bytes(v) => v.put($out),
            $enum::Error(v) => sized($out, tag::ERROR, v.as_bytes()),
            $($rest)*
        }
    };
}

encodes! {
    () => |_null, out| raw(out, &[tag::NULL]);
    bool => |truth, out| raw(out, &[if *truth { tag::TRUE } else { tag::FALSE }]);
    str => |text, out| sized(out, tag::STRING, text.as_bytes());
    String => |text, out| text.as_str().put(out);
    [u8] => |bytes, out| sized(out, tag::BYTES, bytes);
    Vec<u8> => |bytes, out| bytes.as_slice().put(out);
    Decimal => |decimal, out| {
        out.extend([tag::DECIMAL, decimal.scale() as u8 | u8::from(decimal.is_sign_negative()) << 7]);
        raw(out, &decimal.mantissa().unsigned_abs().to_le_bytes()[..12])
    };
    Duration => |span, out| time(out, tag::DURATION, span.as_secs(), span.subsec_nanos());
    SystemTime => |instant, out| {
        let nanos = match instant.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let seconds = i64::try_from(nanos.div_euclid(1_000_000_000)).ok();
        let seconds = seconds.filter(|s| DATETIME_SECONDS.contains(s)).ok_or(ValueError::DateOutOfRange)?;
        time(out, tag::DATETIME, seconds as u64, nanos.rem_euclid(1_000_000_000) as u32)
    };
    Value => |value, out| nested(out, value, 0, &mut 0);
    ValueRef<'_> => |value, out| put_variants!(ValueRef, value, out,
        ValueRef::Array(items) => sized(out, tag::ARRAY, items.0),
        ValueRef::Map(map) => sized(out, tag::MAP, map.0),
    );
}

impl<T: Encode + ?Sized> Encode for &T {}
impl<T: Encode + ?Sized> Put for &T {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        (**self).put(out)
    }

    #[inline(always)]
    fn bits(&self) -> Option<(u128, usize)> {
        (**self).bits()
    }
}

#[inline(always)]
fn raw(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), ValueError> {
    out.extend_from_slice(bytes);
    Ok(())
}

fn time(out: &mut Vec<u8>, tag: u8, seconds: u64, nanos: u32) -> Result<(), ValueError> {
    out.push(tag);
    out.extend(seconds.to_le_bytes());
    raw(out, &nanos.to_le_bytes())
}

#[inline]
fn length(bytes: usize) -> Result<u32, ValueError> {
    if bytes > VALUE_BYTES { Err(ValueError::TooLarge) } else { Ok(bytes as u32) }
}

#[inline]
fn sized(out: &mut Vec<u8>, tag: u8, body: &[u8]) -> Result<(), ValueError> {
    out.push(tag);
    leb128::put(out, length(body.len())?);
    raw(out, body)
}

fn nested(
    out: &mut Vec<u8>,
    value: &Value,
    depth: usize,
    count: &mut usize,
) -> Result<(), ValueError> {
    put_variants!(Value, value, out,
        Value::Array(items) => container(out, tag::ARRAY, items.iter().map(|v| (None, v)), depth, count),
        Value::Map(map) => container(out, tag::MAP, map.iter().map(|(k, v)| (Some(k), v)), depth, count),
    )
}

fn container<'a>(
    out: &mut Vec<u8>,
    tag: u8,
    elements: impl ExactSizeIterator<Item = (Option<&'a String>, &'a Value)>,
    depth: usize,
    count: &mut usize,
) -> Result<(), ValueError> {
    *count += elements.len();
    if depth == NESTING {
        return Err(ValueError::TooDeep);
    } else if *count > ELEMENTS {
        return Err(ValueError::TooManyElements);
    }
    out.push(tag);
    let start = out.len();
    for (key, value) in elements {
        if let Some(key) = key {
            leb128::put(out, length(key.len())?);
            out.extend_from_slice(key.as_bytes());
        }
        nested(out, value, depth + 1, count)?;
        length(out.len() - start)?;
    }
    // The length is known only now. Append it, then rotate it to the front.
    let body = out.len() - start;
    leb128::put(out, body as u32);
    out[start..].rotate_left(body);
    Ok(())
}
