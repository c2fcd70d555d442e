//! Values as JSON, without loss.
//!
//! Inside an array or map, what JSON has no type for is written as `{"$u8": 7}`. Numbers are read
//! from their text, so that none passes through a float on the way.

use super::{Line, TextError, Type, scalar};
use crate::limits::NESTING;
use crate::path::Path;
use crate::printable::{Printable, is_unprintable};
use crate::value::{Value, ValueError};
use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::fmt;

/// An object with its values unread. Unlike a plain map, it refuses a repeated key.
struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = entries.next_entry::<String, _>()? {
            if self.0.insert(key.clone(), value).is_some() {
                return Err(A::Error::custom(format!("the key `{key}` comes twice")));
            }
        }
        Ok(self)
    }
}

fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, TextError> {
    serde_json::from_str(text)
        .map_err(|cause| TextError(format!("bad JSON: {}", Printable(&cause.to_string()))))
}

pub(super) fn parse_line(line: &str) -> Result<Line, TextError> {
    let Object(mut fields) = read(line)?;
    let mut text = |key| fields.remove(key).map(|raw| read::<String>(raw.get())).transpose();
    let (path, kind, event) = (text("path")?, text("type")?, text("event")?);
    let value = fields.remove("value");
    // A line from `taut sub --stamps` gets a new stamp when it is published again.
    if fields.remove("incarnation").is_some() {
        fields.remove("time");
        fields.remove("position");
    }
    if let Some(key) = fields.keys().next() {
        return Err(TextError(format!(
            "unknown key `{}`; a line has path, type and value",
            Printable(key)
        )));
    }
    let path = path.ok_or_else(|| TextError::new("the line has no `path`"))?;
    let path = Path::new(path.trim()).map_err(TextError::new)?;
    match (event.as_deref(), kind.map(|kind| kind.parse()).transpose()?, value) {
        (Some("unpublished"), None, None) => Ok(Line::Drop(path)),
        (Some("gap"), None, None) => Ok(Line::Nothing),
        (Some(_), ..) => {
            Err(TextError::new("an event is `gap` or `unpublished`, and has no value"))
        }
        (None, Some(kind), Some(raw)) => Ok(Line::Publish(path, typed(kind, raw, 0)?)),
        (None, None, Some(raw)) => Ok(Line::Publish(path, infer(raw, 0)?)),
        (None, Some(Type::Null), None) => Ok(Line::Publish(path, Value::Null)),
        (None, _, None) => Err(TextError::new("the line has no `value`")),
    }
}

/// Reads JSON as the named type, or else as the one that its form implies.
pub fn read_value(kind: Option<&str>, raw: &RawValue) -> Result<Value, TextError> {
    kind.map_or_else(|| infer(raw, 0), |kind| typed(kind.parse()?, raw, 0))
}

/// Reads JSON as a value of the given type.
pub(super) fn typed(kind: Type, raw: &RawValue, depth: usize) -> Result<Value, TextError> {
    let text = raw.get();
    match (kind, text.as_bytes()[0]) {
        (Type::Array | Type::Map, _) if depth == NESTING => {
            Err(TextError::new(ValueError::TooDeep))
        }
        (Type::Array, b'[') => {
            let items =
                read::<Vec<&RawValue>>(text)?.into_iter().map(|item| infer(item, depth + 1));
            items.collect::<Result<_, _>>().map(Value::Array)
        }
        (Type::Map, b'{') => {
            let entries =
                read::<Object>(text)?.0.into_iter().map(|(k, v)| Ok((k, infer(v, depth + 1)?)));
            entries.collect::<Result<_, _>>().map(Value::Map)
        }
        (Type::String | Type::Error, b'"') => Ok(kind.text_value(read(text)?)),
        (Type::Array | Type::Map | Type::String | Type::Error, _) | (Type::Bytes, b'#'..) => {
            Err(kind.refuse(text, "it is JSON of another type"))
        }
        (_, b'"') => kind.parse_value(&read::<String>(text)?),
        _ => kind.parse_value(text),
    }
}

/// Reads JSON as the type that its form implies.
pub(super) fn infer(raw: &RawValue, depth: usize) -> Result<Value, TextError> {
    let text = raw.get();
    let kind = match text.as_bytes()[0] {
        b'n' => Type::Null,
        b't' | b'f' => Type::Bool,
        b'"' => Type::String,
        b'[' => Type::Array,
        b'{' => match sole_tag(&read::<Object>(text)?.0) {
            Some((kind, inner)) => return typed(kind, inner, depth),
            None => Type::Map,
        },
        _ if text.contains(['.', 'e', 'E']) && fits_a_float(text) => Type::F64,
        _ if text.parse::<i64>().is_ok() => Type::I64,
        _ if text.parse::<u64>().is_ok() => Type::U64,
        _ => Type::Decimal,
    };
    typed(kind, raw, depth)
}

/// Whether some f64 prints as these digits, at its shortest or at their length.
fn fits_a_float(text: &str) -> bool {
    let digits = |text: &str| {
        let mantissa = text.chars().take_while(|c| !matches!(c, 'e' | 'E'));
        mantissa.filter(char::is_ascii_digit).collect::<String>().trim_matches('0').to_owned()
    };
    // An f64 keeps any 15 digits, and never has more than 767.
    if text.len() <= 16 {
        return true;
    }
    let (given, number) = (digits(text), text.parse().unwrap_or(f64::NAN));
    given.len() <= 15
        || given == digits(&format!("{number:e}"))
        || given == digits(&format!("{number:.*e}", given.len().min(767) - 1))
}

fn sole_tag<V>(map: &BTreeMap<String, V>) -> Option<(Type, &V)> {
    let (key, value) = map.first_key_value().filter(|_| map.len() == 1)?;
    Some((key.strip_prefix('$')?.parse().ok()?, value))
}

/// Appends a value whose type the reader is told in some other way.
pub(super) fn write_typed(out: &mut String, value: &Value) {
    write_as(out, value, u64::MAX);
}

/// As that, but an integer that JavaScript would round is written as a string.
pub fn write_for_browsers(out: &mut String, value: &Value) {
    write_as(out, value, (1 << 53) - 1);
}

fn is_beyond(value: &Value, exact: u64) -> bool {
    matches!(*value, Value::U64(number) if number > exact)
        || matches!(*value, Value::I64(number) if number.unsigned_abs() > exact)
}

/// `exact` is the largest integer that the reader keeps exactly.
fn write_as(out: &mut String, value: &Value, exact: u64) {
    match value {
        _ if is_beyond(value, exact) => quoted(out, value),
        Value::String(text) | Value::Error(text) => write_string(out, text),
        Value::Array(items) => {
            write_all(out, ['[', ']'], items.iter().map(|item| (None, item)), exact)
        }
        Value::Map(map) => {
            write_all(out, ['{', '}'], map.iter().map(|(key, item)| (Some(key), item)), exact)
        }
        Value::F32(number) if !number.is_finite() => quoted(out, value),
        Value::F64(number) if !number.is_finite() => quoted(out, value),
        Value::Decimal(_) | Value::Bytes(_) | Value::DateTime(_) | Value::Duration(_) => {
            quoted(out, value)
        }
        _ => scalar::write(out, value),
    }
}

fn quoted(out: &mut String, value: &Value) {
    out.push('"');
    scalar::write(out, value);
    out.push('"');
}

fn write_all<'a>(
    out: &mut String,
    [open, close]: [char; 2],
    elements: impl Iterator<Item = (Option<&'a String>, &'a Value)>,
    exact: u64,
) {
    out.push(open);
    for (i, (key, value)) in elements.enumerate() {
        if i > 0 {
            out.push(',');
        }
        if let Some(key) = key {
            write_string(out, key);
            out.push(':');
        }
        write_inferable(out, value, exact);
    }
    out.push(close);
}

/// Appends a value so that [`infer`] gives it back.
fn write_inferable(out: &mut String, value: &Value, exact: u64) {
    let plain = match value {
        _ if is_beyond(value, exact) => false,
        Value::F64(number) if number.is_finite() => return out.push_str(&format!("{number:?}")),
        Value::Null | Value::Bool(_) | Value::I64(_) | Value::String(_) | Value::Array(_) => true,
        Value::U64(number) => i64::try_from(*number).is_err(),
        Value::Map(map) => sole_tag(map).is_none(),
        _ => false,
    };
    if plain {
        return write_as(out, value, exact);
    }
    out.extend(["{\"$", value.type_name(), "\":"]);
    write_as(out, value, exact);
    out.push('}');
}

/// Escapes more than JSON demands: nothing is left that a terminal would act on.
pub fn write_string(out: &mut String, text: &str) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            c if is_unprintable(c) => out.push_str(&format!("\\u{:04x}", u32::from(c))),
            c => out.push(c),
        }
    }
    out.push('"');
}
