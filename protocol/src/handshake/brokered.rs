//! Handshakes that are not Tautline's own: through a broker, and none at all.

use super::{Established, Handshake, Identity, Peer};
use crate::message::Refusal;
use crate::message::hello::Mechanism;
use crate::record::{Cipher, Opener, Sealer};
use crate::ticket::Status;

/// Sends a connect packet, and the other handshake's first message right behind it.
pub struct Brokered {
    packet: Vec<u8>,
    accepted: bool,
    inner: Box<dyn Handshake>,
}

impl Brokered {
    pub fn new(packet: Vec<u8>, inner: Box<dyn Handshake>) -> Self {
        Self { packet, accepted: false, inner }
    }
}

impl Handshake for Brokered {
    fn advance(
        &mut self,
        mut input: &[u8],
        output: &mut Vec<u8>,
    ) -> Result<Option<Established>, Refusal> {
        if !self.packet.is_empty() {
            output.append(&mut self.packet);
            if self.inner.is_instant() {
                return Ok(None);
            }
        }
        if !self.accepted
            && let Some((&status, rest)) = input.split_first()
        {
            Status::check(status)?;
            (self.accepted, input) = (true, rest);
        }
        self.inner.advance(input, output)
    }
}

/// A stream that carries its bytes as they are, with no handshake and no frames.
pub struct Bare;

impl Handshake for Bare {
    fn advance(&mut self, input: &[u8], _: &mut Vec<u8>) -> Result<Option<Established>, Refusal> {
        let peer = Peer {
            cipher: Cipher::Clear,
            key: None,
            mechanism: Mechanism::Anonymous,
            identity: Identity::default(),
        };
        let mut opener = Opener::bare();
        opener.feed(input)?;
        Ok(Some(Established { sealer: Sealer::bare(), opener, peer }))
    }

    fn is_instant(&self) -> bool {
        true
    }
}
