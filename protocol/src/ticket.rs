//! Broker tickets, the packet that opens a connection to a broker, and what a broker says back.
//!
//! The control plane seals a ticket under a secret that it shares with one broker, and gives it to
//! a client with the ticket's own key. A packet shows the ticket and proves that key.

use crate::envelope::{Envelopes, SALT};
use crate::key;
use crate::message::{Code, Refusal};
use crate::record::TAG;
use ring::digest;

const MAGIC: &[u8; 4] = b"TAB1";
const FIELD_BYTES: usize = 1 + 16 + 4 + 8 + 32;
/// The length of a sealed ticket.
pub const TICKET_BYTES: usize = SALT + FIELD_BYTES + TAG;
/// The length of every connect packet.
pub const PACKET_BYTES: usize = MAGIC.len() + TICKET_BYTES + SALT + size_of::<CallId>() + TAG;
/// The length of what a broker sends to a listener: a [`Signal`] and a call id.
pub const SIGNAL_BYTES: usize = 1 + size_of::<CallId>();
/// How long a ticket from the control plane is good for.
pub const TICKET_SECONDS: u64 = 60;

/// Names a listener to a broker, which never learns its path.
pub type ListenerId = [u8; 16];
pub type CallId = [u8; 16];

/// The one thing that a ticket allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Listen = 1,
    Call = 2,
    /// Take a call. The broker itself gives this ticket to a listener, and it does not expire.
    Answer = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ticket {
    pub action: Action,
    pub listener: ListenerId,
    /// Stands for the holder's principal, for the broker's limits.
    pub identity: u32,
    /// In seconds since 1970.
    pub expires: u64,
    pub key: [u8; 32],
}

/// A packet that has proved its ticket's key.
#[derive(Debug, PartialEq)]
pub struct Packet {
    pub ticket: Ticket,
    /// Zeros, except in an answer.
    pub call: CallId,
    /// Random, and the same in a replay.
    pub nonce: u64,
}

/// The same for everyone who names this listener.
pub fn listener_id(kind: &str, name: &[u8]) -> ListenerId {
    let digest = digest::digest(&digest::SHA256, &[kind.as_bytes(), b"\0", name].concat());
    *digest.as_ref().first_chunk().expect("SHA-256 has 32 bytes")
}

/// The secret that seals one broker's tickets.
#[derive(Clone)]
pub struct TicketKey(Envelopes);

impl TicketKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(Envelopes::new(secret, "broker ticket"))
    }

    pub fn seal(&self, ticket: &Ticket) -> Vec<u8> {
        let Ticket { action, listener, identity, expires, key } = ticket;
        self.0.seal(
            &[&[*action as u8][..], listener, &identity.to_le_bytes(), &expires.to_le_bytes(), key]
                .concat(),
        )
    }

    /// A new ticket with a random key, and its sealed form.
    pub fn issue(
        &self,
        action: Action,
        listener: ListenerId,
        identity: u32,
        now_seconds: u64,
    ) -> (Vec<u8>, [u8; 32]) {
        let key = key::random();
        (
            self.seal(&Ticket {
                action,
                listener,
                identity,
                expires: now_seconds + TICKET_SECONDS,
                key,
            }),
            key,
        )
    }

    /// Checks everything about a packet but its time and whether it is a replay.
    pub fn open(&self, packet: &[u8; PACKET_BYTES]) -> Option<Packet> {
        let (sealed, proof) = packet.strip_prefix(MAGIC)?.split_at(TICKET_BYTES);
        let fields = zeroize::Zeroizing::new(self.0.open(sealed)?);
        let (&action, rest) = fields.split_first()?;
        let (&listener, rest) = rest.split_first_chunk()?;
        let (&identity, rest) = rest.split_first_chunk()?;
        let (&expires, key) = rest.split_first_chunk()?;
        let action = [Action::Listen, Action::Call, Action::Answer]
            .into_iter()
            .find(|&known| known as u8 == action)?;
        let call = proof_key(key).open(proof)?.try_into().ok()?;
        let (identity, expires, key) =
            (u32::from_le_bytes(identity), u64::from_le_bytes(expires), key.try_into().ok()?);
        Some(Packet {
            ticket: Ticket { action, listener, identity, expires, key },
            call,
            nonce: u64::from_le_bytes(*proof.first_chunk()?),
        })
    }
}

fn proof_key(key: &[u8]) -> Envelopes {
    Envelopes::new(key, "broker packet")
}

/// A fresh packet for a sealed ticket and its key.
pub fn packet(ticket: &[u8], key: &[u8], call: CallId) -> Vec<u8> {
    [MAGIC, ticket, &proof_key(key).seal(&call)].concat()
}

/// The one byte with which a broker answers a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Accepted = 0x80,
    NoSuchListener,
    BadTicket,
    Expired,
    Replayed,
    OverLimit,
    NoAnswer,
    Unavailable,
}

impl Status {
    pub fn check(byte: u8) -> Result<(), Refusal> {
        let refusals = [
            (Self::NoSuchListener, Code::NotFound, "no such listener at the broker"),
            (
                Self::BadTicket,
                Code::Other,
                "the broker does not accept the ticket; it may have restarted",
            ),
            (
                Self::Expired,
                Code::Other,
                "the ticket has expired; if it is new, the broker's clock is wrong",
            ),
            (Self::Replayed, Code::Unauthenticated, "the broker has seen this packet before"),
            (
                Self::OverLimit,
                Code::Limit,
                "this identity has as many listeners or tunnels as the broker allows",
            ),
            (Self::NoAnswer, Code::Other, "the listener did not answer the broker"),
            (Self::Unavailable, Code::Other, "the broker is overloaded or shutting down"),
        ];
        match refusals.into_iter().find(|&(status, ..)| status as u8 == byte) {
            Some((_, code, reason)) => Err(Refusal::new(code, reason)),
            None if byte == Self::Accepted as u8 => Ok(()),
            None => Err(Refusal::new(Code::Invalid, "the other end is not a Tautline broker")),
        }
    }
}

/// What a broker tells a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Call = 1,
    Replaced = 2,
    /// The broker is alive. Only a listener that has asked for these gets them.
    Heartbeat = 3,
}

/// What a listener puts in place of a call id, to ask for a heartbeat every so many seconds.
pub fn ask_for_heartbeats(seconds: u16) -> CallId {
    u128::from(seconds).to_le_bytes()
}

impl Packet {
    /// The seconds between the heartbeats that a listener asks for, or 0.
    pub fn heartbeat_seconds(&self) -> u16 {
        u16::from_le_bytes([self.call[0], self.call[1]])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_opens_only_unchanged_and_with_its_key() {
        let broker = TicketKey::new(b"secret");
        let (ticket, key) = broker.issue(Action::Call, listener_id("tunnel", b"/a"), 7, 1000);
        let good: [u8; PACKET_BYTES] = packet(&ticket, &key, [9; 16]).try_into().unwrap();
        let opened = broker.open(&good).unwrap();
        assert_eq!(
            (opened.ticket.action, opened.ticket.identity, opened.ticket.expires, opened.call),
            (Action::Call, 7, 1060, [9; 16])
        );
        assert_eq!(TicketKey::new(b"other").open(&good), None);
        assert_eq!(broker.open(&packet(&ticket, &[0; 32], [9; 16]).try_into().unwrap()), None);
        for at in 0..PACKET_BYTES {
            let mut changed = good;
            changed[at] ^= 1;
            assert_eq!(broker.open(&changed), None, "byte {at}");
        }
    }
}
