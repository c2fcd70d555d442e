//! The messages between a client and the control plane.

use super::session::Grant;
use super::{Empty, Refusal};

/// A replica answers the requests of a connection in order, each with one or more responses.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Request {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(oneof = "Query", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18")]
    pub query: Option<Query>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Query {
    /// Renews the leases of this connection.
    #[prost(message, tag = "2")]
    Renew(Renew),
    /// Opens a publisher's list of names, empty. It is sent again when the routes change.
    #[prost(message, tag = "3")]
    Register(Registration),
    #[prost(message, tag = "4")]
    Change(Changes),
    /// The list is complete, and replaces any from an earlier connection.
    #[prost(message, tag = "5")]
    Synced(Empty),
    /// Drops the names and the membership of this connection at once.
    #[prost(message, tag = "6")]
    Leave(Empty),
    /// Who publishes each of these paths and patterns?
    #[prost(message, tag = "7")]
    Resolve(Patterns),
    /// The children of a path, or the matches of a pattern.
    #[prost(string, tag = "8")]
    List(String),
    /// Push the publishers of these patterns, present and future.
    #[prost(message, tag = "9")]
    Watch(Patterns),
    #[prost(message, tag = "10")]
    Unwatch(Patterns),
    /// A fresh offer, with a fresh grant, for the publisher with this id.
    #[prost(fixed64, tag = "11")]
    Regrant(u64),
    /// Holds a lease as a member, and asks to be pushed the member list.
    #[prost(message, tag = "12")]
    Join(Member),
    #[prost(message, tag = "13")]
    Members(Empty),
    /// A ticket to listen at some broker.
    #[prost(message, tag = "14")]
    Ticket(TicketRequest),
    /// Holds a lease as a node of the relay route.
    #[prost(message, tag = "15")]
    Attach(Attachment),
    #[prost(message, tag = "16")]
    Hops(HopRequest),
    /// As `Resolve`, but each pattern gets the edges, which serve any path.
    #[prost(message, tag = "17")]
    Edges(Patterns),
    #[prost(message, tag = "18")]
    Login(Login),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Login {
    #[prost(oneof = "Credential", tags = "1, 2, 3, 4, 5")]
    pub credential: Option<Credential>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Credential {
    /// The identity of this connection. The others are an edge's, on behalf of a client.
    #[prost(message, tag = "1")]
    Own(Empty),
    #[prost(message, tag = "2")]
    Anonymous(Empty),
    #[prost(message, tag = "3")]
    Password(Password),
    #[prost(string, tag = "4")]
    Oidc(String),
    /// From an earlier login.
    #[prost(string, tag = "5")]
    Token(String),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Password {
    #[prost(string, tag = "1")]
    pub user: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct LoggedIn {
    #[prost(string, tag = "1")]
    pub principal: String,
    #[prost(string, tag = "2")]
    pub token: String,
    #[prost(message, repeated, tag = "3")]
    pub rules: Vec<Rule>,
}

/// See [`crate::node`].
#[derive(Clone, PartialEq, prost::Message)]
pub struct Attachment {
    #[prost(fixed64, tag = "1")]
    pub nonce: u64,
    #[prost(bytes = "vec", tag = "2")]
    pub secret: Vec<u8>,
    /// The id of its sponsor, or 0.
    #[prost(fixed64, tag = "3")]
    pub sponsor: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct HopRequest {
    /// The asker's own.
    #[prost(fixed64, tag = "1")]
    pub nonce: u64,
    /// The node whose lineage is wanted, or 0 to be given a sponsor.
    #[prost(fixed64, tag = "2")]
    pub node: u64,
    /// The addresses of the sponsors to pick from, best first. With none, any relay will do.
    #[prost(string, repeated, tag = "3")]
    pub choices: Vec<String>,
    /// A sponsor to pick only if there is no other.
    #[prost(fixed64, tag = "4")]
    pub avoid: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Hop {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// Only a relay's is known.
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(bytes = "vec", tag = "3")]
    pub key: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct TicketRequest {
    #[prost(fixed64, tag = "1")]
    pub publisher: u64,
    /// As in [`Routes`].
    #[prost(string, tag = "2")]
    pub tunnel: String,
    /// A broker to pick only if there is no other.
    #[prost(string, tag = "3")]
    pub avoid: String,
}

/// See [`crate::ticket`].
#[derive(Clone, PartialEq, prost::Message)]
pub struct Ticket {
    #[prost(string, tag = "1")]
    pub broker: String,
    #[prost(bytes = "vec", tag = "2")]
    pub sealed: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    pub key: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Renew {
    /// A newer OIDC token for the same principal, or nothing.
    #[prost(string, tag = "1")]
    pub token: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Registration {
    /// Random, and new each time a publisher starts.
    #[prost(fixed64, tag = "1")]
    pub publisher: u64,
    #[prost(message, optional, tag = "2")]
    pub routes: Option<Routes>,
    /// For [`crate::grant::GrantKey`].
    #[prost(bytes = "vec", tag = "3")]
    pub secret: Vec<u8>,
}

/// How to reach a publisher.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Routes {
    #[prost(string, tag = "1")]
    pub tcp: String,
    /// Whether it accepts clear sessions.
    #[prost(bool, tag = "2")]
    pub clear: bool,
    /// Its Kerberos service principal, or nothing.
    #[prost(string, tag = "3")]
    pub service_principal: String,
    /// The broker at which it listens, or nothing.
    #[prost(string, tag = "4")]
    pub broker: String,
    /// Its name, if it is a tunnel to a TCP service rather than a publisher of values.
    #[prost(string, tag = "5")]
    pub tunnel: String,
    /// The id of its node on the relay route, or 0.
    #[prost(fixed64, tag = "6")]
    pub node: u64,
    /// Its address, if it is an edge's mirror. It then registers no names.
    #[prost(string, tag = "7")]
    pub edge: String,
    /// Its names are those of an edge's clients, which other edges get through their cluster.
    #[prost(bool, tag = "8")]
    pub from_edge: bool,
    /// The abstract name of its Unix socket for the shared-memory route, or nothing.
    #[prost(string, tag = "9")]
    pub shm: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Changes {
    #[prost(message, repeated, tag = "1")]
    pub changes: Vec<Change>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Change {
    #[prost(string, tag = "1")]
    pub path: String,
    #[prost(bool, tag = "2")]
    pub remove: bool,
    /// The path is the root of a subtree that is published on demand.
    #[prost(bool, tag = "3")]
    pub default: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Patterns {
    #[prost(string, repeated, tag = "1")]
    pub patterns: Vec<String>,
}

/// An answer, or a piece of one. With id 0 it is a push.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Response {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    /// More pieces follow.
    #[prost(bool, tag = "2")]
    pub more: bool,
    #[prost(message, optional, tag = "3")]
    pub refusal: Option<Refusal>,
    /// The first push of a connection, and again when the replicas change.
    #[prost(message, optional, tag = "4")]
    pub welcome: Option<Welcome>,
    /// The replica is still being refilled: what it does not know may exist.
    #[prost(bool, tag = "5")]
    pub unsure: bool,
    /// What `groups` and `found` point into.
    #[prost(message, repeated, tag = "6")]
    pub offers: Vec<Offer>,
    /// What `outcomes` points into.
    #[prost(message, repeated, tag = "7")]
    pub groups: Vec<Group>,
    /// For each pattern resolved in this piece, the index of its group.
    #[prost(uint32, repeated, tag = "8")]
    pub outcomes: Vec<u32>,
    #[prost(string, repeated, tag = "9")]
    pub names: Vec<String>,
    /// Other clusters that hold part of what was asked for.
    #[prost(message, repeated, tag = "10")]
    pub referrals: Vec<Referral>,
    #[prost(message, repeated, tag = "11")]
    pub found: Vec<Found>,
    /// The changes that were refused, other than by a referral.
    #[prost(message, repeated, tag = "12")]
    pub rejected: Vec<Rejected>,
    /// How many watches have been told of this publisher.
    #[prost(uint32, tag = "13")]
    pub watchers: u32,
    #[prost(message, repeated, tag = "14")]
    pub members: Vec<Member>,
    #[prost(message, optional, tag = "15")]
    pub ticket: Option<Ticket>,
    /// A node, then each sponsor above it.
    #[prost(message, repeated, tag = "16")]
    pub hops: Vec<Hop>,
    #[prost(message, optional, tag = "17")]
    pub login: Option<LoggedIn>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Welcome {
    /// Random, and new each time a replica starts.
    #[prost(fixed64, tag = "1")]
    pub replica: u64,
    /// The subtree that this cluster holds.
    #[prost(string, tag = "2")]
    pub root: String,
    #[prost(uint64, tag = "3")]
    pub lease_ms: u64,
    /// How long a grant lasts; 0 where there are no permissions.
    #[prost(uint64, tag = "4")]
    pub grant_ms: u64,
    /// The addresses of the other live replicas.
    #[prost(string, repeated, tag = "5")]
    pub replicas: Vec<String>,
    /// Its clock, in milliseconds since 1970.
    #[prost(uint64, tag = "6")]
    pub time_ms: u64,
}

/// A publisher, as one subscriber may use it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Offer {
    #[prost(fixed64, tag = "1")]
    pub publisher: u64,
    #[prost(bytes = "vec", tag = "2")]
    pub key: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    pub routes: Option<Routes>,
    #[prost(message, optional, tag = "4")]
    pub grant: Option<Grant>,
    /// Where the subscriber may believe this publisher.
    #[prost(message, repeated, tag = "5")]
    pub scope: Vec<Rule>,
    /// To call it at its broker.
    #[prost(message, optional, tag = "6")]
    pub ticket: Option<Ticket>,
}

/// The outcome that some resolved patterns share.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Group {
    #[prost(uint32, repeated, tag = "1")]
    pub offers: Vec<u32>,
    #[prost(uint32, repeated, tag = "2")]
    pub referrals: Vec<u32>,
    #[prost(message, optional, tag = "3")]
    pub refusal: Option<Refusal>,
    /// The next outcome, in the next piece, is for the same pattern.
    #[prost(bool, tag = "4")]
    pub continues: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Found {
    #[prost(string, tag = "1")]
    pub pattern: String,
    #[prost(uint32, tag = "2")]
    pub offer: u32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Rejected {
    #[prost(string, tag = "1")]
    pub path: String,
    #[prost(message, optional, tag = "2")]
    pub refusal: Option<Refusal>,
}

/// Another cluster, and how to know it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Referral {
    #[prost(string, tag = "1")]
    pub root: String,
    #[prost(string, repeated, tag = "2")]
    pub addresses: Vec<String>,
    #[prost(bytes = "vec", tag = "3")]
    pub key: Vec<u8>,
    #[prost(string, tag = "4")]
    pub service_principal: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Rules {
    #[prost(message, repeated, tag = "1")]
    pub rules: Vec<Rule>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Rule {
    #[prost(string, tag = "1")]
    pub path: String,
    #[prost(uint32, tag = "2")]
    pub rights: u32,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub struct Member {
    /// `control`, `edge`, `broker` or `relay`.
    #[prost(string, tag = "1")]
    pub role: String,
    #[prost(string, tag = "2")]
    pub address: String,
    /// Filled in by the replica, from the member's handshake.
    #[prost(bytes = "vec", tag = "3")]
    pub key: Vec<u8>,
    /// What its tickets are sealed under. It is sent in a `Join`, and never in a list.
    #[prost(bytes = "vec", tag = "4")]
    pub secret: Vec<u8>,
    /// The fingerprint of a replica's permissions. Empty where it is not known.
    #[prost(string, tag = "5")]
    pub permissions: String,
}
