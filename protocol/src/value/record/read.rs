//! A map to a derived struct: straight from the bytes if the shapes are the same, otherwise by name.

use super::field::ReadField;
use super::shape::Shape;
use super::source::Source;
use super::write::Fields;
use crate::value::collections::Entries;
use crate::value::{Encode, MapRef, Value, ValueRef};
use std::cmp::Ordering;
use std::collections::btree_map;

/// A struct that travels as a map whose keys cross each connection only once. Derive it; it cannot
/// be implemented by hand. [`ValueRef::to_record`] reads it from bytes that live for `'a`.
#[diagnostic::on_unimplemented(note = "add `#[derive(tautline::Record)]` to `{Self}`")]
pub trait Record<'a>: Encode + Fields {
    #[doc(hidden)]
    fn unpack_fields(rest: &mut &'a [u8]) -> Option<Self>;

    #[doc(hidden)]
    fn read_fields(map: &mut ByName<'a>) -> Result<Self, RecordError>;
}

/// Why a value cannot be read as a [`Record`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// The value is neither a record nor a map.
    #[error("expected a record or a map, found {found}")]
    #[non_exhaustive]
    NotAMap {
        /// The type of the value.
        found: &'static str,
    },
    /// A field that is not an `Option` is absent.
    #[error("the field `{field}` is missing: expected {expected}")]
    #[non_exhaustive]
    Missing {
        /// The name of the field, as it is sent.
        field: &'static str,
        /// Its type in the struct.
        expected: String,
    },
    /// A field has another type.
    #[error("the field `{field}` has the wrong type: expected {expected}, found {found}")]
    #[non_exhaustive]
    Mistyped {
        /// The name of the field, as it is sent.
        field: &'static str,
        /// Its type in the struct.
        expected: String,
        /// Its type in the value.
        found: String,
    },
}

impl<'a> ValueRef<'a> {
    /// Reads a record, or any map, as a struct that derives [`Record`](trait@Record).
    ///
    /// Fields are matched by name. Those that the struct lacks are ignored, and an `Option` that the
    /// value lacks is `None`. The types of a record must match. In a plain map, which may come from
    /// JSON, an `i64` or `u64` also fills any integer or float that holds it exactly, and an `f64`
    /// fills an `f32` that does. Nothing is ever rounded.
    #[inline(always)]
    pub fn to_record<R: Record<'a>>(self) -> Result<R, RecordError> {
        let Self::Map(map) = self else {
            return Err(RecordError::NotAMap { found: self.type_name() });
        };
        if let Some(record) = unpack(map) {
            return Ok(record);
        }
        read_by_name(map.bytes, map.shape).map_err(|cause| *cause)
    }
}

impl Value {
    /// Reads a map as a struct, as [`ValueRef::to_record`] reads a plain map.
    pub fn to_record<'a, R: Record<'a>>(&'a self) -> Result<R, RecordError> {
        let Self::Map(map) = self else {
            return Err(RecordError::NotAMap { found: self.type_name() });
        };
        R::read_fields(&mut ByName::new(Rest::Owned(map.iter())))
    }
}

#[inline(always)]
fn unpack<'a, R: Record<'a>>(map: MapRef<'a>) -> Option<R> {
    if !R::local_shape().is_same::<R>(map.shape?) {
        return None;
    }
    let mut rest = map.bytes;
    // With this one check of the length, the compiler drops the check of each field.
    if let Some(length) = R::LAYOUT.fixed_bytes {
        rest = rest.get(..length)?;
    }
    R::unpack_fields(&mut rest)
}

/// The map comes in pieces and the error in a box, so that neither the caller's map nor its result
/// needs an address. They then stay in registers, where a copy through memory would stall.
#[inline(never)]
fn read_by_name<'a, R: Record<'a>>(
    bytes: &'a [u8],
    shape: Option<&'a Shape>,
) -> Result<R, Box<RecordError>> {
    let map = MapRef { bytes, shape };
    let rest = Rest::Borrowed { entries: map.entries(), is_typed: shape.is_some() };
    R::read_fields(&mut ByName::new(rest)).map_err(Box::new)
}

enum Rest<'a> {
    Borrowed { entries: Entries<'a>, is_typed: bool },
    Owned(btree_map::Iter<'a, String, Value>),
}

impl<'a> Iterator for Rest<'a> {
    type Item = (&'a str, Source<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Borrowed { entries, is_typed } => {
                let (key, value) = entries.next()?;
                Some((key, Source::borrowed(value, *is_typed)))
            }
            Self::Owned(entries) => {
                let (key, value) = entries.next()?;
                Some((key, Source::owned(value)))
            }
        }
    }
}

/// One pass over a map. Its keys ascend, and so must the names that are asked for.
pub struct ByName<'a>(std::iter::Peekable<Rest<'a>>);

impl<'a> ByName<'a> {
    fn new(rest: Rest<'a>) -> Self {
        Self(rest.peekable())
    }

    fn find(&mut self, name: &str) -> Option<Source<'a>> {
        loop {
            let &(key, source) = self.0.peek()?;
            let order = key.cmp(name);
            if order == Ordering::Greater {
                return None;
            }
            self.0.next();
            if order == Ordering::Equal {
                return Some(source);
            }
        }
    }

    pub fn field<T: ReadField<'a>>(&mut self, field: &'static str) -> Result<T, RecordError> {
        let expected = || T::kind().to_string();
        let Some(source) = self.find(field) else {
            return T::when_missing()
                .ok_or_else(|| RecordError::Missing { field, expected: expected() });
        };
        T::read(source).map_err(|found| RecordError::Mistyped {
            field,
            expected: expected(),
            found,
        })
    }
}
