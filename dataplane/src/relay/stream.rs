//! One reliable stream over datagrams, by `quinn-proto`, joined to one end of a socket pair.

use super::tls::CONFIGS;
use crate::reactor::{Interest, Io, Token};
use bytes::{Buf, Bytes};
use quinn_proto::{
    Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, ReadError, StreamId, WriteError,
};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

/// The peer's address as QUIC sees it. Routes change beneath it, so it never does.
const PEER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));
const PIECE_BYTES: usize = 64 << 10;
/// Nothing repeats the last packet of a stream that is being dropped.
const CLOSE_COPIES: usize = 3;
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) fn socket_pair() -> std::io::Result<(OwnedFd, OwnedFd)> {
    Ok(net::socketpair(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        None,
    )?)
}

pub(super) struct Stream {
    endpoint: Endpoint,
    handle: ConnectionHandle,
    connection: Connection,
    id: Option<StreamId>,
    /// Read from the socket, and not yet taken by QUIC.
    outbound: Bytes,
    /// Read from QUIC, and not yet taken by the socket.
    inbound: Bytes,
    /// Whether the socket may be read, and written.
    pub ready: [bool; 2],
    /// The carrier has closed its end.
    pub socket_ended: bool,
    /// The peer has ended the stream or the connection, and all that it sent has been passed on.
    pub peer_ended: bool,
}

impl Stream {
    fn new(endpoint: Endpoint, (handle, connection): (ConnectionHandle, Connection)) -> Self {
        Self {
            endpoint,
            handle,
            connection,
            id: None,
            outbound: Bytes::new(),
            inbound: Bytes::new(),
            ready: [true; 2],
            socket_ended: false,
            peer_ended: false,
        }
    }

    pub fn connect(now: Instant) -> Option<Self> {
        let mut endpoint = Endpoint::new(CONFIGS.endpoint.clone(), None, false, None);
        endpoint
            .connect(now, CONFIGS.client.clone(), PEER, "tautline")
            .ok()
            .map(|opened| Self::new(endpoint, opened))
    }

    /// `None` unless the datagram opens a connection.
    pub fn accept(datagram: &[u8], now: Instant) -> Option<Self> {
        let mut endpoint =
            Endpoint::new(CONFIGS.endpoint.clone(), Some(CONFIGS.server.clone()), false, None);
        let mut unused = Vec::new();
        let DatagramEvent::NewConnection(incoming) =
            endpoint.handle(now, PEER, None, None, datagram.into(), &mut unused)?
        else {
            return None;
        };
        let opened = endpoint.accept(incoming, now, &mut unused, None).ok()?;
        endpoint.set_server_config(None);
        Some(Self::new(endpoint, opened))
    }

    pub fn received(&mut self, datagram: &[u8], now: Instant) {
        if let Some(DatagramEvent::ConnectionEvent(_, event)) =
            self.endpoint.handle(now, PEER, None, None, datagram.into(), &mut Vec::new())
        {
            self.connection.handle_event(event);
        }
    }

    /// Draws an acknowledgement over a new route, so that what the old one lost is sent again soon.
    pub fn rerouted(&mut self) {
        self.connection.ping();
    }

    /// A probe has shown that the route works. QUIC's wait between retransmissions doubles all
    /// through an outage, so a long one is cut short.
    pub fn route_works(&mut self, now: Instant) {
        let timer = self.connection.poll_timeout();
        if let Some(at) =
            timer.filter(|&at| at > now + LONGEST_WAIT && !self.connection.is_closed())
        {
            // QUIC keeps no record of this time: its next timer counts from the next send.
            self.connection.handle_timeout(at);
        }
    }

    /// Moves all that can move, and gives when to call it again.
    pub fn drive(
        &mut self,
        io: &mut dyn Io,
        socket: Token,
        send: &mut dyn FnMut(&[u8]),
        now: Instant,
    ) -> Option<Instant> {
        if self.connection.poll_timeout().is_some_and(|at| at <= now) {
            self.connection.handle_timeout(now);
        }
        while let Some(event) = self.connection.poll_endpoint_events() {
            if let Some(event) = self.endpoint.handle_event(self.handle, event) {
                self.connection.handle_event(event);
            }
        }
        while self.connection.poll().is_some() {}
        if self.id.is_none() {
            let is_client = self.connection.side().is_client();
            let mut streams = self.connection.streams();
            self.id = if is_client { streams.open(Dir::Bi) } else { streams.accept(Dir::Bi) };
        }
        match self.id {
            Some(id) => {
                self.move_inward(id, io.fd(socket));
                self.move_outward(id, io.fd(socket));
            }
            None => self.peer_ended = self.connection.is_closed(),
        }
        [Interest::Read, Interest::Write]
            .into_iter()
            .filter(|&interest| !self.ready[interest as usize])
            .for_each(|interest| io.watch(socket, interest));
        self.transmit(send, now);
        self.connection.poll_timeout()
    }

    fn transmit(&mut self, send: &mut dyn FnMut(&[u8]), now: Instant) {
        let mut datagram = Vec::new();
        while self.connection.poll_transmit(now, 1, &mut datagram).is_some() {
            send(&datagram);
            datagram.clear();
        }
    }

    fn move_inward(&mut self, id: StreamId, socket: BorrowedFd<'_>) {
        while self.ready[Interest::Write as usize] {
            if self.inbound.is_empty() && !self.gather(id) {
                return;
            }
            match net::send(socket, &self.inbound, SendFlags::NOSIGNAL) {
                Ok(sent) => self.inbound.advance(sent),
                Err(Errno::AGAIN) => self.ready[Interest::Write as usize] = false,
                Err(Errno::INTR) => {}
                // The carrier has gone, which reading will show.
                Err(_) => self.inbound.clear(),
            }
        }
    }

    /// Collects what QUIC has in order, and says whether there was any.
    fn gather(&mut self, id: StreamId) -> bool {
        let mut bytes = Vec::new();
        let mut ended = self.connection.is_closed();
        if let Ok(mut chunks) = self.connection.recv_stream(id).read(true) {
            while bytes.len() < PIECE_BYTES {
                match chunks.next(PIECE_BYTES) {
                    Ok(Some(chunk)) => bytes.extend_from_slice(&chunk.bytes),
                    Err(ReadError::Blocked) => break,
                    Ok(None) | Err(_) => {
                        ended = true;
                        break;
                    }
                }
            }
            let _ = chunks.finalize();
        } else {
            ended = true;
        }
        self.peer_ended = ended && bytes.is_empty();
        self.inbound = bytes.into();
        !self.inbound.is_empty()
    }

    fn move_outward(&mut self, id: StreamId, socket: BorrowedFd<'_>) {
        loop {
            if !self.outbound.is_empty() {
                match self.connection.send_stream(id).write(&self.outbound) {
                    Ok(taken) => self.outbound.advance(taken),
                    Err(WriteError::Blocked) => return,
                    Err(_) => self.outbound.clear(),
                }
                continue;
            } else if self.socket_ended || !self.ready[Interest::Read as usize] {
                return;
            }
            let mut bytes = Vec::with_capacity(PIECE_BYTES);
            match net::recv(socket, rustix::buffer::spare_capacity(&mut bytes), RecvFlags::empty())
            {
                Ok((1.., _)) => self.outbound = bytes.into(),
                Err(Errno::AGAIN) => self.ready[Interest::Read as usize] = false,
                Err(Errno::INTR) => {}
                _ => {
                    self.socket_ended = true;
                    let _ = self.connection.send_stream(id).finish();
                }
            }
        }
    }

    /// Tells the peer at once, so that it need not wait out the silence.
    pub fn close(&mut self, send: &mut dyn FnMut(&[u8]), now: Instant) {
        self.connection.close(now, 0u8.into(), Bytes::new());
        self.transmit(&mut |datagram| (0..CLOSE_COPIES).for_each(|_| send(datagram)), now);
    }
}
