//! The messages between a subscriber and a publisher.

use super::{Empty, Refusal};
use crate::limits::CONTROL_MESSAGE_BYTES;
use crate::{Malformed, item};

/// The version of the items that has stamps, packed records, and writes by alias.
pub const VERSION: u32 = 2;

#[derive(Clone, PartialEq, prost::Message)]
pub struct ToPublisher {
    #[prost(oneof = "Ask", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15")]
    pub ask: Option<Ask>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Ask {
    /// The milliseconds of silence after which this subscriber gives up.
    #[prost(uint64, tag = "1")]
    Patience(u64),
    #[prost(message, tag = "2")]
    Grant(Grant),
    /// Adds a pattern, or changes its options.
    #[prost(message, tag = "3")]
    Subscribe(Subscribe),
    #[prost(string, tag = "4")]
    Unsubscribe(String),
    /// Announce this subscribed path again, with its current value.
    #[prost(string, tag = "5")]
    Refresh(String),
    #[prost(message, tag = "6")]
    Write(Write),
    /// The application has taken everything up to a [`Tell::Mark`].
    #[prost(message, tag = "7")]
    Consumed(Empty),
    /// Which subscribers are slow?
    #[prost(message, tag = "8")]
    Laggards(Empty),
    /// The newest version of the session's items that this subscriber reads. Without it, that is 1.
    #[prost(uint32, tag = "9")]
    Version(u32),
    #[prost(message, tag = "10")]
    Alias(Alias),
    /// From an edge, to a publisher that has dialled it: why it ends the session.
    #[prost(message, tag = "15")]
    Dismissed(Refusal),
}

/// Has a number stand for a path in the writes that follow, in place of what it stood for before.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Alias {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(string, tag = "2")]
    pub path: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Subscribe {
    #[prost(uint64, tag = "1")]
    pub request: u64,
    #[prost(string, tag = "2")]
    pub pattern: String,
    #[prost(bool, tag = "3")]
    pub conflate: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Write {
    #[prost(uint64, tag = "1")]
    pub request: u64,
    #[prost(string, tag = "2")]
    pub path: String,
    #[prost(bytes = "vec", tag = "3")]
    pub value: Vec<u8>,
}

/// See [`crate::grant`].
#[derive(Clone, PartialEq, prost::Message)]
pub struct Grant {
    #[prost(string, tag = "1")]
    pub principal: String,
    #[prost(string, tag = "2")]
    pub root: String,
    #[prost(bytes = "vec", tag = "3")]
    pub permissions: Vec<u8>,
    #[prost(uint64, tag = "4")]
    pub expires_ms: u64,
    #[prost(bytes = "vec", tag = "5")]
    pub mac: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ToSubscriber {
    #[prost(oneof = "Tell", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16")]
    pub tell: Option<Tell>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Tell {
    /// Binds an id to a path. Its current value follows as an update.
    #[prost(message, tag = "1")]
    Announce(Announce),
    /// The path with this id is gone.
    #[prost(uint32, tag = "2")]
    Unpublished(u32),
    /// No subscription of this session covers the id any more.
    #[prost(uint32, tag = "3")]
    Unsubscribed(u32),
    /// The subscriber has lost its right to the id.
    #[prost(uint32, tag = "4")]
    Revoked(u32),
    /// Every current match of a [`Subscribe`] has been announced.
    #[prost(message, tag = "5")]
    Subscribed(Answer),
    #[prost(message, tag = "6")]
    Reply(Answer),
    /// Ends a round of conflated values.
    #[prost(message, tag = "7")]
    Mark(Empty),
    #[prost(message, tag = "8")]
    Heartbeat(Empty),
    /// The publisher has sent everything and is leaving.
    #[prost(message, tag = "9")]
    Goodbye(Empty),
    /// The publisher ends the session, for this reason.
    #[prost(message, tag = "10")]
    Refused(Refusal),
    /// From an edge: the id's stream has broken further up. It is announced anew with its next value.
    #[prost(uint32, tag = "11")]
    Gap(u32),
    /// To an edge, from a publisher that has dialled it: a token from the control plane.
    #[prost(string, tag = "12")]
    Token(String),
    #[prost(message, tag = "13")]
    Laggards(Laggards),
    /// To an edge, before the first token: the connection's [`Feeder`](super::edge::Feeder).
    #[prost(fixed64, tag = "14")]
    Feeder(u64),
    /// The answer to [`Ask::Version`]: the version of the items from here on, in both directions.
    #[prost(uint32, tag = "15")]
    Version(u32),
    #[prost(message, tag = "16")]
    Shape(Shape),
}

/// The names and types of a record's fields. It comes before the first record that has them.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Shape {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(bytes = "vec", tag = "2")]
    pub definition: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Laggards {
    #[prost(message, repeated, tag = "1")]
    pub slowest: Vec<Laggard>,
    /// The backlog at which a subscriber is full.
    #[prost(uint64, tag = "2")]
    pub limit: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Laggard {
    #[prost(string, tag = "1")]
    pub who: String,
    #[prost(uint64, tag = "2")]
    pub backlog: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Announce {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(string, tag = "2")]
    pub path: String,
    /// The subscription to exactly this path that is being answered, or 0.
    #[prost(uint64, tag = "3")]
    pub request: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Answer {
    #[prost(uint64, tag = "1")]
    pub request: u64,
    /// The encoded value of a reply to a write.
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    pub refusal: Option<Refusal>,
    /// From an edge: the path has no value yet, and the subscription stays.
    #[prost(bool, tag = "4")]
    pub absent: bool,
}

impl Announce {
    pub fn new(id: u32, path: &str, request: u64) -> Self {
        Self { id, path: path.into(), request }
    }
}

impl ToSubscriber {
    /// A message may be as long as a value, but a list of laggards takes 16 times its length once decoded.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        #[derive(prost::Message)]
        struct Outline {
            #[prost(message, optional, tag = "13")]
            laggards: Option<Empty>,
        }
        if body.len() > CONTROL_MESSAGE_BYTES && item::parse::<Outline>(body)?.laggards.is_some() {
            return Err(Malformed("a list of laggards is larger than the size limit"));
        }
        item::parse(body)
    }
}

impl From<Ask> for ToPublisher {
    fn from(ask: Ask) -> Self {
        Self { ask: Some(ask) }
    }
}

impl From<Tell> for ToSubscriber {
    fn from(tell: Tell) -> Self {
        Self { tell: Some(tell) }
    }
}
