//! The addresses of this host that other hosts can use.
//!
//! `any` is the unspecified address that a socket listens on: in IPv6 it serves both families.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

/// These are reserved for documentation, so the way to them is the default route.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
];

/// Those from which it would send to each of `peers`. Nothing is sent.
pub fn facing(any: IpAddr, peers: impl IntoIterator<Item = IpAddr>) -> Vec<IpAddr> {
    // Connecting a UDP socket only picks a route.
    let source = |peer| {
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect((peer, 9)).ok()?;
        Some(socket.local_addr().ok()?.ip().to_canonical())
    };
    peers.into_iter().filter_map(source).filter(is_usable_elsewhere).collect()
}

/// Those on its default routes, or else those of its interfaces.
pub fn outward(any: IpAddr) -> Vec<IpAddr> {
    let on_default_routes = facing(any, FAR_AWAY);
    if !on_default_routes.is_empty() {
        return on_default_routes;
    }
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let up = interfaces.iter().filter(|interface| interface.is_oper_up());
    let served = up.map(|interface| interface.ip()).filter(|ip| any.is_ipv6() || ip.is_ipv4());
    served.filter(is_usable_elsewhere).collect()
}

fn is_usable_elsewhere(address: &IpAddr) -> bool {
    let needs_a_scope = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    !address.is_loopback() && !needs_a_scope
}
