//! Values, owned and borrowed.

mod body;
mod collections;
mod decode;
mod encode;
mod measure;
mod quick;
mod record;
mod writer;

pub use collections::{ArrayRef, MapRef};
pub use decode::{decode, decode_checked, decode_exact, decode_with};
pub use encode::{Encode, ValueError, encode, encode_packed, encode_update};
pub use measure::{checked_length, measure, measure_with};
pub use quick::{Opening, measure_scalar};
pub use record::local::{local_shape, local_shape_count};
pub use record::packed::{expand, shape_id};
pub use record::read::{Record, RecordError};
pub use record::shape::{NO_SHAPES, Shape, Shapes};
pub use rust_decimal::Decimal;
pub use tautline_derive::Record;

/// What the code from `#[derive(Record)]` uses. It is not a stable interface.
#[doc(hidden)]
pub mod derived {
    pub use super::encode::{Put, ValueError, put_key};
    pub use super::record::field::{Field, Layout, ReadField};
    pub use super::record::kind::Kind;
    pub use super::record::local::LocalShape;
    pub use super::record::read::ByName;
    pub use super::record::write::{Fields, put_map, put_record};
    pub use super::writer::{Prefix, Writer};
}

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

/// The byte that opens an encoded value.
pub mod tag {
    pub const NULL: u8 = 0;
    pub const FALSE: u8 = 1;
    pub const TRUE: u8 = 2;
    pub const U8: u8 = 3;
    pub const I8: u8 = 4;
    pub const U16: u8 = 5;
    pub const I16: u8 = 6;
    pub const U32: u8 = 7;
    pub const I32: u8 = 8;
    pub const U64: u8 = 9;
    pub const I64: u8 = 10;
    pub const F32: u8 = 11;
    pub const F64: u8 = 12;
    pub const DECIMAL: u8 = 13;
    pub const DATETIME: u8 = 14;
    pub const DURATION: u8 = 15;
    pub const STRING: u8 = 16;
    pub const BYTES: u8 = 17;
    pub const ERROR: u8 = 18;
    pub const ARRAY: u8 = 19;
    pub const MAP: u8 = 20;
    /// A packed record. It never stands inside another value.
    pub const RECORD: u8 = 21;
}

/// Seconds since 1970 of the first and last datetime: 0000-01-01 and 9999-12-30, UTC.
pub(crate) const DATETIME_SECONDS: std::ops::RangeInclusive<i64> =
    -62_167_219_200..=253_402_207_199;

/// Declares both value types from one list of the variants that hold no borrowed data.
macro_rules! values {
    ($($(#[$doc:meta])* $variant:ident($type:ty) $name:literal,)*) => {
        /// A value that owns its data.
        #[derive(Clone, Debug, PartialEq, Default)]
        #[non_exhaustive]
        pub enum Value {
            /// No value.
            #[default]
            Null,
            $($(#[$doc])* $variant($type),)*
            /// UTF-8 text.
            String(String),
            /// Any bytes.
            Bytes(Vec<u8>),
            /// The description of a failure.
            Error(String),
            /// A list of values, of any types.
            Array(Vec<Value>),
            /// Values by name.
            Map(BTreeMap<String, Value>),
        }

        /// A value that borrows its strings and bytes from the buffer in which it arrived.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[non_exhaustive]
        // With every payload at one offset, no pointer is cut in two when a value is kept in registers.
        #[repr(u64)]
        pub enum ValueRef<'a> {
            /// No value.
            Null,
            $($(#[$doc])* $variant($type),)*
            /// UTF-8 text.
            String(&'a str),
            /// Any bytes.
            Bytes(&'a [u8]),
            /// The description of a failure.
            Error(&'a str),
            /// A list of values, of any types.
            Array(ArrayRef<'a>),
            /// Values by name.
            Map(MapRef<'a>),
        }

        impl ValueRef<'_> {
            /// Copies the value out of its buffer.
            pub fn to_value(self) -> Value {
                match self {
                    Self::Null => Value::Null,
                    $(Self::$variant(plain) => Value::$variant(plain),)*
                    Self::String(text) => Value::String(text.into()),
                    Self::Bytes(bytes) => Value::Bytes(bytes.into()),
                    Self::Error(text) => Value::Error(text.into()),
                    Self::Array(items) => Value::Array(items.iter().map(ValueRef::to_value).collect()),
                    Self::Map(map) => {
                        Value::Map(map.iter().map(|(k, v)| (k.into(), v.to_value())).collect())
                    }
                }
            }
        }

        impl<'a> ValueRef<'a> {
            /// Borrows a value, unless it is an array or a map, which have no encoding to borrow.
            fn of_scalar(value: &'a Value) -> Option<Self> {
                match value {
                    Value::Null => Some(Self::Null),
                    $(Value::$variant(plain) => Some(Self::$variant(*plain)),)*
                    Value::String(text) => Some(Self::String(text)),
                    Value::Bytes(bytes) => Some(Self::Bytes(bytes)),
                    Value::Error(text) => Some(Self::Error(text)),
                    Value::Array(_) | Value::Map(_) => None,
                }
            }

            fn type_name(self) -> &'static str {
                match self {
                    Self::Null => "null",
                    $(Self::$variant(_) => $name,)*
                    Self::String(_) => "string",
                    Self::Bytes(_) => "bytes",
                    Self::Error(_) => "error",
                    Self::Array(_) => "array",
                    Self::Map(_) => "map",
                }
            }
        }

        impl Value {
            /// The name of the type, as the `taut` command spells it.
            pub fn type_name(&self) -> &'static str {
                match self {
                    Self::Null => "null",
                    $(Self::$variant(_) => $name,)*
                    Self::String(_) => "string",
                    Self::Bytes(_) => "bytes",
                    Self::Error(_) => "error",
                    Self::Array(_) => "array",
                    Self::Map(_) => "map",
                }
            }
        }

        $(impl From<$type> for Value {
            fn from(plain: $type) -> Self {
                Self::$variant(plain)
            }
        })*
    };
}

values! {
    /// True or false.
    Bool(bool) "bool",
    /// An unsigned 8-bit integer.
    U8(u8) "u8",
    /// A signed 8-bit integer.
    I8(i8) "i8",
    /// An unsigned 16-bit integer.
    U16(u16) "u16",
    /// A signed 16-bit integer.
    I16(i16) "i16",
    /// An unsigned 32-bit integer.
    U32(u32) "u32",
    /// A signed 32-bit integer.
    I32(i32) "i32",
    /// An unsigned 64-bit integer.
    U64(u64) "u64",
    /// A signed 64-bit integer.
    I64(i64) "i64",
    /// A 32-bit float.
    F32(f32) "f32",
    /// A 64-bit float.
    F64(f64) "f64",
    /// An exact decimal of up to 28 digits.
    Decimal(Decimal) "decimal",
    /// An instant in the years 0 to 9999, to the nanosecond.
    DateTime(SystemTime) "datetime",
    /// A length of time, to the nanosecond.
    Duration(Duration) "duration",
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::String(text)
    }
}

/// Reads `1.5s`, `250ms`, `1h 30m`, `PT2M` or a plain number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = text.strip_suffix('s').unwrap_or(text);
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    if let (Ok(whole), Ok(nanos), ..=9) =
        (whole.parse(), format!("{fraction:0<9}").parse(), fraction.len())
        && !fraction.starts_with('+')
    {
        return Ok(Duration::new(whole, nanos));
    }
    let signed = text.parse::<jiff::SignedDuration>().ok().and_then(|span| span.try_into().ok());
    signed.ok_or_else(|| "write a length of time like 1.5s, 250ms or 2h".into())
}
