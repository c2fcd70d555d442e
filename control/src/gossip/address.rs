//! The address that a replica tells others.

use std::net::{Ipv4Addr, SocketAddr};
use tautline_identity::addresses;

#[derive(Clone, Copy)]
pub enum OwnAddress {
    /// The one that it listens on, or was told to advertise.
    Fixed(SocketAddr),
    /// It listens on all of the host's addresses, which can change.
    Any(SocketAddr),
}

impl OwnAddress {
    pub fn new(bound: SocketAddr, advertise: Option<SocketAddr>) -> Self {
        match advertise {
            Some(given) if !given.ip().is_unspecified() => Self::Fixed(given),
            Some(given) => Self::Any(SocketAddr::new(bound.ip(), given.port())),
            None if bound.ip().is_unspecified() => Self::Any(bound),
            None => Self::Fixed(bound),
        }
    }

    /// The address that faces `peers`. It keeps `present` while that is as good as any other, and is
    /// loopback only on a host that has had nothing else.
    pub fn choose(self, peers: &[SocketAddr], present: Option<SocketAddr>) -> SocketAddr {
        let bound = match self {
            Self::Fixed(address) => return address,
            Self::Any(bound) => bound,
        };
        let present = present.map(|present| present.ip());
        let mut choices = addresses::facing(bound.ip(), peers.iter().map(SocketAddr::ip));
        if choices.is_empty() {
            choices = addresses::outward(bound.ip());
        }
        let kept = present.filter(|present| choices.is_empty() || choices.contains(present));
        let chosen = kept.or(choices.first().copied());
        SocketAddr::new(chosen.unwrap_or(Ipv4Addr::LOCALHOST.into()), bound.port())
    }
}

pub(super) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}
