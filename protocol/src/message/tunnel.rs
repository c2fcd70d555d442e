//! The messages between the two ends of a tunnel. Its data travels between them as `bytes` updates.

use super::session::Grant;
use super::{Empty, Refusal};

#[derive(Clone, PartialEq, prost::Message)]
pub struct TunnelMessage {
    #[prost(oneof = "Turn", tags = "1, 2, 3, 4, 5")]
    pub turn: Option<Turn>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Turn {
    /// The caller's first message.
    #[prost(message, tag = "1")]
    Open(Open),
    /// The listener has reached its service.
    #[prost(message, tag = "2")]
    Opened(Empty),
    /// The sender's side has no more data. Only this tells a half-close from a cut connection.
    #[prost(message, tag = "3")]
    End(Empty),
    #[prost(message, tag = "4")]
    Refused(Refusal),
    /// The sender is alive, and will send something within so many milliseconds, until its `End`.
    #[prost(uint32, tag = "5")]
    Heartbeat(u32),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Open {
    #[prost(message, optional, tag = "1")]
    pub grant: Option<Grant>,
}

impl From<Turn> for TunnelMessage {
    fn from(turn: Turn) -> Self {
        Self { turn: Some(turn) }
    }
}
