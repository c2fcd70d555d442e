//! The one error type of the library.

use std::fmt::{self, Display};
use std::sync::Arc;
use tautline_identity::SettingsError;
use tautline_protocol::Malformed;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::PathError;
use tautline_protocol::value::{RecordError, ValueError};

/// A result with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong: a [kind](Error::kind) to match on, and a message that names the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A path or pattern breaks the rules.
    InvalidPath,
    /// A setting, or a file that one names, cannot be used.
    Config,
    /// This publisher already publishes the path.
    AlreadyPublished,
    /// Nobody publishes the path.
    NotFound,
    /// The permissions do not allow it.
    Denied,
    /// One side did not accept the other's identity.
    Unauthenticated,
    /// The other side could not be reached, or the connection to it broke.
    Unreachable,
    /// The other side broke the protocol, or does not speak it.
    Protocol,
    /// A stated limit would be passed.
    Limit,
    /// The time allowed ran out.
    TimedOut,
    /// The publisher, subscriber or reactor has been shut down.
    Closed,
    /// The operating system refused.
    Io,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    /// The same error, said to have happened while doing `what`.
    pub(crate) fn context(&self, what: impl Display) -> Self {
        Self::new(self.kind, format_args!("{what}: {self}"))
    }

    pub(crate) fn io(what: impl Display, cause: impl Into<std::io::Error>) -> Self {
        Self::new(ErrorKind::Io, format_args!("{what}: {}", cause.into()))
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Closed, "it has been shut down")
    }

    /// For passing it on to a peer.
    pub(crate) fn to_refusal(&self) -> Refusal {
        let code = match self.kind {
            ErrorKind::NotFound => Code::NotFound,
            ErrorKind::Denied => Code::Denied,
            ErrorKind::Limit => Code::Limit,
            _ => Code::Other,
        };
        Refusal::new(code, self)
    }

    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

macro_rules! kinds {
    ($($source:ty => $kind:ident),*) => {$(
        #[doc(hidden)]
        impl From<$source> for Error {
            fn from(source: $source) -> Self {
                Self::new(ErrorKind::$kind, source)
            }
        }
    )*};
}
kinds!(PathError => InvalidPath, SettingsError => Config, ValueError => Limit, Malformed => Protocol);

impl From<RecordError> for Error {
    fn from(cause: RecordError) -> Self {
        Self::new(ErrorKind::Protocol, cause)
    }
}

#[doc(hidden)]
impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let kind = match refusal.code() {
            Code::NotFound => ErrorKind::NotFound,
            Code::Denied => ErrorKind::Denied,
            Code::Unauthenticated => ErrorKind::Unauthenticated,
            Code::Limit => ErrorKind::Limit,
            Code::Invalid | Code::Unsupported => ErrorKind::Protocol,
            Code::Other => ErrorKind::Unreachable,
        };
        Self::new(kind, refusal)
    }
}
