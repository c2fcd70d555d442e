//! Shapes, their definitions on the wire, and a session's table of them.
//!
//! A definition is a LEB128 count of fields, then for each, in ascending order of name: a LEB128
//! length, the name, and its [`Kind`].

use super::kind::Kind;
use crate::limits::{
    FIELD_NAME_BYTES, RECORD_ELEMENTS, RECORD_FIELDS, SHAPE_DEFINITION_BYTES, SHAPES,
};
use crate::value::body::{take_bytes, take_number, take_text};
use crate::{Malformed, leb128};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

/// The names and types of a record's fields.
#[derive(Debug)]
pub struct Shape {
    definition: Box<[u8]>,
    fields: Box<[NamedKind]>,
    /// The packed length if every field is numeric. Otherwise `usize::MAX`, which no record has.
    numeric_bytes: usize,
    /// The address of the first `LocalShape` that was found to have this very definition, or zero.
    pub(super) twin: AtomicUsize,
}

#[derive(Debug)]
pub struct NamedKind {
    pub name: Box<str>,
    pub kind: Kind,
    numeric_bytes: Option<usize>,
}

impl Shape {
    /// What a peer passes to [`Shapes::define`].
    #[inline]
    pub fn definition(&self) -> &[u8] {
        &self.definition
    }

    pub(in crate::value) fn fields(&self) -> &[NamedKind] {
        &self.fields
    }

    pub(super) fn of_fields(fields: &[(&str, Kind)]) -> Result<Self, Malformed> {
        let mut definition = Vec::new();
        leb128::put(&mut definition, fields.len() as u32);
        for (name, kind) in fields {
            leb128::put(&mut definition, name.len() as u32);
            definition.extend_from_slice(name.as_bytes());
            kind.put_definition(&mut definition);
        }
        Self::parse(&definition)
    }

    fn parse(definition: &[u8]) -> Result<Self, Malformed> {
        let mut rest = definition;
        let count = take_number(&mut rest)? as usize;
        if count > RECORD_FIELDS {
            return Err(Malformed("a shape has more fields than the limit"));
        }
        let mut fields: Vec<NamedKind> = Vec::new();
        let mut elements = 0_usize;
        for _ in 0..count {
            let name = take_text(&mut rest)?;
            if name.len() > FIELD_NAME_BYTES {
                return Err(Malformed("the name of a field is longer than the limit"));
            }
            if fields.last().is_some_and(|previous| &*previous.name >= name) {
                return Err(Malformed("the fields of a shape are not in ascending order"));
            }
            let kind = Kind::take_definition(&mut rest, 0)?;
            elements = elements.saturating_add(kind.elements());
            if elements > RECORD_ELEMENTS {
                return Err(Malformed("a shape has more elements than the limit"));
            }
            fields.push(NamedKind { name: name.into(), numeric_bytes: kind.numeric_bytes(), kind });
        }
        if !rest.is_empty() {
            return Err(Malformed("a shape goes on after its last field"));
        }
        let numeric_bytes: Option<usize> = fields.iter().map(|field| field.numeric_bytes).sum();
        Ok(Self {
            definition: definition.into(),
            fields: fields.into(),
            numeric_bytes: numeric_bytes.unwrap_or(usize::MAX),
            twin: AtomicUsize::new(0),
        })
    }

    /// Checks that `packed` holds these fields and nothing else.
    #[inline(always)]
    pub(super) fn check(&self, packed: &[u8]) -> Result<(), Malformed> {
        if packed.len() == self.numeric_bytes { Ok(()) } else { self.check_each_field(packed) }
    }

    /// Whether its fields are all numbers, and take this many bytes.
    #[inline]
    pub(in crate::value) fn is_numbers_of(&self, bytes: usize) -> bool {
        self.numeric_bytes == bytes
    }

    fn check_each_field(&self, mut rest: &[u8]) -> Result<(), Malformed> {
        for field in &self.fields {
            if let Some(length) = field.numeric_bytes {
                take_bytes(&mut rest, length)?;
            } else {
                field.kind.check(&mut rest)?;
            }
        }
        if !rest.is_empty() {
            return Err(Malformed("a record goes on after its last field"));
        }
        Ok(())
    }
}

/// The shapes that a peer has defined in one session, by its ids.
#[derive(Clone, Debug, Default)]
pub struct Shapes {
    by_id: Vec<Option<Arc<Shape>>>,
    definition_bytes: usize,
}

/// For where no record can be packed.
pub static NO_SHAPES: Shapes = Shapes { by_id: Vec::new(), definition_bytes: 0 };

impl Shapes {
    /// Checks a definition and keeps it. Ids may come in any order, but each only once.
    pub fn define(&mut self, id: u32, definition: &[u8]) -> Result<(), Malformed> {
        let index = id as usize;
        if index >= SHAPES {
            return Err(Malformed("the id of a shape is past the limit"));
        }
        if self.get(id).is_some() {
            return Err(Malformed("a shape is defined twice"));
        }
        if self.definition_bytes + definition.len() > SHAPE_DEFINITION_BYTES {
            return Err(Malformed("the shapes of a session are larger than the limit"));
        }
        let shape = Shape::parse(definition)?;
        if self.by_id.len() <= index {
            self.by_id.resize(index + 1, None);
        }
        self.by_id[index] = Some(Arc::new(shape));
        self.definition_bytes += definition.len();
        Ok(())
    }

    #[inline(always)]
    pub fn get(&self, id: u32) -> Option<&Shape> {
        self.by_id.get(id as usize)?.as_deref()
    }
}
