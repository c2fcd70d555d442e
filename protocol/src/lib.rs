//! Tautline's formats and handshake. Bytes go in and bytes come out: no sockets and no clock.
//!
//! This crate is internal. Only what the `tautline` crate re-exports is a stable interface.

pub mod copy;
pub mod encoding;
pub mod envelope;
pub mod grant;
pub mod handshake;
pub mod item;
pub mod key;
pub mod leb128;
pub mod limits;
pub mod message;
pub mod node;
pub mod path;
pub mod path_map;
pub mod pattern;
pub mod pattern_map;
pub mod printable;
pub mod record;
pub mod rights;
pub mod sets;
pub mod stamp;
#[cfg(feature = "text")]
pub mod text;
pub mod ticket;
pub mod value;

/// A peer sent bytes that break the protocol. The connection must end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);
