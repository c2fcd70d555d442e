//! Control messages, in Protocol Buffers encoding: a reader skips the fields that it does not know.
//!
//! Field numbers are the wire format. Add new ones; never change or reuse one.

pub mod control;
pub mod edge;
pub mod hello;
pub mod session;
pub mod tunnel;

use crate::printable::Printable;
use std::fmt;

/// A message without fields.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Empty {}

/// The kind of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Code {
    Other = 0,
    NotFound = 1,
    Denied = 2,
    Unauthenticated = 3,
    Limit = 4,
    Invalid = 5,
    Unsupported = 6,
}

/// No, and why.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Refusal {
    #[prost(enumeration = "Code", tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub reason: String,
}

impl Refusal {
    pub fn new(code: Code, reason: impl ToString) -> Self {
        Self { code: code.into(), reason: reason.to_string() }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.reason).fmt(f)
    }
}

impl std::error::Error for Refusal {}

impl From<crate::Malformed> for Refusal {
    fn from(malformed: crate::Malformed) -> Self {
        Self::new(Code::Invalid, malformed)
    }
}
