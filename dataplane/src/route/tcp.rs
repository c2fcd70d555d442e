//! Making TCP sockets.

use crate::surroundings::simulated;
use crate::{Error, ErrorKind, Result};
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;
use tautline_identity::ports::bind_patiently;
use tautline_identity::settings;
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

pub(crate) fn local_address(fd: BorrowedFd<'_>) -> Option<SocketAddr> {
    SockRef::from(&fd).local_addr().ok()?.as_socket()
}

/// How TCP finds out that the peer of an idle connection has gone.
#[derive(Clone, Copy)]
pub(crate) struct Keepalive {
    /// The silence after which it starts to probe.
    pub idle: Duration,
    /// How long it then goes on.
    pub grace: Duration,
}

impl Keepalive {
    const PROBES: u32 = 4;

    pub fn for_listener(settings: &settings::Broker) -> Self {
        let idle = settings.keepalive.0.max(Duration::from_secs(1));
        Self { idle, grace: settings.silence.0.min(Self::PROBES * idle) }
    }

    pub fn for_tunnel(settings: &settings::Broker) -> Self {
        let silence = settings.silence.0.max(Duration::from_secs(1));
        let idle = settings.keepalive.0.min(silence / 3);
        Self { idle, grace: silence - idle }
    }

    /// [`Keepalive::idle`], as a listener asks its broker for heartbeats.
    pub fn idle_seconds(self) -> u16 {
        self.idle.as_secs().try_into().unwrap_or(u16::MAX)
    }

    /// The silence after which the peer is dead.
    pub fn limit(self) -> Duration {
        self.idle + self.grace
    }

    pub fn apply(self, fd: BorrowedFd<'_>) {
        // The kernel counts in whole seconds, up to about nine hours.
        let allowed =
            |time: Duration| time.clamp(Duration::from_secs(1), Duration::from_secs(32_000));
        let probes = socket2::TcpKeepalive::new()
            .with_time(allowed(self.idle))
            .with_interval(allowed(self.grace / Self::PROBES))
            .with_retries(Self::PROBES);
        let _ = SockRef::from(&fd).set_tcp_keepalive(&probes);
    }
}

/// Ends a connection whose peer takes nothing for `timeout`, even if it is alive.
pub(crate) fn set_send_timeout(fd: BorrowedFd<'_>, timeout: Duration) {
    let _ = SockRef::from(&fd).set_tcp_user_timeout(Some(timeout));
}

/// What the kernel knows of a peer's silence.
pub(super) struct Silence {
    pub length: Duration,
    /// Several segments or probes in a row have gone unanswered.
    pub is_overdue: bool,
}

/// `None` for a socket that is not TCP.
#[allow(unsafe_code)]
pub(super) fn silence(fd: BorrowedFd<'_>) -> Option<Silence> {
    const TRIES: u8 = 3;
    // SAFETY: it is made of integers.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    let place = (&raw mut info).cast();
    // SAFETY: the kernel writes at most `length` bytes there.
    let status = unsafe {
        libc::getsockopt(fd.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &raw mut length)
    };
    let millis = info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv);
    let is_overdue = info.tcpi_retransmits.max(info.tcpi_probes) >= TRIES;
    (status == 0).then(|| Silence { length: Duration::from_millis(millis.into()), is_overdue })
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
