//! The address that a replica tells others.

use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// These are reserved for documentation, so the way to them is the default route. Nothing is sent.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
];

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
        let mut choices = facing(bound.ip(), peers.iter().map(SocketAddr::ip));
        if choices.is_empty() {
            choices = facing(bound.ip(), FAR_AWAY.into_iter());
        }
        if choices.is_empty() {
            choices = of_interfaces(bound.ip());
        }
        let kept = present.filter(|present| choices.is_empty() || choices.contains(present));
        let chosen = kept.or(choices.first().copied());
        SocketAddr::new(chosen.unwrap_or(Ipv4Addr::LOCALHOST.into()), bound.port())
    }
}

pub(super) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn is_usable_elsewhere(address: &IpAddr) -> bool {
    let needs_a_scope = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    !address.is_loopback() && !needs_a_scope
}

/// The addresses from which this host would send to each of `peers`.
fn facing(any: IpAddr, peers: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    // Connecting a UDP socket only picks a route.
    let source = |peer| {
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect((peer, 9)).ok()?;
        Some(socket.local_addr().ok()?.ip().to_canonical())
    };
    peers.filter_map(source).filter(is_usable_elsewhere).collect()
}

/// For a host without a default route.
fn of_interfaces(any: IpAddr) -> Vec<IpAddr> {
    let mut found = Vec::new();
    for interface in getifaddrs().into_iter().flatten() {
        let is_up = interface.flags.contains(InterfaceFlags::IFF_UP);
        let Some(address) = interface.address.filter(|_| is_up) else { continue };
        if let Some(address) = address.as_sockaddr_in() {
            found.push(address.ip().into());
        } else if let Some(address) = address.as_sockaddr_in6().filter(|_| any.is_ipv6()) {
            found.push(address.ip().into());
        }
    }
    found.retain(is_usable_elsewhere);
    found
}
