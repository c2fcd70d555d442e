//! How a carrier opens connections: dialling, adopting, and stepping handshakes off the core.

use super::carrier::Carrier;
use super::connection::{Connection, Open, Opening, Stage};
use super::links::Order;
use super::receiver::Receiver;
use super::shm::{self, Ring, Shared};
use super::transmitter::{Medium, Transmitter};
use super::{Door, LinkId, Opened, Role, Route, Way, lookup, tcp};
use crate::reactor::{Completion, Interest, Io, Service, Token, workers};
use crate::{Error, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};
use tautline_identity::metrics;
use tautline_protocol::handshake::Established;
use tautline_protocol::record::{Cipher, Opener};

/// For connecting and the whole handshake.
const OPENING_TIME: Duration = Duration::from_secs(5);
/// Accepted connections in their handshake, on one core. The oldest gives way to a new one.
const MAX_OPENING: usize = 2048;
/// The address of a peer in shared memory.
const THIS_HOST: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

impl<R: Role> Carrier<R> {
    /// Tries the first of `ways`. `earlier` is why the one before it failed.
    pub(super) fn dial(
        &mut self,
        io: &mut dyn Io,
        link: LinkId,
        mut ways: Vec<Way>,
        mut earlier: Option<Error>,
        now: Instant,
    ) {
        while !ways.is_empty() {
            let is_shared = ways[0].route == Route::Shm;
            let Ok(address) = (if is_shared { Ok(THIS_HOST) } else { ways[0].address.parse() })
            else {
                return self.look_up(link, ways);
            };
            let Way { route, address: name, handshakes, keepalive, socket } = ways.remove(0);
            let mut shared = None;
            let socket = match socket {
                Some(make) => make(),
                None if is_shared => shm::connect(&name).map(|(socket, ring)| {
                    shared = Some(Shared::new(ring));
                    socket
                }),
                None => tcp::connect(address),
            };
            match socket.and_then(|fd| io.add(fd, self.owner)) {
                Ok(token) => {
                    io.watch(token, Interest::Write);
                    self.tokens.insert(link, token);
                    let opening = Opening {
                        handshake: Some(handshakes()),
                        other_ways: ways,
                        keepalive,
                        ..Opening::default()
                    };
                    let connection = Connection::new(Some(link), route, address, opening);
                    return self.track(token, Connection { shared, ..connection }, now);
                }
                Err(cause) => earlier = Some(tcp::broken(cause)),
            }
        }
        self.report_closed(
            link,
            earlier.unwrap_or_else(|| tcp::broken("it offers no usable route")),
            now,
        );
    }

    /// Replaces the name in the first of `ways` with its addresses, then dials again.
    fn look_up(&self, link: LinkId, mut ways: Vec<Way>) {
        let hub = self.hub.clone();
        let core = self.core;
        workers::LOOKUPS.spawn(move || {
            let named = ways.remove(0);
            let mut failure = None;
            match lookup::ways_to(&named, OPENING_TIME) {
                Ok(numeric) => drop(ways.splice(..0, numeric)),
                Err(cause) => failure = Some(cause),
            }
            hub.with(|role| role.links().order(core, Order::Dial(link, ways, failure)));
        });
    }

    pub(super) fn adopt(
        &mut self,
        io: &mut dyn Io,
        fd: OwnedFd,
        Door { route, handshakes }: Door,
        link: Option<LinkId>,
        now: Instant,
    ) {
        let token = match io.add(fd, self.owner) {
            Ok(token) => token,
            Err(cause) => {
                if let Some(link) = link {
                    self.report_closed(link, tcp::broken(cause), now);
                }
                return;
            }
        };
        let address = if route == Route::Shm { THIS_HOST } else { tcp::peer_address(io.fd(token)) };
        let handshake = handshakes();
        let opening = Opening {
            unstarted: handshake.is_instant(),
            handshake: Some(handshake),
            ..Opening::default()
        };
        self.track(token, Connection::new(link, route, address, opening), now);
        if let Some(link) = link {
            self.tokens.insert(link, token);
        }
        self.handshakes.progressed.push(token);
    }

    fn track(&mut self, token: Token, connection: Connection, now: Instant) {
        self.connections.insert(token, connection);
        self.handshakes.deadlines.push_back((now + OPENING_TIME, token));
    }

    fn expire_handshakes(&mut self, now: Instant) {
        while let Some(&(deadline, token)) = self.handshakes.deadlines.front() {
            if let Some(Connection { stage: Stage::Opening(_), link, .. }) =
                self.connections.get(token)
            {
                if deadline > now
                    && (self.handshakes.deadlines.len() <= MAX_OPENING || link.is_some())
                {
                    return;
                }
                let cause = format!("no answer to the handshake within {OPENING_TIME:?}");
                self.done.failed.push((token, Error::new(ErrorKind::Unreachable, cause)));
            }
            self.handshakes.deadlines.pop_front();
        }
    }

    /// Moves a handshake on as far as it can go.
    fn progress(&mut self, io: &mut dyn Io, token: Token, now: Instant) {
        let Some(Connection { stage: Stage::Opening(opening), route, shared, .. }) =
            self.connections.get_mut(token)
        else {
            return;
        };
        if *route == Route::Shm && shared.is_none() {
            match shm::take_ring(io.fd(token)) {
                Ok(Some(ring)) => *shared = Some(Shared::new(ring)),
                Ok(None) => return io.watch(token, Interest::Read),
                Err(cause) => return self.done.failed.push((token, tcp::broken(cause))),
            }
        }
        let is_instant = opening.handshake.as_ref().is_some_and(|handshake| handshake.is_instant());
        if is_instant && let Some(step) = opening.next_step() {
            opening.stepped(step());
        } else if let Some(step) = opening.next_step() {
            let steps = self.handshakes.steps.clone();
            let doorbell = self.hub.doorbells[self.core].clone();
            self.handshakes.steps_out += 1;
            workers::spawn(move || {
                let stepped = step();
                steps.lock().push((token, stepped));
                doorbell.ring();
            });
        }
        io.receive(token, opening.ended.is_none() && !opening.is_flooded());
        if !opening.sending && !opening.output.is_empty() {
            opening.sending = true;
            io.send(token, std::mem::take(&mut opening.output));
        }
        if opening.sending {
            return;
        }
        match opening.outcome.take() {
            Some(Ok(established)) => {
                let input = std::mem::take(&mut opening.input);
                let ended = opening.ended.take();
                if let Some(keepalive) = opening.keepalive {
                    keepalive.apply(io.fd(token));
                    self.limit_silence(token, keepalive.limit(), now);
                }
                io.receive(token, ended.is_none());
                tcp::limit_unsent(io.fd(token));
                self.open(io, token, established, now);
                self.complete(token, Completion::Received(&input), now);
                match (&mut self.connections[token], ended) {
                    (Connection { shared: Some(shared), .. }, ended) => shared.ended = ended,
                    // If its last input has already ended it, that says more.
                    (Connection { stage: Stage::Open(_), .. }, Some(cause)) => {
                        self.done.failed.push((token, cause));
                    }
                    _ => {}
                }
            }
            Some(Err(refusal)) => {
                metrics::refused(refusal.code());
                self.done.failed.push((token, refusal.into()));
            }
            None if opening.handshake.is_some() => {
                self.done.failed.extend(opening.ended.take().map(|cause| (token, cause)))
            }
            None => {}
        }
    }

    fn open(&mut self, io: &dyn Io, token: Token, established: Established, now: Instant) {
        metrics::HANDSHAKES.add(1);
        let Established { sealer, mut opener, mut peer } = established;
        let connection = &mut self.connections[token];
        let is_bare = sealer.is_bare();
        let mut medium = Medium::Socket(sealer);
        let mut ring = None;
        if let Some(Ring { reader, writer }) =
            connection.shared.as_mut().and_then(|own| own.ring.take())
        {
            medium = Medium::Ring(writer);
            ring = Some(reader);
            opener = Opener::bare();
            peer.cipher = Cipher::Clear;
        }
        let transmitter = Transmitter::new(io.fd(token), medium);
        let local = connection.link.and_then(|_| tcp::local_address(io.fd(token)));
        let local = local.map(|local| local.ip().to_canonical());
        let opened = Opened { peer, route: connection.route, address: connection.address, local };
        let (link, sink) = self.hub.with_except(1 << self.core, |role| {
            let link = *connection.link.get_or_insert_with(|| role.links().insert(self.core));
            role.links().writable(link, transmitter, Vec::new(), now);
            if role.links().is_live(link) {
                role.opened(link, opened, now);
            } else {
                // It was given up while its name was being looked up.
                role.links().order(self.core, Order::Close(link, true));
            }
            (link, role.sink(link))
        });
        let receiver = Some(Box::new(Receiver { link, opener, ring, sink, reminded_at: now }));
        connection.stage = Stage::Open(Open { receiver, transmitter: None, is_bare });
        connection.is_paused = false;
        self.tokens.insert(link, token);
        self.done.has_told_role = true;
    }

    pub(super) fn advance_handshakes(&mut self, io: &mut dyn Io, now: Instant) {
        while let Some(token) = self.handshakes.connected.pop() {
            let Some(Connection { stage: Stage::Opening(opening), .. }) =
                self.connections.get_mut(token)
            else {
                continue;
            };
            opening.unstarted = true;
            match tcp::connected(io.fd(token)) {
                Ok(()) => self.handshakes.progressed.push(token),
                Err(cause) => self.done.failed.push((token, tcp::broken(cause))),
            }
        }
        if self.handshakes.steps_out > 0 {
            for (token, step) in self.handshakes.steps.lock().drain(..) {
                self.handshakes.steps_out -= 1;
                if let Some(Connection { stage: Stage::Opening(opening), .. }) =
                    self.connections.get_mut(token)
                {
                    opening.stepped(step);
                    self.handshakes.progressed.push(token);
                }
            }
        }
        while let Some(token) = self.handshakes.progressed.pop() {
            self.progress(io, token, now);
        }
        self.expire_handshakes(now);
    }
}
