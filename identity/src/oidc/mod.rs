//! OAuth 2 and OpenID Connect: a client's tokens, and the control plane's check of them.

mod claims;
mod exchange;
#[cfg(feature = "oidc-server")]
mod groups;
mod issuer;
#[cfg(feature = "oidc-server")]
mod keys;
mod proxy;
mod refresh_file;
mod tokens;
#[cfg(feature = "oidc-server")]
mod verify;

#[cfg(feature = "oidc-server")]
pub use keys::Queue;
pub use refresh_file::{before_first_refresh, finish_refreshing};
pub use tokens::Tokens;
#[cfg(feature = "oidc-server")]
pub use verify::TokenChecker;

use std::time::Duration;
use tautline_protocol::message::{Code, Refusal};

/// How long a handshake, which has 5 s, waits for the issuer. The request itself goes on.
const HANDSHAKE_WAIT: Duration = Duration::from_secs(4);

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
enum Failure {
    /// It may pass by itself, so a client waits and tries again.
    #[error("{0}")]
    Outage(String),
    #[error("{0}")]
    Refused(String),
}

impl From<crate::SettingsError> for Failure {
    fn from(cause: crate::SettingsError) -> Self {
        Self::Refused(cause.0)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let code = match failure {
            Failure::Outage(_) => Code::Other,
            Failure::Refused(_) => Code::Unauthenticated,
        };
        Self::new(code, format!("OIDC: {failure}"))
    }
}
