//! The resolver: a state machine without sockets, shared by the cores under one read-write lock.
//!
//! Reads run on all cores at once. Every request is served in pieces, and the lock is held for one
//! piece at a time, so no client can hold the others up.

mod client;
mod cluster;
mod list;
mod mailbox;
mod members;
mod nodes;
mod owners;
mod quotas;
mod register;
mod replicas;
mod resolve;
mod store;
mod tickets;
mod watch;

pub use client::Client;
pub use cluster::Cluster;
pub(crate) use quotas::past_limit_for_now;
pub use replicas::Replicas;

use crate::permissions::{Caller, Permissions};
use parking_lot::RwLock;
use quotas::Quotas;
use std::sync::Arc;
use std::time::Instant;
use store::Store;
use tautline_identity::metrics::Page;
use tautline_identity::quota::{Hold, Quota};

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
        let store = Store::new(&cluster, permissions.map(Arc::new), now);
        Self { cluster, store: RwLock::new(store) }
    }

    /// `None` if the cluster is open to all.
    pub fn permissions(&self) -> Option<Arc<Permissions>> {
        self.store.read().permissions.clone()
    }

    /// An empty hold on one of the quotas. An open cluster has no principals, and so no shares.
    fn hold(&self, quota: impl FnOnce(&Quotas) -> &Quota, caller: &Caller) -> Hold {
        quota(&self.cluster.quotas).hold(self.cluster.is_secure.then_some(&caller.principal))
    }

    /// Counts the bytes of one of a client's buffers.
    pub fn buffer_for(&self, caller: &Caller) -> Hold {
        self.hold(|quotas| &quotas.buffered_bytes, caller)
    }

    pub fn set_replicas(&self, replicas: Replicas) {
        if self.store.read().replicas == replicas {
            return;
        }
        let mut store = self.store.write();
        let earlier = std::mem::replace(&mut store.replicas, replicas);
        store.replicas.log_changes(&earlier);
        if !store.replicas.has_same_addresses(&earlier) {
            for mailbox in store.clients.values() {
                mailbox.post(|mail| mail.welcome = true);
            }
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

    pub fn report(&self, page: &mut Page) {
        let store = self.store.read();
        let quotas = &self.cluster.quotas;
        let names = store.names.iter().map(|names| names.len()).sum();
        let replicas = &store.replicas;
        for (name, help, value) in [
            ("control_clients", "Clients that are connected.", store.clients.len()),
            ("control_publishers", "Publishers that hold a lease.", store.count_publishers()),
            ("control_names", "Names that are held.", names),
            ("control_watches", "Watches, as max_watches counts them.", quotas.watches.used()),
            (
                "control_buffered_bytes",
                "Bytes that count against max_buffered_bytes.",
                quotas.buffered_bytes.used(),
            ),
            ("control_replicas", "Live replicas, this one included.", replicas.others.len() + 1),
            (
                "control_replicas_with_other_permissions",
                "Live replicas whose permissions differ from this one's.",
                replicas.differing().len(),
            ),
        ] {
            page.single(name, help, value);
        }
        if store.clients.len() >= self.cluster.max_clients {
            page.fault("the control plane holds its limit of clients");
        }
        if store.is_stalled(&self.cluster, Instant::now()) {
            page.fault("the control plane is stalled");
        }
    }

    pub fn is_sweeping(&self) -> bool {
        self.store.read().is_sweeping()
    }

    /// Frees one piece of the names of publishers that are gone.
    pub fn sweep(&self) {
        self.store.write().sweep();
    }
}
