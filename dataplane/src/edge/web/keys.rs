//! Reading a JSON object, and remarking on the keys in it that have no effect.

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{DeserializeSeed, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use tautline_identity::files::closest;
use tautline_protocol::printable::Printable;

const MAX_REMARKS: usize = 4;
/// Of a key, as it is quoted.
const KEY_BYTES: usize = 40;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Message,
    Options,
    Payload,
}

impl Part {
    const ALL: [Self; 3] = [Self::Payload, Self::Options, Self::Message];

    pub fn name(self) -> &'static str {
        match self {
            Self::Message => "message",
            Self::Options => "options",
            Self::Payload => "payload",
        }
    }

    fn keys(self, action: &str) -> &'static [&'static str] {
        match (self, action) {
            (Self::Message, _) => &["tx", "time", "action", "options", "payload"],
            (Self::Options, "authenticate") => &["type"],
            (Self::Options, "subscribe" | "unsubscribe") => &["conflate"],
            (Self::Options, "publish") => &["merge"],
            (Self::Options, _) => &[],
            (Self::Payload, "authenticate") => &["user", "password", "token", "sessionId"],
            (Self::Payload, "publish" | "write") => &["address", "data", "type", "sessionId"],
            (Self::Payload, "ping") => &["sessionId"],
            (Self::Payload, _) => &["address", "sessionId"],
        }
    }
}

/// What one request is warned of.
#[derive(Default)]
pub(crate) struct Remarks {
    texts: Vec<String>,
    left_out: usize,
}

impl Remarks {
    pub(super) fn check(&mut self, part: Part, action: &str, key: &str) {
        let known = part.keys(action);
        if known.contains(&key) {
            return;
        } else if self.texts.len() == MAX_REMARKS {
            self.left_out += 1;
            return;
        }
        let key = &key[..key.floor_char_boundary(KEY_BYTES)];
        let home = Part::ALL.into_iter().find(|other| other.keys(action).contains(&key));
        let advice = match (home, closest(key, known.iter().copied())) {
            (Some(home), _) => format!("; it belongs in the {}", home.name()),
            (None, Some(meant)) => format!("; did you mean `{meant}`?"),
            (None, None) => String::new(),
        };
        self.texts.push(format!("ignored `{}` in the {}{advice}", Printable(key), part.name()));
    }

    pub(super) fn into_warnings(mut self) -> Vec<String> {
        if self.left_out > 0 {
            self.texts.push(format!("ignored {} more keys", self.left_out));
        }
        self.texts
    }
}

/// Reads an object in one pass, and shows `note` each of its keys.
pub(super) fn read_object<'a, T: Deserialize<'a>>(
    json: &'a [u8],
    note: impl FnMut(&str),
) -> serde_json::Result<T> {
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    let object = deserializer.deserialize_map(Object { note, kind: PhantomData })?;
    deserializer.end()?;
    Ok(object)
}

struct Object<T, F> {
    note: F,
    kind: PhantomData<T>,
}

impl<'a, T: Deserialize<'a>, F: FnMut(&str)> Visitor<'a> for Object<T, F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'a>>(self, map: A) -> Result<T, A::Error> {
        T::deserialize(MapAccessDeserializer::new(Noting { map, note: self.note }))
    }
}

struct Noting<A, F> {
    map: A,
    note: F,
}

/// It is copied only if it has escapes.
#[derive(Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a, A: MapAccess<'a>, F: FnMut(&str)> MapAccess<'a> for Noting<A, F> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'a>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, A::Error> {
        let Some(Key(key)) = self.map.next_key()? else { return Ok(None) };
        (self.note)(&key);
        seed.deserialize(StrDeserializer::new(&key)).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'a>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.map.next_value_seed(seed)
    }
}
