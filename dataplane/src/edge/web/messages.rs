//! The JSON that web clients send and get. `docs/edge.md` describes it.

use super::keys::{Part, Remarks, read_object};
use crate::{Error, ErrorKind, Result, Value};
use serde::Deserialize;
use serde_json::value::RawValue;
use std::fmt::Write;
use std::time::{SystemTime, UNIX_EPOCH};
use tautline_identity::files::closest;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Credential, Password};
use tautline_protocol::printable::Printable;
use tautline_protocol::stamp::Stamp;
use tautline_protocol::text::json;

const MAX_TX_BYTES: usize = 256;

/// Only what is needed to answer, so that any fault in the rest can be answered too.
#[derive(Default, Deserialize)]
pub(crate) struct Envelope<'a> {
    #[serde(borrow)]
    tx: Option<&'a RawValue>,
    #[serde(default)]
    pub action: String,
    #[serde(borrow)]
    options: Option<&'a RawValue>,
    #[serde(borrow)]
    payload: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Options {
    #[serde(rename = "type")]
    kind: Option<String>,
    pub merge: bool,
    pub conflate: bool,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Payload<'a> {
    pub session_id: Option<String>,
    pub address: Option<String>,
    /// `null` is a value too, so it must not read as absent.
    #[serde(borrow, default, deserialize_with = "present")]
    data: Option<&'a RawValue>,
    #[serde(rename = "type")]
    kind: Option<String>,
    user: Option<String>,
    password: Option<String>,
    token: Option<String>,
}

fn present<'a, D: serde::Deserializer<'a>>(
    deserializer: D,
) -> Result<Option<&'a RawValue>, D::Error> {
    <&RawValue>::deserialize(deserializer).map(Some)
}

pub(super) fn invalid(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Protocol, Printable(&cause.to_string()))
}

fn read<'a, T: Deserialize<'a> + Default>(
    raw: Option<&'a RawValue>,
    part: Part,
    note: impl FnMut(&str),
) -> Result<T> {
    let Some(raw) = raw else { return Ok(T::default()) };
    read_object(raw.get().as_bytes(), note)
        .map_err(|cause| invalid(format_args!("{}: {cause}", part.name())))
}

/// Passing over a misspelt `merge` would overwrite what it was meant to keep.
fn check_spelling(option: &str) -> Result<()> {
    if option.len() >= 16 || ["type", "merge", "conflate"].contains(&option) {
        return Ok(());
    }
    match closest(option, ["merge", "conflate"].into_iter()) {
        Some(meant) => {
            Err(invalid(format_args!("unknown option `{option}`; did you mean `{meant}`?")))
        }
        None => Ok(()),
    }
}

impl<'a> Envelope<'a> {
    pub fn parse(message: &'a [u8], remarks: &mut Remarks) -> Result<Self> {
        if message.trim_ascii_start().starts_with(b"[") {
            return Err(invalid("a message is a JSON object"));
        }
        let envelope: Self = read_object(message, |key| remarks.check(Part::Message, "", key))
            .map_err(|cause| invalid(format_args!("bad JSON: {cause}")))?;
        if envelope.tx().len() > MAX_TX_BYTES {
            Err(invalid(format_args!("tx is longer than {MAX_TX_BYTES} bytes")))
        } else {
            Ok(envelope)
        }
    }

    /// As JSON, to be given back as it came.
    pub fn tx(&self) -> &'a str {
        self.tx.map_or("null", RawValue::get)
    }

    pub fn contents(&self, remarks: &mut Remarks) -> Result<(Options, Payload<'a>)> {
        let mut spelling = Ok(());
        let options = read(self.options, Part::Options, |key| {
            if spelling.is_ok() {
                spelling = check_spelling(key);
            }
            remarks.check(Part::Options, &self.action, key);
        })?;
        spelling?;
        let note = |key: &str| remarks.check(Part::Payload, &self.action, key);
        Ok((options, read(self.payload, Part::Payload, note)?))
    }
}

impl Payload<'_> {
    pub fn address(&self) -> Result<&str> {
        self.address.as_deref().ok_or_else(|| invalid("the payload has no address"))
    }

    pub fn value(&self) -> Result<Value> {
        let data = self.data.ok_or_else(|| invalid("the payload has no data"))?;
        json::read_value(self.kind.as_deref(), data).map_err(invalid)
    }

    pub fn credential(self, options: &Options) -> Result<Credential> {
        match (options.kind.as_deref(), self.user, self.password, self.token) {
            (_, None, None, None) => Ok(Credential::Anonymous(Empty {})),
            (None | Some("basic"), Some(user), Some(password), None) => {
                Ok(Credential::Password(Password { user, password }))
            }
            (None | Some("token"), None, None, Some(token)) => Ok(Credential::Token(token)),
            (Some("oidc"), None, None, Some(token)) => Ok(Credential::Oidc(token)),
            _ => Err(invalid(
                "give a null payload, or a user and a password, or a token with options.type `token` or `oidc`",
            )),
        }
    }
}

/// Builds one message of the edge's.
pub(super) struct Outgoing(String);

impl Outgoing {
    /// `tx` is JSON.
    pub fn new(tx: &str, action: &str) -> Self {
        let mut text = String::with_capacity(192);
        let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let _ = write!(text, r#"{{"tx":{tx},"time":{time},"action":"#);
        json::write_string(&mut text, action);
        Self(text + r#","payload":{"#)
    }

    /// The answer to a client's `action`.
    pub fn acknowledging(tx: &str, action: &str, failure: Option<&Error>) -> Self {
        let mut message = Self::new(tx, &format!("{action}-ack"));
        message.key("status").push(if failure.is_none() { '1' } else { '2' });
        match failure {
            Some(cause) => message.text("reason", &cause.to_string()),
            None => message,
        }
    }

    fn key(&mut self, key: &str) -> &mut String {
        let comma = if self.0.ends_with('{') { "" } else { "," };
        self.0.extend([comma, "\"", key, "\":"]);
        &mut self.0
    }

    pub fn text(mut self, key: &str, text: &str) -> Self {
        json::write_string(self.key(key), text);
        self
    }

    pub fn texts<'t>(mut self, key: &str, texts: impl Iterator<Item = &'t str>) -> Self {
        json::write_for_browsers(self.key(key), &Value::Array(texts.map(Value::from).collect()));
        self
    }

    pub fn value(self, value: &Value) -> Self {
        let mut message = self.text("type", value.type_name());
        json::write_for_browsers(message.key("data"), value);
        message
    }

    /// Adds nothing if the stamp is absent.
    pub fn stamp(mut self, stamp: Stamp) -> Self {
        if let Some((time, position)) = stamp.time().zip(stamp.position()) {
            self.0.push(',');
            tautline_protocol::text::write_json_stamp(&mut self.0, time, position);
        }
        self
    }

    pub fn finish(self) -> String {
        self.0 + "}}"
    }
}
