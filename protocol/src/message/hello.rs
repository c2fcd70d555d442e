//! The messages of the handshake.

use super::Refusal;

/// What a connection is for, so that dialling the wrong port gets a clear answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Purpose {
    Session = 0,
    Control = 1,
    Tunnel = 2,
    /// A session with an edge, for whatever is published anywhere.
    Mirror = 3,
    /// Between the nodes of an edge cluster.
    Peer = 4,
    /// A publisher that dials an edge.
    Feed = 5,
}

/// How a client shows who it is, beyond its static key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Mechanism {
    Anonymous = 0,
    Key = 1,
    Kerberos = 2,
    Token = 3,
    /// Only for the clients of an edge, and never in a handshake.
    Password = 4,
}

/// The client's offer.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Hello {
    #[prost(uint32, tag = "1")]
    pub oldest_version: u32,
    #[prost(uint32, tag = "2")]
    pub newest_version: u32,
    #[prost(enumeration = "Purpose", tag = "3")]
    pub purpose: i32,
    #[prost(uint32, repeated, tag = "4")]
    pub ciphers: Vec<u32>,
}

/// The server's choice.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Choice {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(uint32, tag = "2")]
    pub cipher: u32,
}

/// One step of the handshake, in either direction.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Step {
    /// An encoded [`Hello`] or [`Choice`], kept as bytes because Noise authenticates them as sent.
    #[prost(bytes = "vec", tag = "1")]
    pub terms: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub noise: Vec<u8>,
    #[prost(enumeration = "Mechanism", tag = "3")]
    pub mechanism: i32,
    #[prost(bytes = "vec", tag = "4")]
    pub token: Vec<u8>,
    #[prost(bool, tag = "5")]
    pub accepted: bool,
    #[prost(message, optional, tag = "6")]
    pub refusal: Option<Refusal>,
}
