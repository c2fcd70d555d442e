//! Streams and datagrams between simulated processes, with every byte passing through here.
//!
//! A stream is two Unix sockets with the network in the middle. On one thread the kernel handles
//! those the same way each time.

use crate::chance::now;
use fastrand::Rng;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::net::{SendFlags, send};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The bytes on their way in one direction of a stream, beyond the sockets' own buffers.
const WINDOW: usize = 64 << 10;

/// One process's end of a stream.
struct End {
    process: usize,
    socket: UnixStream,
    /// What it has sent, with when each piece arrives. An empty piece is the end of the stream.
    sent: VecDeque<(Duration, Vec<u8>)>,
    has_ended: bool,
}

struct Wire {
    ends: [End; 2],
    /// It passes nothing, and is reset at this time.
    dead_until: Option<Duration>,
}

struct Port {
    process: usize,
    bell: OwnedFd,
    arrived: VecDeque<(SocketAddr, Vec<u8>)>,
}

pub struct Network {
    random: Rng,
    /// The process that is running.
    pub current: usize,
    pub is_rough: bool,
    /// Pairs of processes that cannot talk, and until when.
    pub partitions: Vec<([usize; 2], Duration)>,
    listeners: BTreeMap<u16, (usize, net::SocketAddr)>,
    wires: Vec<Wire>,
    ports: BTreeMap<u16, Port>,
    datagrams: Vec<(Duration, SocketAddr, u16, Vec<u8>)>,
    last_port: u16,
    buffer: Vec<u8>,
}

impl Network {
    pub fn new(random: Rng) -> Self {
        let (current, is_rough, partitions, listeners, wires, ports, datagrams) =
            Default::default();
        Self {
            random,
            current,
            is_rough,
            partitions,
            listeners,
            wires,
            ports,
            datagrams,
            last_port: 10_000,
            buffer: vec![0; WINDOW],
        }
    }

    fn place(&mut self, wanted: SocketAddr) -> SocketAddr {
        self.last_port += 1;
        (Ipv4Addr::LOCALHOST, if wanted.port() == 0 { self.last_port } else { wanted.port() })
            .into()
    }

    pub fn listen(&mut self, wanted: SocketAddr) -> io::Result<(OwnedFd, SocketAddr)> {
        static NAMES: AtomicU64 = AtomicU64::new(0);
        let name = net::SocketAddr::from_abstract_name(format!(
            "taut-simulation/{}/{}",
            std::process::id(),
            NAMES.fetch_add(1, Relaxed)
        ))?;
        let (listener, address) = (UnixListener::bind_addr(&name)?, self.place(wanted));
        listener.set_nonblocking(true)?;
        self.listeners.insert(address.port(), (self.current, name));
        Ok((listener.into(), address))
    }

    pub fn connect(&mut self, address: SocketAddr) -> io::Result<OwnedFd> {
        let (server, name) =
            self.listeners.get(&address.port()).ok_or(ErrorKind::ConnectionRefused)?;
        let (far, (own, near)) = (UnixStream::connect_addr(name)?, UnixStream::pair()?);
        [&far, &own, &near].into_iter().try_for_each(|socket| socket.set_nonblocking(true))?;
        let end =
            |process, socket| End { process, socket, sent: VecDeque::new(), has_ended: false };
        self.wires
            .push(Wire { ends: [end(self.current, near), end(*server, far)], dead_until: None });
        Ok(own.into())
    }

    pub fn bind(&mut self, wanted: SocketAddr) -> io::Result<(OwnedFd, SocketAddr)> {
        let (bell, address) = (eventfd(0, EventfdFlags::NONBLOCK)?, self.place(wanted));
        self.ports.insert(
            address.port(),
            Port { process: self.current, bell: bell.try_clone()?, arrived: VecDeque::new() },
        );
        Ok((bell, address))
    }

    fn delay(random: &mut Rng, is_rough: bool) -> Duration {
        Duration::from_micros(
            random.u64(..if is_rough && random.clone().u8(..8) == 0 { 150_000 } else { 2_000 }),
        )
    }

    /// While it is rough, a tenth are lost and a twentieth come twice.
    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, datagram: Vec<u8>) {
        let copies = [0, 0, 2]
            .get(self.random.usize(..20))
            .filter(|_| self.is_rough)
            .map_or(1, |&copies| copies);
        for _ in 0..copies {
            self.datagrams.push((
                now() + Self::delay(&mut self.random, self.is_rough),
                from,
                to.port(),
                datagram.clone(),
            ));
        }
    }

    pub fn receive(
        &mut self,
        own: SocketAddr,
        buffer: &mut [u8],
    ) -> io::Result<(usize, SocketAddr)> {
        let (from, datagram) = self
            .ports
            .get_mut(&own.port())
            .and_then(|port| port.arrived.pop_front())
            .ok_or(ErrorKind::WouldBlock)?;
        buffer[..datagram.len()].copy_from_slice(&datagram);
        Ok((datagram.len(), from))
    }

    /// Kills one stream, with what is on its way. Its ends learn of that after `silence`.
    pub fn cut_a_wire(&mut self, silence: Duration) {
        let at = self.random.usize(..self.wires.len().max(1));
        self.wires.get_mut(at).into_iter().for_each(|wire| wire.dead_until = Some(now() + silence));
    }

    pub fn bury(&mut self, process: usize, silence: Duration) {
        self.listeners.retain(|_, (own, _)| *own != process);
        self.ports.retain(|_, port| port.process != process);
        let own =
            self.wires.iter_mut().filter(|wire| wire.ends.iter().any(|end| end.process == process));
        own.for_each(|wire| _ = wire.dead_until.get_or_insert(now() + silence));
    }

    /// Moves what is due. Says whether anything has moved, or is about to.
    pub fn carry(&mut self) -> bool {
        self.partitions.retain(|&(_, until)| now() < until);
        self.wires.retain(|wire| wire.dead_until.is_none_or(|until| now() < until));
        self.collect() | self.deliver_streams() | self.deliver_datagrams()
    }

    /// Takes what the processes have written, and splits it at random.
    fn collect(&mut self) -> bool {
        let mut watched: Vec<_> = self
            .wires
            .iter()
            .flat_map(|wire| &wire.ends)
            .map(|end| PollFd::new(&end.socket, PollFlags::IN))
            .collect();
        poll(&mut watched, Some(&Timespec::default())).unwrap();
        let (ready, mut any): (Vec<_>, _) =
            (watched.iter().map(|socket| !socket.revents().is_empty()).collect(), false);
        for (end, _) in self
            .wires
            .iter_mut()
            .flat_map(|wire| &mut wire.ends)
            .zip(ready)
            .filter(|(end, ready)| *ready && !end.has_ended)
        {
            let room = WINDOW.saturating_sub(end.sent.iter().map(|(_, piece)| piece.len()).sum());
            if room == 0 {
                continue;
            }
            let length = end.socket.read(&mut self.buffer[..room]).unwrap_or(0);
            let cut = if self.is_rough && length > 1 && self.random.bool() {
                self.random.usize(1..length)
            } else {
                length
            };
            for piece in [&self.buffer[..cut], &self.buffer[cut..length]]
                .into_iter()
                .take(1 + usize::from(cut < length))
            {
                end.sent.push_back((
                    now() + Self::delay(&mut self.random, self.is_rough),
                    piece.into(),
                ));
            }
            (end.has_ended, any) = (length == 0, true);
        }
        any
    }

    fn is_parted(partitions: &[([usize; 2], Duration)], [a, b]: [usize; 2]) -> bool {
        partitions.iter().any(|(pair, _)| *pair == [a, b] || *pair == [b, a])
    }

    /// Pieces that are due together arrive as one.
    fn deliver_streams(&mut self) -> bool {
        let mut any = false;
        self.wires.retain_mut(|Wire { ends: [a, b], dead_until }| {
            if dead_until.is_some() || Self::is_parted(&self.partitions, [a.process, b.process]) {
                return true;
            }
            let mut pass = |from: &mut End, to: &End| {
                while let Some((_, piece)) = from.sent.front_mut().filter(|(due, _)| *due <= now())
                {
                    if piece.is_empty() {
                        return false;
                    }
                    match send(&to.socket, piece, SendFlags::NOSIGNAL) {
                        Err(rustix::io::Errno::AGAIN) => break,
                        sent => drop(piece.drain(..sent.unwrap_or(piece.len()))),
                    }
                    from.sent.pop_front_if(|(_, piece)| piece.is_empty());
                    any = true;
                }
                true
            };
            pass(a, b) && pass(b, a)
        });
        any
    }

    fn deliver_datagrams(&mut self) -> bool {
        let mut any = false;
        for (_, from, to, datagram) in self.datagrams.extract_if(.., |(due, ..)| *due <= now()) {
            let sender = self.ports.get(&from.port()).map_or(usize::MAX, |port| port.process);
            if let Some(port) = self.ports.get_mut(&to).filter(|port| {
                port.arrived.len() < 256
                    && !Self::is_parted(&self.partitions, [sender, port.process])
            }) {
                port.arrived.push_back((from, datagram));
                any = rustix::io::write(&port.bell, &1u64.to_ne_bytes()).is_ok();
            }
        }
        any
    }
}
