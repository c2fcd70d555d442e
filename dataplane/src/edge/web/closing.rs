//! Why the edge closes a WebSocket, with the code that RFC 6455 has for it.

use std::fmt::Display;
use tungstenite::protocol::frame::coding::CloseCode;

#[derive(Clone)]
pub(in crate::edge) struct Closing {
    pub code: CloseCode,
    pub reason: String,
}

impl Closing {
    fn new(code: CloseCode, reason: impl Display) -> Self {
        Self { code, reason: reason.to_string() }
    }

    /// The client has closed, or its connection has ended.
    pub fn normal(reason: impl Display) -> Self {
        Self::new(CloseCode::Normal, reason)
    }

    pub fn going_away() -> Self {
        Self::new(CloseCode::Away, "the edge is shutting down")
    }

    pub fn protocol(reason: impl Display) -> Self {
        Self::new(CloseCode::Protocol, reason)
    }

    pub fn not_text() -> Self {
        Self::new(CloseCode::Unsupported, "a message must be JSON in UTF-8")
    }

    pub fn policy(reason: impl Display) -> Self {
        Self::new(CloseCode::Policy, reason)
    }

    pub fn too_far_behind() -> Self {
        Self::policy("it has fallen too far behind")
    }

    /// One of the edge's totals is reached, so the client may try again later.
    pub fn overload(reason: impl Display) -> Self {
        Self::new(CloseCode::Again, reason)
    }

    pub fn is_by_client(&self) -> bool {
        self.code == CloseCode::Normal
    }

    pub fn is_routine(&self) -> bool {
        matches!(self.code, CloseCode::Normal | CloseCode::Away)
    }
}

impl From<tungstenite::Error> for Closing {
    fn from(cause: tungstenite::Error) -> Self {
        match cause {
            tungstenite::Error::Capacity(cause) => Self::new(CloseCode::Size, cause),
            tungstenite::Error::Utf8(_) => Self::new(CloseCode::Invalid, "a text is not UTF-8"),
            cause => Self::protocol(cause),
        }
    }
}
