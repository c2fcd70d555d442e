//! The live replicas, and whether they have the same permissions.

use std::collections::BTreeMap;
use std::net::SocketAddr;

#[derive(Clone, Debug, PartialEq)]
pub struct Replicas {
    /// Where others reach this one.
    pub own: SocketAddr,
    /// Of its permissions. It is empty in an open cluster.
    pub fingerprint: String,
    /// Each with its fingerprint, which is empty until it has given one. An old one never does.
    pub others: BTreeMap<SocketAddr, String>,
}

impl Replicas {
    pub fn alone(own: SocketAddr) -> Self {
        Self { own, fingerprint: String::new(), others: BTreeMap::new() }
    }

    /// The others that are known to have other permissions than this one.
    pub fn differing(&self) -> Vec<SocketAddr> {
        let differs = |theirs: &String| !theirs.is_empty() && *theirs != self.fingerprint;
        self.others.iter().filter(|(_, theirs)| differs(theirs)).map(|(&other, _)| other).collect()
    }

    pub(super) fn has_same_addresses(&self, earlier: &Self) -> bool {
        self.own == earlier.own && self.others.keys().eq(earlier.others.keys())
    }

    pub(super) fn log_changes(&self, earlier: &Self) {
        for lost in earlier.others.keys().filter(|other| !self.others.contains_key(other)) {
            tracing::warn!("the replica at {lost} no longer answers");
        }
        if !self.others.keys().eq(earlier.others.keys()) {
            tracing::info!("the other live replicas are now {:?}", self.others.keys());
        }
        let differing = self.differing();
        if differing == earlier.differing() {
            return;
        }
        if differing.is_empty() {
            tracing::info!("the live replicas have the same permissions again");
        } else {
            tracing::warn!(
                "this replica's permissions differ from those of {differing:?}, and clients get \
                 whatever any of them allows; give all the same file, and send each SIGHUP"
            );
        }
    }
}
