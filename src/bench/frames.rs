//! Ethernet frames with a UDP datagram, built from nothing and with full checksums.

use std::net::{IpAddr, SocketAddr};

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u64 = bytes
        .chunks(2)
        .map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0)))
        .sum();
    // Ones' complement addition is addition modulo 65,535, with all ones for zero.
    (!(((sum + 0xfffe) % 0xffff + 1) as u16)).to_be_bytes()
}

fn octets(address: SocketAddr) -> Vec<u8> {
    match address.ip() {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

/// `ethernet` is the destination's hardware address, then the source's.
pub fn udp(ethernet: [u8; 12], from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let (length, addresses) = (8 + payload.len() as u16, [octets(from), octets(to)].concat());
    let mut udp = [
        &from.port().to_be_bytes()[..],
        &to.port().to_be_bytes(),
        &length.to_be_bytes(),
        &[0; 2],
        payload,
    ]
    .concat();
    let sum = checksum(&[&addresses[..], &[0, 17], &length.to_be_bytes(), &udp].concat());
    udp[6..8].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
    if from.is_ipv6() {
        return [
            &ethernet[..],
            &[0x86, 0xdd, 0x60, 0, 0, 0],
            &length.to_be_bytes(),
            &[17, 64],
            &addresses,
            &udp,
        ]
        .concat();
    }
    let mut ip =
        [&[0x45, 0][..], &(20 + length).to_be_bytes(), &[0, 0, 0x40, 0, 64, 17, 0, 0], &addresses]
            .concat();
    let sum = checksum(&ip);
    ip[10..12].copy_from_slice(&sum);
    [&ethernet[..], &[8, 0], &ip, &udp].concat()
}
