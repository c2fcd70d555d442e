//! The names of the types, and each value as the third field of a line.

use super::{TextError, json};
use crate::printable::{Printable, is_unprintable};
use crate::value::{Decimal, Value, parse_duration};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::fmt::{Display, LowerExp, Write};
use std::str::FromStr;
use std::time::SystemTime;

macro_rules! types {
    ($($variant:ident $name:literal $(| $alias:literal)*),*) => {
        /// The type of a value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Type { $($variant),* }

        impl Type {
            const NAMES: &[&str] = &[$($name),*];

            fn name(self) -> &'static str {
                Self::NAMES[self as usize]
            }
        }

        impl FromStr for Type {
            type Err = TextError;
            fn from_str(text: &str) -> Result<Self, TextError> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($name $(| $alias)* => Ok(Self::$variant),)*
                    _ => Err(TextError(format!(
                        "unknown type `{}`; the types are {}",
                        Printable(text.trim()),
                        Self::NAMES.join(" ")
                    ))),
                }
            }
        }
    };
}

types! {
    Null "null", Bool "bool", U8 "u8", I8 "i8", U16 "u16", I16 "i16",
    U32 "u32" | "v32", I32 "i32" | "z32", U64 "u64" | "v64", I64 "i64" | "z64",
    F32 "f32", F64 "f64", Decimal "decimal", String "string", Bytes "bytes",
    DateTime "datetime", Duration "duration", Error "error", Array "array", Map "map"
}

impl Type {
    /// Reads the third field of a line.
    pub fn parse_value(self, text: &str) -> Result<Value, TextError> {
        match self {
            Self::String | Self::Error if !text.starts_with('"') => {
                Ok(self.text_value(text.into()))
            }
            Self::String | Self::Error | Self::Array | Self::Map => {
                match serde_json::from_str(text) {
                    Ok(raw) => json::typed(self, raw, 0),
                    Err(cause) => Err(self.refuse(text, format!("as JSON, {cause}"))),
                }
            }
            _ => self.parse_plain(text.trim()).map_err(|cause| self.refuse(text.trim(), cause)),
        }
    }

    pub(super) fn text_value(self, text: String) -> Value {
        if self == Self::Error { Value::Error(text) } else { Value::String(text) }
    }

    pub(super) fn refuse(self, text: &str, cause: impl Display) -> TextError {
        let cause = cause.to_string();
        TextError(format!(
            "`{}` is not a valid {}: {}",
            Printable(text),
            self.name(),
            Printable(&cause)
        ))
    }

    fn parse_plain(self, text: &str) -> Result<Value, String> {
        fn read<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
            text.parse().map_err(|cause: T::Err| cause.to_string())
        }
        let is = |word: &str| text.eq_ignore_ascii_case(word);
        Ok(match self {
            Self::Null if is("") || is("null") => Value::Null,
            Self::Bool if is("true") || is("false") => Value::Bool(is("true")),
            Self::Bool => return Err("write true or false".into()),
            Self::U8 => Value::U8(read(text)?),
            Self::I8 => Value::I8(read(text)?),
            Self::U16 => Value::U16(read(text)?),
            Self::I16 => Value::I16(read(text)?),
            Self::U32 => Value::U32(read(text)?),
            Self::I32 => Value::I32(read(text)?),
            Self::U64 => Value::U64(read(text)?),
            Self::I64 => Value::I64(read(text)?),
            Self::F32 => Value::F32(in_range(read(text)?, text)?),
            Self::F64 => Value::F64(in_range(read(text)?, text)?),
            Self::Decimal => Value::Decimal(decimal(text)?),
            Self::Bytes => Value::Bytes(
                BASE64_STANDARD.decode(text).map_err(|cause| format!("as base64, {cause}"))?,
            ),
            Self::DateTime => match read::<jiff::Timestamp>(text) {
                Ok(at) => {
                    Value::DateTime(SystemTime::try_from(at).map_err(|cause| cause.to_string())?)
                }
                Err(cause) => return Err(format!("write it like 2026-01-31T09:30:00Z ({cause})")),
            },
            Self::Duration => Value::Duration(parse_duration(text)?),
            _ => return Err("it takes no value".into()),
        })
    }
}

/// Refuses digits that the parser would quietly turn into infinity or zero.
fn in_range<F: Into<f64> + Copy>(number: F, text: &str) -> Result<F, String> {
    let significant =
        text.split(['e', 'E']).next().unwrap_or_default().contains(|c| ('1'..='9').contains(&c));
    let lost = significant && (number.into().is_infinite() || number.into() == 0.0);
    if lost { Err("it is outside the range of the type".into()) } else { Ok(number) }
}

fn decimal(text: &str) -> Result<Decimal, String> {
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let mut decimal = Decimal::from_str_exact(digits).map_err(|cause| cause.to_string())?;
    let exponent: i8 = exponent.parse().map_err(|_| "its exponent is not a small integer")?;
    let scale = decimal.scale() as i32 - i32::from(exponent);
    let fits = decimal.set_scale(scale.max(0) as u32).ok().map(|()| decimal);
    (scale..0)
        .fold(fits, |decimal, _| decimal?.checked_mul(Decimal::TEN))
        // A zero keeps its sign, as it does on the wire.
        .map(|decimal| if digits.starts_with('-') { -decimal.abs() } else { decimal })
        .ok_or_else(|| "it does not fit 28 digits".into())
}

/// Appends `value` as the third field of a line.
pub(super) fn write(out: &mut String, value: &Value) {
    let _ = match value {
        Value::Null => write!(out, "null"),
        Value::Bool(v) => write!(out, "{v}"),
        Value::U8(v) => write!(out, "{v}"),
        Value::I8(v) => write!(out, "{v}"),
        Value::U16(v) => write!(out, "{v}"),
        Value::I16(v) => write!(out, "{v}"),
        Value::U32(v) => write!(out, "{v}"),
        Value::I32(v) => write!(out, "{v}"),
        Value::U64(v) => write!(out, "{v}"),
        Value::I64(v) => write!(out, "{v}"),
        Value::F32(v) => float(out, *v),
        Value::F64(v) => float(out, *v),
        Value::Decimal(v) => write!(out, "{v}"),
        Value::DateTime(v) => datetime(out, *v),
        Value::Duration(v) => {
            let exact = format!("{}.{:09}", v.as_secs(), v.subsec_nanos());
            write!(out, "{}s", exact.trim_end_matches('0').trim_end_matches('.'))
        }
        Value::Bytes(v) => return BASE64_STANDARD.encode_string(v, out),
        Value::String(v) | Value::Error(v)
            if !v.starts_with('"') && !v.contains(is_unprintable) =>
        {
            out.write_str(v)
        }
        Value::String(_) | Value::Error(_) | Value::Array(_) | Value::Map(_) => {
            return json::write_typed(out, value);
        }
    };
}

fn float<F: Into<f64> + Copy + Display + LowerExp>(
    out: &mut String,
    number: F,
) -> std::fmt::Result {
    let size = number.into().abs();
    if size == 0.0 || (1e-7..1e21).contains(&size) {
        write!(out, "{number}")
    } else {
        write!(out, "{number:e}")
    }
}

fn datetime(out: &mut String, instant: SystemTime) -> std::fmt::Result {
    match jiff::Timestamp::try_from(instant) {
        Ok(timestamp) => write!(out, "{timestamp}"),
        Err(_) => write!(out, "out of range"),
    }
}
