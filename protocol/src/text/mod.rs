//! The text formats of the `taut` command: `path|type|value` lines and JSON lines.

pub mod json;
mod scalar;

pub use scalar::Type;

use crate::path::Path;
use crate::printable::Printable;
use crate::stamp::Position;
use crate::value::Value;
use std::fmt::Write;
use std::time::SystemTime;

/// Why some text is not a line or a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TextError(String);

impl TextError {
    fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// What a line of input asks of a publisher.
#[derive(Debug, PartialEq)]
pub enum Line {
    Publish(Path, Value),
    Drop(Path),
    AcceptWrites(Path),
    /// A blank line, or a gap notice from `taut sub --json`.
    Nothing,
}

/// Which of the two line formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Bars,
    Json,
}

impl Format {
    pub fn parse(self, line: &str) -> Result<Line, TextError> {
        let mut fields = line.splitn(3, '|');
        let (first, second, third) =
            (fields.next().unwrap_or_default(), fields.next(), fields.next());
        let path = |text: &str| Path::new(text.trim()).map_err(TextError::new);
        let command = |name: &str| first.trim().eq_ignore_ascii_case(name);
        match (second, third) {
            _ if line.trim().is_empty() => Ok(Line::Nothing),
            (Some(target), None) if command("DROP") => Ok(Line::Drop(path(target)?)),
            (Some(target), None) if command("WRITE") => Ok(Line::AcceptWrites(path(target)?)),
            (Some(_), Some(_)) if command("DROP") || command("WRITE") => {
                Err(TextError::new("DROP and WRITE take only a path"))
            }
            _ if self == Self::Json => json::parse_line(line),
            _ if first.trim_start().starts_with('{') => {
                Err(TextError::new("this looks like JSON, which needs --json"))
            }
            (Some(kind), Some(text)) => {
                // Spaces belong to a string, unless the line plainly pads its bars.
                let padded = first.ends_with(char::is_whitespace) || kind.trim().len() < kind.len();
                let text = if padded { text.trim() } else { text };
                Ok(Line::Publish(path(first)?, kind.parse::<Type>()?.parse_value(text)?))
            }
            (Some(kind), None) if kind.parse() == Ok(Type::Null) => {
                Ok(Line::Publish(path(first)?, Value::Null))
            }
            _ => Err(TextError(format!("expected `path|type|value`, found `{}`", Printable(line)))),
        }
    }

    /// Appends one line, with its ending. [`Format::parse`] reads it back as the same value.
    pub fn write_value(self, out: &mut String, path: &str, value: &Value) {
        match self {
            Self::Bars => {
                out.extend([path, "|", value.type_name(), "|"]);
                scalar::write(out, value);
            }
            Self::Json => {
                out.push_str("{\"path\":");
                json::write_string(out, path);
                out.extend([",\"type\":\"", value.type_name(), "\",\"value\":"]);
                json::write_typed(out, value);
                out.push('}');
            }
        }
        out.push('\n');
    }

    /// As [`Format::write_value`], with the value's stamp, or empty fields where it has none.
    pub fn write_stamped(
        self,
        out: &mut String,
        path: &str,
        value: &Value,
        stamp: Option<(SystemTime, Position)>,
    ) {
        if self == Self::Bars {
            if let Some((time, position)) = stamp {
                write_time(out, time);
                let _ = write!(out, "|{}|", position.offset());
            } else {
                out.push_str("||");
            }
            return self.write_value(out, path, value);
        }
        self.write_value(out, path, value);
        out.truncate(out.len() - "}\n".len());
        out.push(',');
        match stamp {
            Some((time, position)) => write_json_stamp(out, time, position),
            None => out.push_str(r#""time":null,"position":null,"incarnation":null"#),
        }
        out.push_str("}\n");
    }
}

/// Appends the three members of an object that hold a stamp.
pub fn write_json_stamp(out: &mut String, time: SystemTime, position: Position) {
    out.push_str(r#""time":""#);
    write_time(out, time);
    let (offset, incarnation) = (position.offset(), position.incarnation());
    let _ = write!(out, r#"","position":{offset},"incarnation":"{incarnation:016x}""#);
}

/// RFC 3339 with all nine digits. A stamp's time is always in its range.
fn write_time(out: &mut String, time: SystemTime) {
    let _ = write!(out, "{:.9}", jiff::Timestamp::try_from(time).unwrap_or_default());
}

/// Appends the JSON line for a `gap` or an `unpublished` path.
pub fn write_json_event(out: &mut String, path: &str, event: &str) {
    out.push_str("{\"path\":");
    json::write_string(out, path);
    let _ = writeln!(out, ",\"event\":\"{event}\"}}");
}

/// Reads a value given without a type: a JSON number, boolean, null, array or map, else a string.
pub fn guess_value(text: &str) -> Result<Value, TextError> {
    match serde_json::from_str(text) {
        Ok(raw) => json::infer(raw, 0),
        Err(_) => Type::String.parse_value(text),
    }
}
