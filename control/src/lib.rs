//! The control plane: it holds names, permissions and membership, and never sees a value.
//!
//! All its state is soft. This crate is internal: the stable interface is `taut control`.

mod accounts;
mod connection;
mod gossip;
mod handshake;
mod identity;
mod lobby;
mod login;
pub mod permissions;
mod resolver;
mod runtime;
mod server;
mod service;

/// The parts of a replica that need no runtime, for a simulation.
pub mod parts {
    pub use crate::identity::Gate;
    pub use crate::login::Logins;
    pub use crate::resolver::{Client, Cluster, Replicas, Resolver};
}

pub use accounts::system_groups;
pub use login::hash_password;
pub use server::{check, run};
