//! The head of a relay packet. `docs/relay.md` draws it.

use crate::siphash::{Key, SipHash};
use bytemuck::{Pod, Zeroable};

const _: () = assert!(cfg!(target_endian = "little"), "words are read from the wire as they lie");

/// The head of every packet. With 1,200 bytes of QUIC it just fits IPv6's smallest MTU.
pub const HEAD_BYTES: usize = 32;
/// The head of a probe, which has the `next` field too.
pub const PROBE_BYTES: usize = 64;
pub const MAX_DATAGRAM: usize = HEAD_BYTES + 1200;
/// The relays that a request may cross.
pub const MAX_HOPS: u8 = 32;
const VERSION: u64 = 0x71;

/// The kinds of packet. The low bit marks a response.
pub mod kind {
    pub const REQUEST: u8 = 0;
    pub const RESPONSE: u8 = 1;
    /// The heartbeat between a requester and a receiver, which also finds their route.
    pub const PROBE: u8 = 2;
    pub const PROBE_RESPONSE: u8 = 3;
    /// From a node to its sponsor. This and the following are never forwarded.
    pub const HEARTBEAT: u8 = 4;
    pub const HEARTBEAT_RESPONSE: u8 = 5;
    /// Proves an address by giving a challenge back.
    pub const HELLO: u8 = 6;
    pub const CHALLENGE: u8 = 7;
}

/// An IPv6 or IPv4-mapped address as its bytes lie, and a port.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Address {
    pub ip: [u64; 2],
    pub port: u64,
}

impl PartialEq for Address {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        (self.ip[0] ^ other.ip[0]) | (self.ip[1] ^ other.ip[1]) | (self.port ^ other.port) == 0
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    pub requester: u64,
    /// In a challenge and a hello, the cookie.
    pub receiver: u64,
    /// From the low end: a 32-bit counter, then a byte each for kind, lane, hops and version.
    pub fields: u64,
    pub tag: u64,
    /// Only in probes. In a request, a digest of the lineage and whether the lane is in use. In a
    /// response, the next hop's id, IP address and port, and above the port a session id.
    pub next: [u64; 4],
}

impl Head {
    /// `lane` is how many relays lie between the requester and the receiver.
    pub fn new(kind: u8, requester: u64, receiver: u64, lane: u8, counter: u32) -> Self {
        let fields =
            u64::from(counter) | u64::from(kind) << 32 | u64::from(lane) << 40 | VERSION << 56;
        Self { requester, receiver, fields, tag: 0, next: [0; 4] }
    }

    /// The head of a datagram, and the payload after it.
    pub fn parse(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let mut head = Self::default();
        bytemuck::bytes_of_mut(&mut head)[..HEAD_BYTES]
            .copy_from_slice(datagram.get(..HEAD_BYTES)?);
        let (whole, payload) = datagram.split_at_checked(head.length())?;
        bytemuck::bytes_of_mut(&mut head)[..whole.len()].copy_from_slice(whole);
        (head.is_known() && datagram.len() <= MAX_DATAGRAM).then_some((head, payload))
    }

    pub fn bytes(&self) -> &[u8] {
        &bytemuck::bytes_of(self)[..self.length()]
    }

    #[inline(always)]
    pub fn is_known(&self) -> bool {
        self.fields >> 56 == VERSION && self.kind() <= kind::CHALLENGE
    }

    pub fn counter(&self) -> u32 {
        self.fields as u32
    }

    #[inline(always)]
    pub fn kind(&self) -> u8 {
        (self.fields >> 32) as u8
    }

    #[inline(always)]
    pub fn lane(&self) -> u8 {
        (self.fields >> 40) as u8
    }

    /// The relays that it has crossed.
    #[inline(always)]
    pub fn hops(&self) -> u8 {
        (self.fields >> 48) as u8
    }

    #[inline(always)]
    pub fn count_hop(&mut self) {
        self.fields += 1 << 48;
    }

    #[inline(always)]
    pub fn is_response(&self) -> bool {
        self.kind() & 1 == 1
    }

    #[inline(always)]
    pub fn is_probe(&self) -> bool {
        self.kind() | 1 == kind::PROBE_RESPONSE
    }

    #[inline(always)]
    pub fn length(&self) -> usize {
        if self.is_probe() { PROBE_BYTES } else { HEAD_BYTES }
    }

    #[inline(always)]
    pub fn set_next(&mut self, id: u64, address: &Address) {
        self.next = [id, address.ip[0], address.ip[1], self.next[3] >> 16 << 16 | address.port];
    }

    pub fn next_hop(&self) -> (u64, Address) {
        (self.next[0], Address { ip: [self.next[1], self.next[2]], port: self.next[3] & 0xffff })
    }

    pub fn session(&self) -> u64 {
        self.next[3] >> 16
    }

    /// The tag for the hop with this key. The payload needs none, since it is sealed end to end.
    #[inline(always)]
    pub fn tag_for(&self, key: &Key) -> u64 {
        if self.is_probe() {
            return self.probe_tag(key);
        }
        SipHash::new(*key).word(self.requester).word(self.receiver).finish(self.fields, 2)
    }

    #[inline(never)]
    fn probe_tag(&self, key: &Key) -> u64 {
        let (start, [a, b, c, d]) =
            (SipHash::new(*key).word(self.requester).word(self.receiver), self.next);
        start.word(a).word(b).word(c).word(d).finish(self.fields, 6)
    }

    #[must_use]
    pub fn tagged(self, key: &Key) -> Self {
        Self { tag: self.tag_for(key), ..self }
    }
}
