//! Making TCP sockets.

use crate::surroundings::simulated;
use crate::{Error, ErrorKind, Result};
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;
use tautline_identity::ports::bind_patiently;
use tautline_protocol::limits::FRAME_BYTES;

/// A listening socket, and the address that it got.
pub(crate) fn listen(address: SocketAddr) -> Result<(OwnedFd, SocketAddr)> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit this.
        socket.set_tcp_nodelay(true)?;
        bind_patiently(|| socket.bind(&address.into()))?;
        socket.listen(i32::MAX)?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(address);
        io::Result::Ok((socket.into(), bound))
    };
    simulated(|around| around.listen(address))
        .unwrap_or_else(bind)
        .map_err(|cause| Error::io(format_args!("cannot listen on {address}"), cause))
}

/// Starts to connect. The socket becomes writable when [`connected`] can tell the outcome.
pub(crate) fn connect(address: SocketAddr) -> io::Result<OwnedFd> {
    if let Some(socket) = simulated(|around| around.connect(address)) {
        return socket;
    }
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

/// All zeros for a socket that is not on IP, or has been reset.
pub(crate) fn peer_address(fd: BorrowedFd<'_>) -> SocketAddr {
    SockRef::from(&fd)
        .peer_addr()
        .ok()
        .and_then(|peer| peer.as_socket())
        .unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into())
}

pub(crate) fn shut_down(fd: BorrowedFd<'_>) {
    let _ = SockRef::from(&fd).shutdown(std::net::Shutdown::Write);
}

/// Probes an idle connection at `interval`, and gives it up after three probes go unanswered.
/// With `strict`, data that goes unacknowledged for as long ends it too.
pub(crate) fn keep_alive(fd: BorrowedFd<'_>, interval: Duration, strict: bool) {
    // The kernel counts in whole seconds, up to about nine hours.
    let interval = interval.clamp(Duration::from_secs(1), Duration::from_secs(32_000));
    let (socket, retry) = (SockRef::from(&fd), interval.min(Duration::from_secs(10)));
    let _ = socket.set_tcp_keepalive(
        &socket2::TcpKeepalive::new().with_time(interval).with_interval(retry).with_retries(3),
    );
    let _ = socket.set_tcp_user_timeout(strict.then_some(interval + 3 * retry));
}

/// Has the kernel hold about two frames beyond what is in flight. Left alone it takes megabytes for each
/// slow peer, which pushes everything out of the cache and which no backlog limit would count.
pub(crate) fn limit_unsent(fd: BorrowedFd<'_>) {
    let _ = SockRef::from(&fd).set_tcp_notsent_lowat(2 * FRAME_BYTES as u32);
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
