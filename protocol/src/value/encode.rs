//! Values to bytes: a tag, then a fixed-width little-endian body or a LEB128 length and a body.

use super::body::{FixedBody, SHORT_BYTES};
use super::writer::{Prefix, Writer};
use super::{ArrayRef, Decimal, MapRef, Value, ValueRef, tag};
use crate::leb128;
use crate::limits::{ELEMENTS, NESTING, RECORD_BYTES, VALUE_BYTES};
use std::time::{Duration, SystemTime};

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
    /// The fields of a record pass their size limit.
    #[error("the record is larger than the limit of {} MiB", RECORD_BYTES >> 20)]
    RecordTooLarge,
}

/// What can be published or written: [`Value`], [`ValueRef`], numbers, `bool`, `()` for null,
/// strings, bytes, [`Decimal`], [`SystemTime`], [`Duration`], structs that derive
/// [`Record`](trait@super::Record), and references to these.
pub trait Encode: Put {}

/// Only this crate and the derive implement it, because everything downstream trusts what it appends.
#[doc(hidden)]
pub trait Put {
    /// Appends `prefix` and then the value. A record is packed.
    fn put_after(&self, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError>;

    /// Appends the value in the form that needs no shapes.
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        self.put_after(Prefix::NONE, out)
    }
}

/// Appends `value`, with a record as a plain map. After an error, `out` may end with part of it.
#[inline(always)]
pub fn encode(out: &mut Vec<u8>, value: &(impl Encode + ?Sized)) -> Result<(), ValueError> {
    value.put(out)
}

/// As [`encode`], but a record is packed under the id of its [local shape](super::local_shape).
#[inline(always)]
pub fn encode_packed(out: &mut Vec<u8>, value: &(impl Encode + ?Sized)) -> Result<(), ValueError> {
    value.put_after(Prefix::NONE, out)
}

/// Appends an update: `id`, and `value` as [`encode_packed`] writes it.
#[inline(always)]
pub fn encode_update(
    out: &mut Vec<u8>,
    id: leb128::Short,
    value: &(impl Encode + ?Sized),
) -> Result<(), ValueError> {
    value.put_after(id.into(), out)
}

macro_rules! encodes {
    ($($type:ty => |$value:ident, $prefix:ident, $out:ident| $body:expr;)*) => {$(
        impl Encode for $type {}
        impl Put for $type {
            #[inline(always)]
            fn put_after(&self, $prefix: Prefix, $out: &mut Vec<u8>) -> Result<(), ValueError> {
                let $value = self;
                $body
            }
        }
    )*};
}

macro_rules! encodes_fixed {
    ($($type:ty),*) => {
        encodes! { $($type => |value, prefix, out| fixed(value, prefix, out);)* }
    };
}

encodes_fixed!(u8, i8, u16, i16, u32, i32, u64, i64, f32, f64, Decimal, SystemTime, Duration);

encodes! {
    () => |_null, prefix, out| bare(tag::NULL, prefix, out);
    bool => |truth, prefix, out| bare(if *truth { tag::TRUE } else { tag::FALSE }, prefix, out);
    str => |text, prefix, out| sized(tag::STRING, text.as_bytes(), prefix, out);
    String => |text, prefix, out| sized(tag::STRING, text.as_bytes(), prefix, out);
    [u8] => |bytes, prefix, out| sized(tag::BYTES, bytes, prefix, out);
    Vec<u8> => |bytes, prefix, out| sized(tag::BYTES, bytes, prefix, out);
}

/// The variants that `Value` and `ValueRef` encode alike, followed by the others.
macro_rules! put_variants {
    ($enum:ident, $value:expr, $prefix:expr, $out:expr, $($rest:tt)*) => {
        match $value {
            $enum::Null => ().put_after($prefix, $out),
            $enum::Bool(v) => v.put_after($prefix, $out),
            $enum::U8(v) => v.put_after($prefix, $out),
            $enum::I8(v) => v.put_after($prefix, $out),
            $enum::U16(v) => v.put_after($prefix, $out),
            $enum::I16(v) => v.put_after($prefix, $out),
            $enum::U32(v) => v.put_after($prefix, $out),
            $enum::I32(v) => v.put_after($prefix, $out),
            $enum::U64(v) => v.put_after($prefix, $out),
            $enum::I64(v) => v.put_after($prefix, $out),
            $enum::F32(v) => v.put_after($prefix, $out),
            $enum::F64(v) => v.put_after($prefix, $out),
            $enum::Decimal(v) => v.put_after($prefix, $out),
            $enum::DateTime(v) => v.put_after($prefix, $out),
            $enum::Duration(v) => v.put_after($prefix, $out),
            $enum::String(v) => v.put_after($prefix, $out),
            $enum::Bytes(v) => v.put_after($prefix, $out),
            $enum::Error(v) => sized(tag::ERROR, v.as_bytes(), $prefix, $out),
            $($rest)*
        }
    };
}

impl Encode for Value {}
impl Put for Value {
    #[inline]
    fn put_after(&self, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
        put_variants!(Value, self, prefix, out,
            Value::Array(_) | Value::Map(_) => {
                prefix.put(out);
                nested(self, 0, &mut 0, out)
            }
        )
    }
}

impl Encode for ValueRef<'_> {}
impl Put for ValueRef<'_> {
    #[inline]
    fn put_after(&self, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
        put_variants!(ValueRef, self, prefix, out,
            ValueRef::Array(items) => borrowed_array(*items, prefix, out),
            ValueRef::Map(map) => borrowed_map(*map, prefix, out),
        )
    }
}

impl<T: Encode + ?Sized> Encode for &T {}
impl<T: Encode + ?Sized> Put for &T {
    #[inline(always)]
    fn put_after(&self, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
        (**self).put_after(prefix, out)
    }

    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        (**self).put(out)
    }
}

#[inline(always)]
fn bare(tag: u8, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
    let mut writer = Writer::new(out, prefix, 1);
    writer.put([tag]);
    writer.finish();
    Ok(())
}

#[inline(always)]
fn fixed<T: FixedBody>(value: &T, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
    let mut writer = Writer::new(out, prefix, 1 + T::BYTES);
    writer.put([T::TAG]);
    value.write(&mut writer)?;
    writer.finish();
    Ok(())
}

#[inline(always)]
fn sized(tag: u8, body: &[u8], prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
    if body.len() > SHORT_BYTES {
        return long(tag, body, prefix, out);
    }
    let mut writer = Writer::new(out, prefix, 2 + SHORT_BYTES);
    writer.put([tag, body.len() as u8]);
    writer.put_slice(body);
    writer.finish();
    Ok(())
}

fn long(tag: u8, body: &[u8], prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
    let length = length(body.len())?;
    let mut writer = Writer::new(out, prefix, 1 + Prefix::ROOM + body.len());
    writer.put([tag]);
    writer.put_prefix(Prefix::number(length));
    writer.put_slice(body);
    writer.finish();
    Ok(())
}

#[inline]
fn length(bytes: usize) -> Result<u32, ValueError> {
    if bytes > VALUE_BYTES { Err(ValueError::TooLarge) } else { Ok(bytes as u32) }
}

/// Appends the key of a map's entry.
#[inline]
pub fn put_key(key: &str, out: &mut Vec<u8>) -> Result<(), ValueError> {
    let mut writer = Writer::new(out, Prefix::number(length(key.len())?), key.len());
    writer.put_slice(key.as_bytes());
    writer.finish();
    Ok(())
}

/// An array or map whose elements are being appended, so that its length is not yet known.
#[must_use]
pub(super) struct Container {
    body_at: usize,
}

impl Container {
    /// Appends the tag, and leaves one byte for the length.
    #[inline]
    pub fn open(tag: u8, out: &mut Vec<u8>) -> Self {
        out.extend_from_slice(&[tag, 0]);
        Self { body_at: out.len() }
    }

    fn length(&self, out: &[u8]) -> Result<u32, ValueError> {
        length(out.len() - self.body_at)
    }

    pub fn close(self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        let length = leb128::Short::new(self.length(out)?);
        let width = length.width();
        let length_at = self.body_at - 1;
        if width > 1 {
            let end = out.len();
            out.resize(end + width - 1, 0);
            out.copy_within(self.body_at..end, length_at + width);
        }
        out[length_at..][..width].copy_from_slice(&length.bits().to_le_bytes()[..width]);
        Ok(())
    }
}

fn borrowed_array(
    items: ArrayRef<'_>,
    prefix: Prefix,
    out: &mut Vec<u8>,
) -> Result<(), ValueError> {
    if let Some(body) = items.plain_body() {
        return long(tag::ARRAY, body, prefix, out);
    }
    prefix.put(out);
    let container = Container::open(tag::ARRAY, out);
    for item in items.iter() {
        item.put(out)?;
    }
    container.close(out)
}

/// A packed record becomes a plain map: its shape id means something only where it came from.
fn borrowed_map(map: MapRef<'_>, prefix: Prefix, out: &mut Vec<u8>) -> Result<(), ValueError> {
    if let Some(body) = map.plain_body() {
        return long(tag::MAP, body, prefix, out);
    }
    prefix.put(out);
    let container = Container::open(tag::MAP, out);
    for (key, value) in map.iter() {
        put_key(key, out)?;
        value.put(out)?;
    }
    container.close(out)
}

fn nested(
    value: &Value,
    depth: usize,
    count: &mut usize,
    out: &mut Vec<u8>,
) -> Result<(), ValueError> {
    match value {
        Value::Array(items) => {
            let elements = items.iter().map(|item| (None, item));
            container(tag::ARRAY, elements, depth, count, out)
        }
        Value::Map(map) => {
            let elements = map.iter().map(|(key, value)| (Some(key), value));
            container(tag::MAP, elements, depth, count, out)
        }
        scalar => scalar.put(out),
    }
}

fn container<'a>(
    tag: u8,
    elements: impl ExactSizeIterator<Item = (Option<&'a String>, &'a Value)>,
    depth: usize,
    count: &mut usize,
    out: &mut Vec<u8>,
) -> Result<(), ValueError> {
    *count += elements.len();
    if depth == NESTING {
        return Err(ValueError::TooDeep);
    } else if *count > ELEMENTS {
        return Err(ValueError::TooManyElements);
    }
    let container = Container::open(tag, out);
    for (key, value) in elements {
        if let Some(key) = key {
            put_key(key, out)?;
        }
        nested(value, depth + 1, count, out)?;
        container.length(out)?;
    }
    container.close(out)
}
