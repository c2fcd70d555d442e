//! The control plane: it holds names, permissions and membership, and never sees a value.
//!
//! All its state is soft. This crate is internal: the stable interface is `taut control`.

mod connection;
mod gossip;
mod identity;
mod login;
pub mod permissions;
mod resolver;
mod runtime;
mod server;

/// The parts of a replica that need no runtime, for a simulation.
pub mod parts {
    pub use crate::identity::Gate;
    pub use crate::login::Logins;
    pub use crate::resolver::{Client, Cluster, Resolver};
}

pub use identity::system_groups;
pub use login::hash_password;
pub use server::{check, run};
