//! Replicas find each other, detect failures and compare their permissions with `chitchat`.

mod address;
mod sealed;
mod seeds;

pub use address::OwnAddress;

use crate::resolver::Replicas;
use address::is_loopback;
use anyhow::{Context, Result};
use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, NodeState};
use sealed::{Wire, unix_time};
use seeds::Seeds;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;
use tautline_protocol::envelope::Envelopes;
use tokio::net::UdpSocket;
use tokio::sync::watch;

const INTERVAL: Duration = Duration::from_millis(500);
/// A replica is dead after eight of its usual intervals. Longer ones than this do not count as
/// usual, so even on a lossy network that takes at most 12 s.
const LONGEST_USUAL_INTERVAL: Duration = Duration::from_millis(1500);
/// The key under which a replica gives the fingerprint of its permissions.
const PERMISSIONS: &str = "permissions";

pub struct Gossip {
    wire: Wire,
    root: String,
    own_address: OwnAddress,
    seeds: Seeds,
    replicas: Replicas,
    /// The replicas that were last alive. After a move, none of them knows where this one is.
    last_seen: Vec<SocketAddr>,
    node: Node,
}

/// This replica under one address. After a move it joins as a new node.
struct Node {
    handle: ChitchatHandle,
    live: watch::Receiver<BTreeMap<ChitchatId, NodeState>>,
}

impl Node {
    async fn start(wire: &Wire, root: &str, replicas: &Replicas) -> Result<Self> {
        let own = replicas.own;
        let config = ChitchatConfig {
            chitchat_id: ChitchatId::new(own.to_string(), unix_time().as_millis() as u64, own),
            cluster_id: root.into(),
            gossip_interval: INTERVAL,
            listen_addr: own,
            // It would look their names up only once a minute.
            seed_nodes: Vec::new(),
            failure_detector_config: FailureDetectorConfig {
                initial_interval: INTERVAL,
                max_interval: LONGEST_USUAL_INTERVAL,
                dead_node_grace_period: Duration::from_secs(3600),
                ..FailureDetectorConfig::default()
            },
            marked_for_deletion_grace_period: Duration::from_secs(3600),
            catchup_callback: None,
            extra_liveness_predicate: None,
        };
        let state = vec![(PERMISSIONS.into(), replicas.fingerprint.clone())];
        let handle = chitchat::spawn_chitchat(config, state, wire).await?;
        let live = handle.chitchat().lock().await.live_nodes_watcher();
        Ok(Self { handle, live })
    }
}

impl Gossip {
    pub async fn start(
        socket: std::net::UdpSocket,
        secret: &[u8],
        root: &str,
        own_address: OwnAddress,
        seeds: &[String],
        fingerprint: String,
    ) -> Result<Self> {
        socket.set_nonblocking(true)?;
        let envelopes = Envelopes::new(secret, &format!("gossip of {root}"));
        let wire = Wire::new(UdpSocket::from_std(socket)?, envelopes);
        let seeds = Seeds::follow(seeds);
        let own = own_address.choose(&seeds.addresses(), None);
        let replicas = Replicas { fingerprint, ..Replicas::alone(own) };
        let node = Node::start(&wire, root, &replicas).await?;
        let root = root.into();
        Ok(Self { wire, root, own_address, seeds, replicas, last_seen: Vec::new(), node })
    }

    pub fn replicas(&self) -> Replicas {
        self.replicas.clone()
    }

    pub fn set_seeds(&mut self, seeds: &[String]) {
        self.seeds = Seeds::follow(seeds);
    }

    pub async fn set_fingerprint(&mut self, fingerprint: String) {
        let chitchat = self.node.handle.chitchat();
        chitchat.lock().await.self_node_state().set(PERMISSIONS, &fingerprint);
        self.replicas.fingerprint = fingerprint;
    }

    /// Follows this host's address, and calls on the seeds that have not joined.
    pub async fn tick(&mut self) -> Result<()> {
        let mut peers = self.seeds.addresses();
        peers.extend(&self.last_seen);
        let own = self.own_address.choose(&peers, Some(self.replicas.own));
        if own != self.replicas.own {
            tracing::info!("this replica's address is now {own}");
            self.replicas.own = own;
            self.node.handle.abort();
            self.node = Node::start(&self.wire, &self.root, &self.replicas).await?;
        }
        for peer in peers {
            if peer != own && !self.replicas.others.contains_key(&peer) {
                self.node.handle.gossip(peer).context("gossip has stopped")?;
            }
        }
        Ok(())
    }

    /// Waits until [`Self::replicas`] may have changed.
    pub async fn changed(&mut self) -> Result<()> {
        self.node.live.changed().await.context("gossip has stopped")?;
        let mut others = BTreeMap::new();
        // A replica that has restarted comes after its earlier self, and so replaces it.
        for (id, state) in self.node.live.borrow().iter() {
            let fingerprint = state.get(PERMISSIONS).unwrap_or_default();
            // Anyone can gossip with an open cluster, and the list of members must stay small.
            let is_sound =
                fingerprint.len() <= 64 && fingerprint.bytes().all(|byte| byte.is_ascii_hexdigit());
            let fingerprint = if is_sound { fingerprint } else { "" };
            others.insert(id.gossip_advertise_addr, fingerprint.to_owned());
        }
        others.remove(&self.replicas.own);
        if !others.is_empty() {
            self.last_seen = others.keys().copied().collect();
        }
        if !is_loopback(self.replicas.own) {
            let is_new = |other: &&SocketAddr| !self.replicas.others.contains_key(other);
            for other in others.keys().filter(is_new).filter(|&&other| is_loopback(other)) {
                tracing::warn!("a replica advertises {other}, which other hosts cannot reach");
            }
        }
        self.replicas.others = others;
        Ok(())
    }
}
