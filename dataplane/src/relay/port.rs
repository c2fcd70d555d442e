//! A UDP socket on a core.

use super::{address, socket_address};
use crate::reactor::{Interest, Io, Owner, Token};
use crate::surroundings::simulated;
use socket2::SockRef;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use tautline_ebpf::packet::{Address, Head, MAX_DATAGRAM};

/// Datagrams read in one turn, so that a flood cannot starve the core's other work.
const SHARE: usize = 256;
const BUFFER_BYTES: usize = 4 << 20;

pub(super) struct Port {
    socket: UdpSocket,
    pub own: SocketAddr,
    /// The driver watches a duplicate.
    token: Option<Token>,
    pub is_readable: bool,
}

impl Port {
    pub fn bind(own: SocketAddr) -> io::Result<Self> {
        if let Some(bound) = simulated(|around| around.bind(own)) {
            return bound.map(|(socket, own)| Self {
                socket: socket.into(),
                own,
                token: None,
                is_readable: true,
            });
        }
        let socket = tautline_identity::ports::bind_patiently(|| UdpSocket::bind(own))?;
        socket.set_nonblocking(true)?;
        // The kernel caps these at net.core.rmem_max and wmem_max.
        SockRef::from(&socket)
            .set_recv_buffer_size(BUFFER_BYTES)
            .and_then(|()| SockRef::from(&socket).set_send_buffer_size(BUFFER_BYTES))?;
        Ok(Self { own: socket.local_addr()?, socket, token: None, is_readable: true })
    }

    /// Keeps `port` if it can reach `peer`, and else replaces it. It stays on loopback if the peer is.
    pub fn facing(port: &mut Option<Self>, peer: &Address, io: &mut dyn Io) -> io::Result<()> {
        let ip: IpAddr = match socket_address(peer).ip() {
            IpAddr::V4(ip) => {
                if ip.is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }.into()
            }
            IpAddr::V6(ip) => if ip.is_loopback() { ip } else { Ipv6Addr::UNSPECIFIED }.into(),
        };
        if port.as_ref().is_none_or(|port| port.own.ip() != ip) {
            port.replace(Self::bind((ip, 0).into())?).into_iter().for_each(|mut old| old.close(io));
        }
        Ok(())
    }

    pub fn is(&self, token: Token) -> bool {
        self.token == Some(token)
    }

    pub fn close(&mut self, io: &mut dyn Io) {
        self.token.take().into_iter().for_each(|token| io.close(token));
    }

    /// A datagram that cannot be sent is lost, like any other.
    pub fn send(&self, head: &Head, payload: &[u8], to: &Address) {
        if simulated(|around| {
            around.send(self.own, socket_address(to), [head.bytes(), payload].concat())
        })
        .is_some()
        {
            return;
        }
        let _ = SockRef::from(&self.socket).send_to_vectored(
            &[IoSlice::new(head.bytes()), IoSlice::new(payload)],
            &socket_address(to).into(),
        );
    }

    /// Gives `take` what has arrived. If that leaves it readable, the caller must come back at once.
    pub fn receive(
        &mut self,
        io: &mut dyn Io,
        owner: Owner,
        mut take: impl FnMut(&Self, Option<(Head, &[u8])>, Address),
    ) {
        if self.token.is_none() {
            self.token =
                self.socket.try_clone().and_then(|duplicate| io.add(duplicate.into(), owner)).ok();
        }
        let mut buffer = [0; MAX_DATAGRAM + 1];
        for _ in 0..if self.is_readable { SHARE } else { 0 } {
            match simulated(|around| around.receive(self.own, &mut buffer))
                .unwrap_or_else(|| self.socket.recv_from(&mut buffer))
            {
                Ok((length, source)) => take(self, Head::parse(&buffer[..length]), address(source)),
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    self.token.inspect(|&token| io.watch(token, Interest::Read));
                    self.is_readable = self.token.is_none();
                    return;
                }
                Err(_) => {}
            }
        }
    }
}
