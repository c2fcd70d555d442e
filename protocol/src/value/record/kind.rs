//! The type of a field, and how its packed bytes are checked and read as a value.

use crate::limits::FIELD_NESTING;
use crate::value::body::{
    LENGTHS, check_fixed, take_bytes, take_fixed, take_number, take_sized, take_text,
};
use crate::value::{ArrayRef, ValueRef, tag};
use crate::{Malformed, leb128};
use std::fmt;

const UNKNOWN: Malformed = Malformed("a field of a shape has an unknown type");

/// The type of a field. Each packs to at least one byte, which keeps the work on a record
/// proportional to its length.
///
/// A definition writes it with value tags: a scalar's own, `NULL` before what is optional, and
/// `ARRAY` and a LEB128 length before the element.
#[derive(Debug)]
pub enum Kind {
    /// A tag from `TRUE`, which stands for any bool, to `BYTES`.
    Scalar(u8),
    Option(Box<Kind>),
    /// An array of `u8` reads as bytes.
    Array(u32, Box<Kind>),
}

impl Kind {
    pub(super) fn put_definition(&self, out: &mut Vec<u8>) {
        match self {
            Self::Scalar(tag) => out.push(*tag),
            Self::Option(inner) => {
                out.push(tag::NULL);
                inner.put_definition(out);
            }
            Self::Array(length, element) => {
                out.push(tag::ARRAY);
                leb128::put(out, *length);
                element.put_definition(out);
            }
        }
    }

    pub(super) fn take_definition(rest: &mut &[u8], depth: usize) -> Result<Self, Malformed> {
        if depth > FIELD_NESTING {
            return Err(Malformed("a field of a shape nests deeper than the limit"));
        }
        match take_fixed(rest)? {
            scalar @ tag::TRUE..=tag::BYTES => Ok(Self::Scalar(scalar)),
            tag::NULL => {
                let inner = Self::take_definition(rest, depth + 1)?;
                if matches!(inner, Self::Option(_)) {
                    return Err(Malformed("a shape has an option of an option"));
                }
                Ok(Self::Option(Box::new(inner)))
            }
            tag::ARRAY => {
                let length = take_number(rest)?;
                if length == 0 {
                    return Err(Malformed("a shape has an array of no elements"));
                }
                let element = Self::take_definition(rest, depth + 1)?;
                Ok(Self::Array(length, Box::new(element)))
            }
            _ => Err(UNKNOWN),
        }
    }

    /// The most values that it holds, itself included.
    pub(super) fn elements(&self) -> usize {
        match self {
            Self::Scalar(_) => 1,
            Self::Option(inner) => inner.elements(),
            Self::Array(length, element) => {
                element.elements().saturating_mul(*length as usize).saturating_add(1)
            }
        }
    }

    /// Its packed length if it holds only numbers, so that any bytes of that length are valid.
    pub(super) fn numeric_bytes(&self) -> Option<usize> {
        match self {
            Self::Scalar(number @ tag::U8..=tag::F64) => Some(body_bytes(*number)),
            Self::Array(length, element) => element.numeric_bytes()?.checked_mul(*length as usize),
            _ => None,
        }
    }

    /// Checks one packed value, and passes over it.
    #[inline(always)]
    pub(super) fn check(&self, rest: &mut &[u8]) -> Result<(), Malformed> {
        match self {
            Self::Scalar(tag::TRUE) => {
                take_fixed::<bool>(rest)?;
            }
            Self::Scalar(tag::STRING) => {
                take_text(rest)?;
            }
            Self::Scalar(tag::BYTES) => {
                take_sized(rest)?;
            }
            Self::Scalar(tag) => check_fixed(*tag, take_bytes(rest, body_bytes(*tag))?)?,
            Self::Option(inner) => {
                if take_fixed(rest)? {
                    inner.check_many(1, rest)?;
                }
            }
            Self::Array(length, element) => element.check_many(*length as usize, rest)?,
        }
        Ok(())
    }

    fn check_many(&self, count: usize, rest: &mut &[u8]) -> Result<(), Malformed> {
        if let Some(each) = self.numeric_bytes() {
            take_bytes(rest, each * count)?;
            return Ok(());
        }
        for _ in 0..count {
            self.check(rest)?;
        }
        Ok(())
    }

    /// Takes one packed value, as the record's map holds it.
    pub(in crate::value) fn take<'a>(
        &'a self,
        rest: &mut &'a [u8],
    ) -> Result<ValueRef<'a>, Malformed> {
        match self {
            Self::Scalar(tag) => take_scalar(*tag, rest),
            Self::Option(inner) => {
                let is_present = take_fixed(rest)?;
                if is_present { inner.take(rest) } else { Ok(ValueRef::Null) }
            }
            Self::Array(length, element) => {
                let mut after = *rest;
                element.check_many(*length as usize, &mut after)?;
                let bytes = take_bytes(rest, rest.len() - after.len())?;
                if element.is_byte() {
                    Ok(ValueRef::Bytes(bytes))
                } else {
                    Ok(ValueRef::Array(ArrayRef { bytes, element: Some(element) }))
                }
            }
        }
    }

    fn is_byte(&self) -> bool {
        matches!(self, Self::Scalar(tag::U8))
    }
}

/// The length of the body that follows a tag from `U8` to `DURATION`.
#[inline(always)]
fn body_bytes(tag: u8) -> usize {
    usize::from(LENGTHS[usize::from(tag)]) - 1
}

fn take_scalar<'a>(tag: u8, rest: &mut &'a [u8]) -> Result<ValueRef<'a>, Malformed> {
    Ok(match tag {
        tag::TRUE => ValueRef::Bool(take_fixed(rest)?),
        tag::U8 => ValueRef::U8(take_fixed(rest)?),
        tag::I8 => ValueRef::I8(take_fixed(rest)?),
        tag::U16 => ValueRef::U16(take_fixed(rest)?),
        tag::I16 => ValueRef::I16(take_fixed(rest)?),
        tag::U32 => ValueRef::U32(take_fixed(rest)?),
        tag::I32 => ValueRef::I32(take_fixed(rest)?),
        tag::U64 => ValueRef::U64(take_fixed(rest)?),
        tag::I64 => ValueRef::I64(take_fixed(rest)?),
        tag::F32 => ValueRef::F32(take_fixed(rest)?),
        tag::F64 => ValueRef::F64(take_fixed(rest)?),
        tag::DECIMAL => ValueRef::Decimal(take_fixed(rest)?),
        tag::DATETIME => ValueRef::DateTime(take_fixed(rest)?),
        tag::DURATION => ValueRef::Duration(take_fixed(rest)?),
        tag::STRING => ValueRef::String(take_text(rest)?),
        tag::BYTES => ValueRef::Bytes(take_sized(rest)?),
        _ => return Err(UNKNOWN),
    })
}

/// Scalars have the names that the `taut` command gives them.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scalar(tag) => {
                // Zeros are a valid body of every scalar.
                let sample = take_scalar(*tag, &mut &[0; 16][..]);
                f.write_str(sample.map_or("unknown", ValueRef::type_name))
            }
            Self::Option(inner) => write!(f, "optional {inner}"),
            Self::Array(length, element) => write!(f, "[{element}; {length}]"),
        }
    }
}
