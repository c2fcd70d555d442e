//! What the data plane and the control plane both need to know who they are: the settings file,
//! key files, Kerberos and OIDC. Anything here may block.
//!
//! This crate is internal. Only what the `tautline` crate re-exports is a stable interface.

pub mod addresses;
pub mod blocking;
pub mod credentials;
pub mod files;
pub mod kerberos;
pub mod metrics;
#[cfg(feature = "oidc")]
pub mod oidc;
pub mod ports;
pub mod quota;
pub mod settings;

/// A setting, or a file that one names, cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub String);
