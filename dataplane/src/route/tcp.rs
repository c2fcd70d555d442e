//! Making TCP sockets.

use crate::{Error, ErrorKind, Result};
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

/// A listening socket, and the address that it got.
pub(crate) fn listen(address: SocketAddr) -> Result<(OwnedFd, SocketAddr)> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit this.
        socket.set_tcp_nodelay(true)?;
        socket.bind(&address.into())?;
        socket.listen(i32::MAX)?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(address);
        io::Result::Ok((socket.into(), bound))
    };
    bind().map_err(|cause| Error::io(format_args!("cannot listen on {address}"), cause))
}

/// Starts to connect. The socket becomes writable when [`connected`] can tell the outcome.
pub(crate) fn connect(address: SocketAddr) -> io::Result<OwnedFd> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    match socket.connect(&address.into()) {
        Err(cause) if cause.raw_os_error() != Some(libc::EINPROGRESS) => Err(cause),
        _ => Ok(socket.into()),
    }
}

pub(crate) fn connected(fd: BorrowedFd<'_>) -> io::Result<()> {
    SockRef::from(&fd).take_error()?.map_or(Ok(()), Err)
}

pub(crate) fn peer_address(fd: BorrowedFd<'_>) -> io::Result<SocketAddr> {
    SockRef::from(&fd).peer_addr()?.as_socket().ok_or(io::ErrorKind::Unsupported.into())
}

/// Makes closing drop unsent bytes, which the kernel would keep for minutes for a frozen peer.
pub(crate) fn reset_on_close(fd: BorrowedFd<'_>) {
    let _ = SockRef::from(&fd).set_linger(Some(Duration::ZERO));
}

/// The address of this host that faces `peer`. Connecting a UDP socket picks it and sends nothing.
pub(crate) fn facing(peer: SocketAddr) -> Result<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let local = UdpSocket::bind((any, 0))
        .and_then(|socket| socket.connect(peer).and_then(|()| socket.local_addr()));
    local
        .map(|local| local.ip())
        .map_err(|cause| broken(cause).context(format_args!("no route to {peer}")))
}

/// A failure of the network or of the peer, rather than of this host.
pub(crate) fn broken(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unreachable, cause)
}
