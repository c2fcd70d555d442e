//! The Rust types that a field of a record may have.

use super::kind::Kind;
use super::source::Source;
use crate::limits::{FIELD_NAME_BYTES, FIELD_NESTING, RECORD_ELEMENTS, RECORD_FIELDS};
use crate::value::body::{FixedBody, take_bytes, take_fixed, take_sized, take_text};
use crate::value::encode::{Container, Put};
use crate::value::writer::{Writer, sized_bytes};
use crate::value::{Decimal, ValueError, ValueRef, tag};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// What is known of a type at compile time. A type past a limit fails to compile here.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The packed length, if it is always the same.
    pub(super) fixed_bytes: Option<usize>,
    elements: usize,
    depth: usize,
    is_option: bool,
}

impl Layout {
    const fn scalar(fixed_bytes: Option<usize>) -> Self {
        Self { fixed_bytes, elements: 1, depth: 0, is_option: false }
    }

    const fn option(inner: Self) -> Self {
        assert!(
            !inner.is_option,
            "a record cannot hold an Option of an Option: both would be null"
        );
        Self { fixed_bytes: None, depth: inner.depth + 1, is_option: true, ..inner }
    }

    const fn array(element: Self, length: usize) -> Self {
        assert!(length > 0, "a record cannot hold an array of no elements");
        let fixed_bytes = match element.fixed_bytes {
            Some(each) => each.checked_mul(length),
            None => None,
        };
        let elements = element.elements.saturating_mul(length).saturating_add(1);
        Self { fixed_bytes, elements, depth: element.depth + 1, is_option: false }
    }

    pub const fn record(mut fields: &[(&str, Self)]) -> Self {
        assert!(fields.len() <= RECORD_FIELDS, "a record has at most 1,024 fields");
        let mut record = Self { elements: 0, ..Self::scalar(Some(0)) };
        while let [(name, field), rest @ ..] = fields {
            assert!(name.len() <= FIELD_NAME_BYTES, "the name of a field has at most 255 bytes");
            assert!(field.depth <= FIELD_NESTING, "options and arrays nest at most 8 deep");
            record.elements = record.elements.saturating_add(field.elements);
            record.fixed_bytes = match (record.fixed_bytes, field.fixed_bytes) {
                (Some(before), Some(own)) => before.checked_add(own),
                _ => None,
            };
            fields = rest;
        }
        assert!(record.elements <= RECORD_ELEMENTS, "a record has at most 1,048,576 elements");
        record
    }
}

/// A type that a record can hold, and how it is written.
#[diagnostic::on_unimplemented(
    message = "a record cannot hold a field of type `{Self}`",
    label = "not a type for a record's field",
    note = "use bool, u8 to i64, f32, f64, Decimal, SystemTime, Duration, String, &str, Vec<u8>, \
            &[u8], or an Option or a fixed array of these"
)]
pub trait Field: Sized {
    const LAYOUT: Layout;

    fn kind() -> Kind;

    /// Exactly what `pack` writes.
    fn packed_bytes(&self) -> usize;

    fn pack(&self, writer: &mut Writer<'_>) -> Result<(), ValueError>;

    /// Appends it as a value of a plain map.
    fn put_plain(&self, out: &mut Vec<u8>) -> Result<(), ValueError>;

    /// An array of this type as bytes, which only `u8` gives.
    #[inline(always)]
    fn as_blob(_items: &[Self]) -> Option<&[u8]> {
        None
    }

    /// As `as_blob`.
    #[inline(always)]
    fn as_blob_mut(_items: &mut [Self]) -> Option<&mut [u8]> {
        None
    }
}

/// How a field is read from bytes that live for `'a`.
#[diagnostic::on_unimplemented(message = "a record cannot hold a field of type `{Self}`")]
pub trait ReadField<'a>: Field {
    /// Any value, which fills an array until its elements are read. For an option it is `None`.
    fn blank() -> Self;

    /// Takes it from a packed record that has the reader's own shape.
    fn unpack(rest: &mut &'a [u8]) -> Option<Self>;

    /// Reads it from a value of any type. The error says what that value is instead.
    fn read(source: Source<'a>) -> Result<Self, String>;

    /// What it is when the map has no such key.
    fn when_missing() -> Option<Self> {
        Self::LAYOUT.is_option.then(Self::blank)
    }
}

/// `$convert` tries a value of another type.
macro_rules! fixed_fields {
    ($($type:ty: $variant:ident, $blank:expr, $convert:expr $(, { $($more:item)* })?;)*) => {$(
        impl Field for $type {
            const LAYOUT: Layout = Layout::scalar(Some(Self::BYTES));

            fn kind() -> Kind {
                Kind::Scalar(Self::TAG)
            }

            #[inline(always)]
            fn packed_bytes(&self) -> usize {
                Self::BYTES
            }

            #[inline(always)]
            fn pack(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
                self.write(writer)
            }

            #[inline]
            fn put_plain(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
                self.put(out)
            }

            $($($more)*)?
        }

        impl<'a> ReadField<'a> for $type {
            #[inline(always)]
            fn blank() -> Self {
                $blank
            }

            #[inline(always)]
            fn unpack(rest: &mut &'a [u8]) -> Option<Self> {
                take_fixed(rest).ok()
            }

            #[inline]
            fn read(source: Source<'a>) -> Result<Self, String> {
                if let Some(ValueRef::$variant(value)) = source.value() {
                    return Ok(value);
                }
                $convert(source).ok_or_else(|| source.describe())
            }
        }
    )*};
}

fn never<T>(_: Source<'_>) -> Option<T> {
    None
}

fixed_fields! {
    bool: Bool, false, never;
    u8: U8, 0, Source::exact_integer, {
        #[inline(always)]
        fn as_blob(items: &[Self]) -> Option<&[u8]> {
            Some(items)
        }

        #[inline(always)]
        fn as_blob_mut(items: &mut [Self]) -> Option<&mut [u8]> {
            Some(items)
        }
    };
    i8: I8, 0, Source::exact_integer;
    u16: U16, 0, Source::exact_integer;
    i16: I16, 0, Source::exact_integer;
    u32: U32, 0, Source::exact_integer;
    i32: I32, 0, Source::exact_integer;
    u64: U64, 0, Source::exact_integer;
    i64: I64, 0, Source::exact_integer;
    f32: F32, 0.0, Source::exact_f32;
    f64: F64, 0.0, Source::exact_f64;
    Decimal: Decimal, Decimal::ZERO, never;
    SystemTime: DateTime, UNIX_EPOCH, never;
    Duration: Duration, Duration::ZERO, never;
}

/// Implements both traits for an owned type and for the borrowed one.
macro_rules! sized_fields {
    ($($owned:ty, $borrowed:ty: $variant:ident, $tag:ident, $take:ident;)*) => {$(
        sized_fields!(@one ['a] $owned: $variant, $tag, $take);
        sized_fields!(@one ['a: 'b, 'b] &'b $borrowed: $variant, $tag, $take, 'b);
    )*};
    (@one [$($generics:tt)*] $type:ty: $variant:ident, $tag:ident, $take:ident $(, $own:lifetime)?) => {
        impl$(<$own>)? Field for $type {
            const LAYOUT: Layout = Layout::scalar(None);

            fn kind() -> Kind {
                Kind::Scalar(tag::$tag)
            }

            #[inline(always)]
            fn packed_bytes(&self) -> usize {
                sized_bytes(self.len())
            }

            #[inline(always)]
            fn pack(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
                writer.put_sized(self.as_ref());
                Ok(())
            }

            #[inline]
            fn put_plain(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
                self.put(out)
            }
        }

        impl<$($generics)*> ReadField<'a> for $type {
            #[inline(always)]
            fn blank() -> Self {
                Self::default()
            }

            #[inline(always)]
            fn unpack(rest: &mut &'a [u8]) -> Option<Self> {
                $take(rest).ok().map(Self::from)
            }

            #[inline]
            fn read(source: Source<'a>) -> Result<Self, String> {
                match source.value() {
                    Some(ValueRef::$variant(body)) => Ok(body.into()),
                    _ => Err(source.describe()),
                }
            }
        }
    };
}

sized_fields! {
    String, str: String, STRING, take_text;
    Vec<u8>, [u8]: Bytes, BYTES, take_sized;
}

impl<T: Field> Field for Option<T> {
    const LAYOUT: Layout = Layout::option(T::LAYOUT);

    fn kind() -> Kind {
        Kind::Option(Box::new(T::kind()))
    }

    #[inline(always)]
    fn packed_bytes(&self) -> usize {
        1 + self.as_ref().map_or(0, T::packed_bytes)
    }

    #[inline(always)]
    fn pack(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
        self.is_some().write(writer)?;
        match self {
            Some(inner) => inner.pack(writer),
            None => Ok(()),
        }
    }

    fn put_plain(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        match self {
            Some(inner) => inner.put_plain(out),
            None => ().put(out),
        }
    }
}

impl<'a, T: ReadField<'a>> ReadField<'a> for Option<T> {
    #[inline(always)]
    fn blank() -> Self {
        None
    }

    #[inline(always)]
    fn unpack(rest: &mut &'a [u8]) -> Option<Self> {
        let is_present = take_fixed(rest).ok()?;
        if is_present { T::unpack(rest).map(Some) } else { Some(None) }
    }

    fn read(source: Source<'a>) -> Result<Self, String> {
        match source.value() {
            Some(ValueRef::Null) => Ok(None),
            _ => T::read(source).map(Some),
        }
    }
}

impl<T: Field, const N: usize> Field for [T; N] {
    const LAYOUT: Layout = Layout::array(T::LAYOUT, N);

    fn kind() -> Kind {
        Kind::Array(N as u32, Box::new(T::kind()))
    }

    #[inline(always)]
    fn packed_bytes(&self) -> usize {
        match Self::LAYOUT.fixed_bytes {
            Some(bytes) => bytes,
            None => self.iter().map(T::packed_bytes).sum(),
        }
    }

    #[inline(always)]
    fn pack(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
        if let Some(blob) = T::as_blob(self) {
            writer.put_slice(blob);
            return Ok(());
        }
        for item in self {
            item.pack(writer)?;
        }
        Ok(())
    }

    fn put_plain(&self, out: &mut Vec<u8>) -> Result<(), ValueError> {
        if let Some(blob) = T::as_blob(self) {
            return blob.put(out);
        }
        let container = Container::open(tag::ARRAY, out);
        for item in self {
            item.put_plain(out)?;
        }
        container.close(out)
    }
}

impl<'a, T: ReadField<'a>, const N: usize> ReadField<'a> for [T; N] {
    #[inline(always)]
    fn blank() -> Self {
        std::array::from_fn(|_| T::blank())
    }

    #[inline(always)]
    fn unpack(rest: &mut &'a [u8]) -> Option<Self> {
        let mut items = Self::blank();
        if let Some(blob) = T::as_blob_mut(&mut items) {
            blob.copy_from_slice(take_bytes(rest, N).ok()?);
            return Some(items);
        }
        for item in &mut items {
            *item = T::unpack(rest)?;
        }
        Some(items)
    }

    fn read(source: Source<'a>) -> Result<Self, String> {
        let mut items = Self::blank();
        if let Some(ValueRef::Bytes(bytes)) = source.value()
            && let Some(blob) = T::as_blob_mut(&mut items)
        {
            if bytes.len() != N {
                return Err(format!("bytes of length {}", bytes.len()));
            }
            blob.copy_from_slice(bytes);
            return Ok(items);
        }
        let count = source.each_element(|index, element| {
            if let Some(item) = items.get_mut(index) {
                *item = T::read(element)
                    .map_err(|found| format!("array with {found} at index {index}"))?;
            }
            Ok(())
        })?;
        if count != N {
            return Err(format!("array of length {count}"));
        }
        Ok(items)
    }
}
