//! Replicas find each other and detect failures with `chitchat`, in datagrams sealed under their shared key.

use crate::connection::Service;
use anyhow::{Context, Result};
use chitchat::transport::{Socket, Transport};
use chitchat::{
    ChitchatConfig, ChitchatHandle, ChitchatId, ChitchatMessage, Deserializable,
    FailureDetectorConfig, NodeState, Serializable,
};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_identity::settings;
use tautline_protocol::envelope::Envelopes;
use tokio::net::UdpSocket;
use tokio::sync::watch;

const INTERVAL: Duration = Duration::from_millis(500);
/// A datagram whose time is further off than this is a replay, or comes from a host with a wrong clock.
const FRESH_SECONDS: u64 = 300;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

pub struct Gossip {
    own: SocketAddr,
    live: watch::Receiver<BTreeMap<ChitchatId, NodeState>>,
    _running: ChitchatHandle,
}

impl Gossip {
    pub async fn start(
        socket: std::net::UdpSocket,
        own: SocketAddr,
        seeds: &[String],
        service: &Service,
    ) -> Result<Self> {
        seeds.iter().try_for_each(|seed| settings::check_address(seed))?;
        socket.set_nonblocking(true)?;
        let secret = service.gate.shared_secret("gossip");
        let root = &service.resolver.cluster.root;
        let envelopes = Envelopes::new(&*secret, &format!("gossip of {root}"));
        let sealed =
            Sealed { socket: UdpSocket::from_std(socket)?, own, envelopes, complained_at: None };
        let config = ChitchatConfig {
            chitchat_id: ChitchatId::new(own.to_string(), unix_time().as_millis() as u64, own),
            cluster_id: root.clone(),
            gossip_interval: INTERVAL,
            listen_addr: own,
            seed_nodes: seeds.to_vec(),
            failure_detector_config: FailureDetectorConfig {
                initial_interval: INTERVAL,
                dead_node_grace_period: Duration::from_secs(3600),
                ..FailureDetectorConfig::default()
            },
            marked_for_deletion_grace_period: Duration::from_secs(3600),
            catchup_callback: None,
            extra_liveness_predicate: None,
        };
        let running =
            chitchat::spawn_chitchat(config, Vec::new(), &Bound(Mutex::new(Some(sealed)))).await?;
        let live = running.chitchat().lock().await.live_nodes_watcher();
        Ok(Self { own, live, _running: running })
    }

    /// Waits for a change, and gives the other live replicas.
    pub async fn changed(&mut self) -> Result<Vec<SocketAddr>> {
        self.live.changed().await.context("gossip has stopped")?;
        let mut others: Vec<_> = self
            .live
            .borrow()
            .keys()
            .map(|id| id.gossip_advertise_addr)
            .filter(|&other| other != self.own)
            .collect();
        others.sort();
        others.dedup();
        Ok(others)
    }
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// Hands over the socket that is already bound.
struct Bound(Mutex<Option<Sealed>>);

#[async_trait::async_trait]
impl Transport for Bound {
    async fn open(&self, _: SocketAddr) -> Result<Box<dyn Socket>> {
        Ok(Box::new(self.0.lock().take().context("the gossip socket is taken")?))
    }
}

/// Each datagram holds its time and its sender. Answers go to that sender and never to the source
/// address, so a replayed one cannot aim them at anyone else.
struct Sealed {
    socket: UdpSocket,
    own: SocketAddr,
    envelopes: Envelopes,
    complained_at: Option<Instant>,
}

impl Sealed {
    fn open(&self, datagram: &[u8]) -> Result<(SocketAddr, ChitchatMessage)> {
        let plaintext = self
            .envelopes
            .open(datagram)
            .context("it is not from a replica with this key and root")?;
        let mut rest = &plaintext[..];
        let off = u64::deserialize(&mut rest)?.abs_diff(unix_time().as_secs());
        anyhow::ensure!(off <= FRESH_SECONDS, "its time is {off} s from this host's");
        Ok((SocketAddr::deserialize(&mut rest)?, Deserializable::deserialize(&mut rest)?))
    }
}

#[async_trait::async_trait]
impl Socket for Sealed {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> Result<()> {
        let mut plaintext = unix_time().as_secs().serialize_to_vec();
        self.own.serialize(&mut plaintext);
        message.serialize(&mut plaintext);
        self.socket.send_to(&self.envelopes.seal(&plaintext), to).await?;
        Ok(())
    }

    async fn recv(&mut self) -> Result<(SocketAddr, ChitchatMessage)> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let (length, source) = self.socket.recv_from(&mut buffer).await?;
            match self.open(&buffer[..length]) {
                Ok(opened) => return Ok(opened),
                Err(cause)
                    if self.complained_at.is_none_or(|at| at.elapsed() > COMPLAINT_INTERVAL) =>
                {
                    tracing::warn!("ignored gossip from {source}: {cause}");
                    self.complained_at = Some(Instant::now());
                }
                Err(_) => {}
            }
        }
    }
}
