//! What a replica knows of its own cluster and the ones next to it.

use super::quotas::Quotas;
use anyhow::{Result, ensure};
use std::net::SocketAddr;
use std::time::Duration;
use tautline_identity::settings::{self, Neighbour, Settings};
use tautline_protocol::key::{self, PublicKey};
use tautline_protocol::message::control::Referral;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::is_within;
use tautline_protocol::pattern::{reaches_into, stem};
use tautline_protocol::rights::{Access, Rights};

pub struct Cluster {
    pub root: String,
    pub lease: Duration,
    pub(super) grant_lifetime: Duration,
    /// How long publishers need to refill this replica.
    pub(super) warm_up: Duration,
    pub(super) first_warm_up: Duration,
    pub(super) instance: u64,
    /// Its address until gossip says otherwise.
    pub(super) first_address: SocketAddr,
    pub(super) key: PublicKey,
    pub(super) children: Vec<Referral>,
    pub(super) quotas: Quotas,
    pub(super) is_secure: bool,
    pub(super) max_clients: usize,
    pub(super) max_watches: usize,
    parent: Option<Referral>,
}

impl Cluster {
    pub fn new(
        settings: &Settings,
        address: SocketAddr,
        key: PublicKey,
        is_new: bool,
    ) -> Result<Self> {
        let server = &settings.server;
        let root = server.root.as_ref().map_or("/", |root| root.0.as_str()).to_owned();
        let referral = |neighbour: &Neighbour| {
            let at = &neighbour.root.0;
            ensure!(!neighbour.addresses.0.is_empty(), "the cluster of {at} has no addresses");
            neighbour
                .addresses
                .0
                .iter()
                .try_for_each(|address| settings::check_address(address))?;
            ensure!(
                server.permissions.is_none() || neighbour.key.is_some(),
                "the cluster of {at} needs its `key`, so that clients can recognise it"
            );
            Ok(Referral {
                root: at.to_string(),
                addresses: neighbour.addresses.0.clone(),
                key: neighbour.key.map(|key| key.0.as_bytes().to_vec()).unwrap_or_default(),
                service_principal: neighbour.service_principal.clone().unwrap_or_default(),
            })
        };
        let parent = server.parent.as_ref().map(referral).transpose()?;
        let children = server.children.iter().map(referral).collect::<Result<Vec<_>>>()?;
        if let Some(Referral { root: above, .. }) = &parent {
            ensure!(
                *above != root && is_within(&root, above),
                "the parent's root, {above}, must lie above server.root, {root}"
            );
        }
        for (at, Referral { root: below, .. }) in children.iter().enumerate() {
            ensure!(
                *below != root && is_within(below, &root),
                "a child's root, {below}, must lie below server.root, {root}"
            );
            let overlaps =
                |other: &Referral| is_within(below, &other.root) || is_within(&other.root, below);
            ensure!(
                !children[..at].iter().any(overlaps),
                "the child at {below} overlaps another child"
            );
        }
        let lease = server.lease.0;
        let grant_lifetime = server.grant_lifetime.0;
        ensure!(
            lease.min(grant_lifetime) >= Duration::from_secs(1),
            "server.lease and server.grant_lifetime must be at least 1s"
        );
        let warm_up = server.warm_up.map_or(lease / 2 + Duration::from_secs(1), |given| given.0);
        let first_warm_up =
            if is_new && server.warm_up.is_none() { Duration::ZERO } else { warm_up };
        Ok(Self {
            root,
            lease,
            grant_lifetime,
            warm_up,
            first_warm_up,
            instance: u64::from_le_bytes(key::random()),
            first_address: address,
            key,
            children,
            quotas: Quotas::new(settings),
            is_secure: server.permissions.is_some(),
            max_clients: server.max_clients,
            max_watches: server.max_watches,
            parent,
        })
    }

    /// The interval of housekeeping.
    pub fn tick(&self) -> Duration {
        (self.lease / 10).min(Duration::from_millis(500))
    }

    /// Whether this cluster itself holds `path`.
    pub(super) fn holds(&self, path: &str) -> bool {
        is_within(path, &self.root)
            && !self.children.iter().any(|child| is_within(path, &child.root))
    }

    /// The other clusters that hold matches of `pattern`. A child is named only to a caller with
    /// some right at or below it, since its root is a path like any other.
    pub(super) fn referrals<'a>(
        &'a self,
        pattern: &'a str,
        access: &'a Access,
    ) -> impl Iterator<Item = &'a Referral> {
        let above = self.parent.iter().filter(move |_| !is_within(stem(pattern), &self.root));
        above.chain(self.children.iter().filter(move |child| {
            reaches_into(pattern, &child.root) && access.allows_within(&child.root, Rights::ALL)
        }))
    }

    /// Why a path that is neither held nor referred cannot be used.
    pub(super) fn not_here(&self, path: &str, denied: &str) -> Refusal {
        if is_within(path, &self.root) {
            return Refusal::new(Code::Denied, denied);
        }
        let reason = format!("it lies outside {}, and that cluster has no parent", self.root);
        Refusal::new(Code::NotFound, reason)
    }
}
