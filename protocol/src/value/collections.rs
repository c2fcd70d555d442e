//! Borrowed arrays and maps. They read alike whether they are plain or part of a packed record.

use super::body::take_text;
use super::measure::take_value;
use super::record::kind::Kind;
use super::record::shape::NamedKind;
use super::{Shape, ValueRef, encode};
use std::{fmt, slice};

/// A borrowed array, decoded as it is read.
#[derive(Clone, Copy)]
pub struct ArrayRef<'a> {
    pub(super) bytes: &'a [u8],
    /// What every element is, if they are packed without tags.
    pub(super) element: Option<&'a Kind>,
}

/// A borrowed map, decoded as it is read.
#[derive(Clone, Copy)]
pub struct MapRef<'a> {
    pub(super) bytes: &'a [u8],
    /// Present if the bytes are the packed fields of a record.
    pub(super) shape: Option<&'a Shape>,
}

impl<'a> ArrayRef<'a> {
    /// The elements, in order.
    pub fn iter(self) -> impl Iterator<Item = ValueRef<'a>> {
        let mut rest = self.bytes;
        // No kind packs to nothing, so the elements end with the bytes.
        std::iter::from_fn(move || match self.element {
            Some(kind) => kind.take(&mut rest).ok(),
            None => take_value(&mut rest).ok(),
        })
    }

    pub(super) fn plain_body(self) -> Option<&'a [u8]> {
        self.element.is_none().then_some(self.bytes)
    }
}

impl<'a> MapRef<'a> {
    /// The entries, sorted by key.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, ValueRef<'a>)> {
        self.entries()
    }

    /// The value under `key`. It reads through the entries before it.
    pub fn get(&self, key: &str) -> Option<ValueRef<'a>> {
        let (found, value) = self.entries().find(|(found, _)| *found >= key)?;
        (found == key).then_some(value)
    }

    pub(super) fn entries(self) -> Entries<'a> {
        Entries { rest: self.bytes, fields: self.shape.map(|shape| shape.fields().iter()) }
    }

    pub(super) fn plain_body(self) -> Option<&'a [u8]> {
        self.shape.is_none().then_some(self.bytes)
    }
}

pub(super) struct Entries<'a> {
    rest: &'a [u8],
    /// The fields still to come, if this is a packed record.
    fields: Option<slice::Iter<'a, NamedKind>>,
}

impl<'a> Iterator for Entries<'a> {
    type Item = (&'a str, ValueRef<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(fields) = &mut self.fields {
            let field = fields.next()?;
            let value = field.kind.take(&mut self.rest).ok()?;
            return Some((&field.name, value));
        }
        let key = take_text(&mut self.rest).ok()?;
        let value = take_value(&mut self.rest).ok()?;
        Some((key, value))
    }
}

/// Arrays and maps are equal when their plain encodings are, so a NaN inside one equals itself.
fn encode_alike(left: ValueRef<'_>, right: ValueRef<'_>) -> bool {
    let encoded = |value: ValueRef<'_>| {
        let mut bytes = Vec::new();
        encode(&mut bytes, &value).map(|()| bytes)
    };
    encoded(left) == encoded(right)
}

impl<'a> PartialEq for ArrayRef<'a> {
    fn eq(&self, other: &Self) -> bool {
        if self.element.is_none() && other.element.is_none() {
            return self.bytes == other.bytes;
        }
        encode_alike(ValueRef::Array(*self), ValueRef::Array(*other))
    }
}

impl<'a> PartialEq for MapRef<'a> {
    fn eq(&self, other: &Self) -> bool {
        let is_same_form = self.shape.map(Shape::definition) == other.shape.map(Shape::definition);
        if is_same_form && self.bytes == other.bytes {
            return true;
        }
        if self.shape.is_none() && other.shape.is_none() {
            return false;
        }
        encode_alike(ValueRef::Map(*self), ValueRef::Map(*other))
    }
}

impl<'a> fmt::Debug for ArrayRef<'a> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl<'a> fmt::Debug for MapRef<'a> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
