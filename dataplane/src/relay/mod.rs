//! The relay route: UDP through a tree of relays, on a way that tightens until it is direct.
//!
//! A subscriber is a *requester* and a publisher a *receiver*. Each runs QUIC inside the relay's
//! packets, and hands the resulting stream to its carrier through a socket pair, so a session does
//! not know that it is on this route.

mod doorkeeper;
#[cfg(feature = "servers")]
mod interface;
mod lanes;
mod port;
pub(crate) mod receiver;
pub(crate) mod requester;
#[cfg(feature = "servers")]
pub(crate) mod server;
mod sponsorship;
mod stream;
pub(crate) mod tables;
mod tls;
#[cfg(feature = "servers")]
pub(crate) mod xdp;

use crate::Result;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use tautline_ebpf::packet::{Address, Head, kind};
use tautline_ebpf::siphash::Key;
use tautline_protocol::Malformed;
use tautline_protocol::message::control;

/// In the form that the rule compares.
pub fn address(socket: SocketAddr) -> Address {
    let ip = match socket.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    Address { ip: bytemuck::cast(ip.octets()), port: socket.port().into() }
}

fn socket_address(address: &Address) -> SocketAddr {
    (Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(address.ip)).to_canonical(), address.port as u16)
        .into()
}

/// Milliseconds on the clock that XDP reads too.
#[allow(unsafe_code)]
pub fn clock_ms() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes only to `now`. It goes through libc, as `Instant` does, so that one clock can stand in for both.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut now) };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// Whether counter `a` came after `b`, given that both wrap.
fn is_newer(a: u32, b: u32) -> bool {
    a.wrapping_sub(b) as i32 > 0
}

/// A node that this one sends to, with the key that the control plane gave for it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Hop {
    id: u64,
    key: Key,
    address: Option<Address>,
}

impl Hop {
    pub fn all(hops: &[control::Hop]) -> Result<Vec<Self>> {
        let read = |hop: &control::Hop| {
            let key = <[u8; 16]>::try_from(&hop.key[..]).ok()?;
            Some(Self {
                id: hop.id,
                key: bytemuck::cast(key),
                address: hop.address.parse().ok().map(address),
            })
        };
        let usable =
            |hops: &Vec<Self>| (1..=tautline_ebpf::packet::MAX_HOPS.into()).contains(&hops.len());
        Ok(hops
            .iter()
            .map(read)
            .collect::<Option<_>>()
            .filter(usable)
            .ok_or(Malformed("the control plane's hops cannot be used"))?)
    }

    fn sent(&self, head: &Head, source: &Address) -> bool {
        self.address.as_ref() == Some(source) && head.tag == head.tag_for(&self.key)
    }

    /// The answer to a challenge.
    fn hello(&self, challenge: &Head) -> Head {
        Head::new(kind::HELLO, challenge.requester, challenge.receiver, 0, challenge.counter())
            .tagged(&self.key)
    }
}

/// What a probe's tag covers of the lineage in its payload.
fn digest(lineage: &[u8]) -> [u64; 2] {
    bytemuck::cast(tautline_protocol::ticket::listener_id("lineage", lineage))
}
