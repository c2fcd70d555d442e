//! A packed record on the wire: its tag, the LEB128 length of the rest, a LEB128 shape id, and the
//! fields in ascending order of name, without tags.

use super::shape::{Shape, Shapes};
use crate::limits::RECORD_BYTES;
use crate::value::body::{take_number, take_sized};
use crate::value::{MapRef, ValueRef, encode, tag};
use crate::{Malformed, leb128};

/// The widest that a LEB128 shape id can be.
const ID_BYTES: usize = 5;

struct Packed<'a> {
    shape_id: u32,
    fields: &'a [u8],
}

impl<'a> Packed<'a> {
    /// Splits what follows the length.
    #[inline(always)]
    fn of_content(mut content: &'a [u8]) -> Result<Self, Malformed> {
        let shape_id = take_number(&mut content)?;
        Ok(Self { shape_id, fields: content })
    }

    #[inline(always)]
    fn of_value(value: &'a [u8]) -> Option<Self> {
        let mut body = value.strip_prefix(&[tag::RECORD])?;
        Self::of_content(take_sized(&mut body).ok()?).ok()
    }

    #[inline(always)]
    fn shape<'s>(&self, shapes: &'s Shapes) -> Result<&'s Shape, Malformed> {
        shapes.get(self.shape_id).ok_or(Malformed("a record has a shape that was not defined"))
    }
}

/// Checks the record whose tag stands before `body`, and gives its length with the tag.
#[inline(always)]
pub fn measure(body: &[u8], shapes: &Shapes) -> Result<Option<usize>, Malformed> {
    let Some((length, width)) = leb128::get(body)? else { return Ok(None) };
    let length = length as usize;
    if length > RECORD_BYTES + ID_BYTES {
        return Err(Malformed("a record is larger than the size limit"));
    }
    let Some(content) = body.get(width..width + length) else { return Ok(None) };
    let packed = Packed::of_content(content)?;
    packed.shape(shapes)?.check(packed.fields)?;
    Ok(Some(1 + width + length))
}

/// Borrows the record whose tag stands before `body`.
#[inline(always)]
pub fn decode<'a>(mut body: &'a [u8], shapes: &'a Shapes) -> Result<MapRef<'a>, Malformed> {
    let packed = Packed::of_content(take_sized(&mut body)?)?;
    Ok(MapRef { bytes: packed.fields, shape: Some(packed.shape(shapes)?) })
}

/// The id of its shape, if this encoded value is a packed record.
#[inline]
pub fn shape_id(value: &[u8]) -> Option<u32> {
    Some(Packed::of_value(value)?.shape_id)
}

/// Appends the plain map that a packed record of this shape stands for.
///
/// # Panics
///
/// It may, unless this process packed `value` or [`measure_with`](crate::value::measure_with)
/// accepted it as a record.
pub fn expand(value: &[u8], shape: &Shape, out: &mut Vec<u8>) {
    let packed = Packed::of_value(value).expect("only a packed record is expanded");
    let map = MapRef { bytes: packed.fields, shape: Some(shape) };
    encode(out, &ValueRef::Map(map)).expect("the limits on a record keep it within those on a map");
}
