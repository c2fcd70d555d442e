//! Gossip's datagrams, sealed under the key that the replicas share.

use super::address::is_loopback;
use anyhow::{Context, Result, ensure};
use chitchat::transport::{Socket, Transport};
use chitchat::{ChitchatMessage, Deserializable, Serializable};
use std::net::{SocketAddr, UdpSocket as BlockingSocket};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_protocol::envelope::Envelopes;
use tokio::net::UdpSocket;

/// A datagram whose time is further off than this is a replay, or comes from a host with a wrong clock.
const FRESH_SECONDS: u64 = 300;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

pub(super) fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// The socket, which is bound once and outlasts a change of address.
#[derive(Clone)]
pub(super) struct Wire {
    socket: Arc<UdpSocket>,
    envelopes: Envelopes,
}

impl Wire {
    pub fn new(socket: UdpSocket, envelopes: Envelopes) -> Self {
        Self { socket: Arc::new(socket), envelopes }
    }
}

#[async_trait::async_trait]
impl Transport for Wire {
    async fn open(&self, own: SocketAddr) -> Result<Box<dyn Socket>> {
        Ok(Box::new(Sealed { wire: self.clone(), own, complained_at: None }))
    }
}

/// Each datagram holds its time and its sender. Answers go to that sender and never to the source
/// address, so a replayed one cannot aim them at anyone else.
struct Sealed {
    wire: Wire,
    own: SocketAddr,
    complained_at: Option<Instant>,
}

impl Sealed {
    fn open(&self, datagram: &[u8]) -> Result<(SocketAddr, ChitchatMessage)> {
        let plaintext = self.wire.envelopes.open(datagram);
        let plaintext = plaintext.context("it is not from a replica with this key and root")?;
        let mut rest = &plaintext[..];
        let off = u64::deserialize(&mut rest)?.abs_diff(unix_time().as_secs());
        ensure!(off <= FRESH_SECONDS, "its time is {off} s from this host's");
        let sender = SocketAddr::deserialize(&mut rest)?;
        Ok((sender, Deserializable::deserialize(&mut rest)?))
    }

    fn complain(&mut self, complaint: String) {
        if self.complained_at.is_none_or(|at| at.elapsed() > COMPLAINT_INTERVAL) {
            tracing::warn!("{complaint}");
            self.complained_at = Some(Instant::now());
        }
    }
}

#[async_trait::async_trait]
impl Socket for Sealed {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> Result<()> {
        // Only this host's own addresses can be bound.
        if is_loopback(self.own) && BlockingSocket::bind((to.ip(), 0)).is_err() {
            self.complain(format!(
                "cannot gossip with {to}, which could not answer to {}; see --listen and --advertise",
                self.own
            ));
            return Ok(());
        }
        let mut plaintext = unix_time().as_secs().serialize_to_vec();
        self.own.serialize(&mut plaintext);
        message.serialize(&mut plaintext);
        self.wire.socket.send_to(&self.wire.envelopes.seal(&plaintext), to).await?;
        Ok(())
    }

    async fn recv(&mut self) -> Result<(SocketAddr, ChitchatMessage)> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let (length, source) = self.wire.socket.recv_from(&mut buffer).await?;
            match self.open(&buffer[..length]) {
                Ok(opened) => return Ok(opened),
                Err(cause) => self.complain(format!("ignored gossip from {source}: {cause}")),
            }
        }
    }
}
