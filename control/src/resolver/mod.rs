//! The resolver: a state machine without sockets, shared by the cores under one read-write lock.
//!
//! Reads run on all cores at once. Every request is served in pieces, and the lock is held for one
//! piece at a time, so no client can hold the others up.

mod client;
mod cluster;
mod list;
mod mailbox;
mod nodes;
mod register;
mod resolve;
mod store;
mod tickets;
mod watch;

pub use client::Client;
pub use cluster::Cluster;

use crate::permissions::Permissions;
use parking_lot::RwLock;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;
use store::Store;

/// The paths handled for one piece.
const PIECE_PATHS: usize = 2048;
/// The keys that a walk looks at for one piece.
const PIECE_KEYS: usize = 16_384;
/// A piece ends once it has this many bytes.
const PIECE_BYTES: usize = 256 << 10;

pub struct Resolver {
    pub cluster: Cluster,
    store: RwLock<Store>,
}

impl Resolver {
    pub fn new(cluster: Cluster, permissions: Option<Permissions>, now: Instant) -> Self {
        let store = Store::new(permissions.map(Arc::new), now + cluster.first_warm_up, now);
        Self { cluster, store: RwLock::new(store) }
    }

    /// `None` if the cluster is open to all.
    pub fn permissions(&self) -> Option<Arc<Permissions>> {
        self.store.read().permissions.clone()
    }

    pub fn set_replicas(&self, others: Vec<SocketAddr>) {
        let mut store = self.store.write();
        if store.replicas != others {
            tracing::info!("the other live replicas are now {others:?}");
            store.replicas = others;
            store.clients.values().for_each(|mailbox| mailbox.post(|mail| mail.welcome = true));
            store.members_changed();
        }
    }

    pub fn reload(&self, permissions: Permissions, now: Instant) {
        let mut store = self.store.write();
        let permissions = store.permissions.insert(Arc::new(permissions)).clone();
        for slot in store.slots() {
            let access = permissions.access(&store.publisher(slot).caller).unwrap_or_default();
            store.restrict(slot, &access, now + self.cluster.grant_lifetime);
        }
        store.clients.values().for_each(|mailbox| mailbox.post(|mail| mail.reload = true));
    }

    /// Ends the leases that have run out. It must be called every [`Cluster::tick`].
    pub fn tick(&self, now: Instant) {
        self.store.write().tick(&self.cluster, now);
    }

    pub fn report(&self, page: &mut tautline_identity::metrics::Page) {
        let store = self.store.read();
        page.single("control_clients", "Clients that are connected.", store.clients.len());
        page.single("control_publishers", "Publishers that hold a lease.", store.publishers.len());
        page.single("control_names", "Names that are held.", store.names.len());
        page.single(
            "control_replicas",
            "Live replicas, this one included.",
            store.replicas.len() + 1,
        );
    }

    pub fn is_sweeping(&self) -> bool {
        self.store.read().is_sweeping()
    }

    /// Frees one piece of the names of publishers that are gone.
    pub fn sweep(&self) {
        self.store.write().sweep();
    }
}
