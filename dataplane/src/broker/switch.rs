//! A broker's service on one core: it reads connect packets, holds listeners and splices tunnels.

use super::board::{Board, Call, Mail};
use super::door::Door;
use super::heartbeats::Heartbeats;
use super::splice::{Flow, Moved, Pipes};
use crate::reactor::{Completion, Interest, Io, Next, Owner, Service, Token};
use crate::route::{Keepalive, Watchdog, tcp};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use slotmap::{SecondaryMap, SlotMap};
use std::collections::VecDeque;
use std::num::NonZeroU16;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_protocol::ticket::{Action, CallId, PACKET_BYTES, Packet, Signal, Status, Ticket};

const PACKET_TIME: Duration = Duration::from_secs(1);
/// Connections on one core whose packet has not arrived. At this many, accepting stops.
const MAX_OPENING: usize = 512;
/// While accepting is stopped, a connection that has been silent this long gives way.
const CROWDED_PACKET_TIME: Duration = Duration::from_millis(100);
/// So that a crowd at the door does not hold up the tunnels.
const ACCEPTS_PER_RUN: usize = 64;
const PIPE_REST: Duration = Duration::from_millis(20);
/// A listener that leaves this much unread, beyond its socket's buffer, has stopped reading.
const MAX_UNSENT_BYTES: usize = 128 << 10;
const HOUSEKEEPING: Duration = Duration::from_secs(1);

slotmap::new_key_type! {
    struct TunnelId;
}

/// Twelve bytes, since every idle listener has one.
#[derive(Clone, Copy)]
enum Held {
    Opening,
    /// Its place on the board, and the seconds between its heartbeats.
    Listener(u32, Option<NonZeroU16>),
    Tunnel(TunnelId, bool),
}

struct Opening {
    since: Instant,
    packet: [u8; PACKET_BYTES],
    filled: usize,
}

struct Tunnel {
    ends: [Token; 2],
    /// Each flows from the end with its index.
    flows: [Flow; 2],
    identity: u32,
}

pub(super) struct Switch {
    board: Arc<Mutex<Board>>,
    core: usize,
    owner: Owner,
    /// The listening socket, of which the first run makes the door.
    socket: Option<OwnedFd>,
    /// It is there until the drain.
    door: Option<Door>,
    held: SecondaryMap<Token, Held>,
    opening: ahash::AHashMap<Token, Opening>,
    arrivals: VecDeque<Token>,
    calls: VecDeque<(CallId, Instant)>,
    /// Signals for listeners. Each small send takes a kilobyte of a socket's buffer, so a burst can fill it.
    unsent: ahash::AHashMap<Token, Vec<u8>>,
    tunnels: SlotMap<TunnelId, Tunnel>,
    pipes: Pipes,
    heartbeats: Heartbeats,
    watchdog: Watchdog,
    housekeeping_at: Option<Instant>,
    complained_at: Option<Instant>,
    // What completions have left for `run`.
    readable: Vec<Token>,
    ended: Vec<Token>,
    /// Flows to pump, by the index of their source.
    movable: Vec<(TunnelId, usize)>,
}

fn now_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Whether all of a short message went into the socket's buffer.
fn say(socket: BorrowedFd<'_>, bytes: &[u8]) -> bool {
    send(socket, bytes, SendFlags::NOSIGNAL) == Ok(bytes.len())
}

fn encode(signal: Signal, call: CallId) -> impl Iterator<Item = u8> {
    std::iter::once(signal as u8).chain(call)
}

/// Closing over unread bytes would reset the connection, and the reason could be lost with it.
fn refuse(socket: BorrowedFd<'_>, status: Status) {
    if let Err(refusal) = Status::check(status as u8) {
        tautline_identity::metrics::refused(refusal.code());
    }
    let _ = recv(socket, &mut [0; 4096], RecvFlags::empty());
    say(socket, &[status as u8]);
}

impl Switch {
    pub fn new(board: Arc<Mutex<Board>>, core: usize, owner: Owner, socket: OwnedFd) -> Self {
        Self {
            board,
            core,
            owner,
            socket: Some(socket),
            door: None,
            held: SecondaryMap::new(),
            opening: ahash::AHashMap::new(),
            arrivals: VecDeque::new(),
            calls: VecDeque::new(),
            unsent: ahash::AHashMap::new(),
            tunnels: SlotMap::with_key(),
            pipes: Pipes::default(),
            heartbeats: Heartbeats::default(),
            watchdog: Watchdog::default(),
            housekeeping_at: None,
            complained_at: None,
            readable: Vec::new(),
            ended: Vec::new(),
            movable: Vec::new(),
        }
    }

    fn complain(&mut self, what: &str, cause: impl std::fmt::Display, now: Instant) {
        if self.complained_at.is_none_or(|at| at + Duration::from_secs(10) <= now) {
            tracing::warn!("cannot {what} for now: {cause}");
            self.complained_at = Some(now);
        }
    }

    fn close(&mut self, io: &mut dyn Io, token: Token) {
        match self.held.remove(token) {
            Some(Held::Listener(place, _)) => self.board.lock().unlisten(place, self.core, token),
            _ => drop(self.opening.remove(&token)),
        }
        io.close(token);
    }

    fn accept(&mut self, io: &mut dyn Io, now: Instant) {
        for _ in 0..ACCEPTS_PER_RUN.min(MAX_OPENING - self.opening.len()) {
            let socket = match self.door.as_mut().map_or(Ok(None), |door| door.accept(io, now)) {
                Ok(Some(socket)) => socket,
                Ok(None) => return,
                Err(cause) => return self.complain("accept connections", cause, now),
            };
            let Ok(token) = io.add(socket, self.owner) else { continue };
            self.held.insert(token, Held::Opening);
            self.opening
                .insert(token, Opening { since: now, packet: [0; PACKET_BYTES], filled: 0 });
            self.arrivals.push_back(token);
            self.readable.push(token);
        }
    }

    /// Reads no further than the packet: what follows belongs to the tunnel.
    fn read_packet(&mut self, io: &mut dyn Io, token: Token, now: Instant) {
        let Some(Opening { packet, filled, .. }) = self.opening.get_mut(&token) else { return };
        while *filled < PACKET_BYTES {
            match recv(io.fd(token), &mut packet[*filled..], RecvFlags::empty()) {
                Ok((length @ 1.., _)) => *filled += length,
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return io.watch(token, Interest::Read),
                _ => return self.close(io, token),
            }
        }
        let keys = self.board.lock().keys.clone();
        let opened = keys.iter().find_map(|key| key.open(packet)).ok_or(Status::BadTicket);
        let served = opened.and_then(|packet| self.serve(io, token, &packet, now));
        if let Err(status) = served {
            tracing::debug!("refused a connection: {status:?}");
            refuse(io.fd(token), status);
        }
        if served.is_err() || self.opening.contains_key(&token) {
            self.close(io, token);
        }
    }

    fn serve(
        &mut self,
        io: &mut dyn Io,
        token: Token,
        packet: &Packet,
        now: Instant,
    ) -> Result<(), Status> {
        self.board.lock().admit(packet, now_seconds())?;
        if packet.ticket.action == Action::Listen {
            return self.hold_listener(io, token, packet, now);
        }
        // It leaves this core's driver, for the board and then for whichever core is next.
        let socket = io.fd(token).try_clone_to_owned().map_err(|cause| {
            self.complain("open tunnels", cause, now);
            Status::Unavailable
        })?;
        let mut board = self.board.lock();
        match packet.ticket.action {
            Action::Call => board.call(packet, socket, now).map(|call| self.calls.push_back(call)),
            _ => board.answer(packet, socket),
        }
    }

    fn hold_listener(
        &mut self,
        io: &mut dyn Io,
        token: Token,
        packet: &Packet,
        now: Instant,
    ) -> Result<(), Status> {
        let mut board = self.board.lock();
        let place = board.listen(packet, self.core, token)?;
        let keys = board.keys.clone();
        let keepalive = Keepalive::for_listener(&board.settings);
        drop(board);
        let seconds = NonZeroU16::new(packet.heartbeat_seconds().min(keepalive.idle_seconds()));
        self.opening.remove(&token);
        self.held.insert(token, Held::Listener(place, seconds));
        let mut answer = vec![Status::Accepted as u8];
        answer.extend(keys[0].seal(&Ticket { action: Action::Answer, ..packet.ticket.clone() }));
        if seconds.is_some() {
            answer.extend(encode(Signal::Heartbeat, CallId::default()));
            self.heartbeats.start(now);
            tcp::set_send_timeout(io.fd(token), keepalive.grace);
        } else {
            keepalive.apply(io.fd(token));
            tcp::set_send_timeout(io.fd(token), keepalive.limit());
        }
        io.receive(token, true);
        if say(io.fd(token), &answer) { Ok(()) } else { Err(Status::Unavailable) }
    }

    fn queue_heartbeats(&mut self, now: Instant) {
        let listeners = self.held.iter().filter_map(|(token, held)| match held {
            Held::Listener(_, seconds) => Some((token, (*seconds)?)),
            _ => None,
        });
        for token in self.heartbeats.due(listeners, now) {
            self.unsent
                .entry(token)
                .or_default()
                .extend(encode(Signal::Heartbeat, CallId::default()));
        }
    }

    fn cut_dead_tunnels(&mut self, io: &mut dyn Io, now: Instant) {
        let limit = Keepalive::for_tunnel(&self.board.lock().settings).limit();
        while let Some((token, _)) =
            self.watchdog.next_dead(io, |token| self.held.get(token).map(|_| limit), now)
        {
            if let Held::Tunnel(id, _) = self.held[token] {
                let peer = tcp::peer_address(io.fd(token));
                tracing::warn!("cut a tunnel whose end at {peer} was silent for {limit:?}");
                self.end_tunnel(io, id, true);
            }
        }
    }

    fn send_signals(&mut self, io: &mut dyn Io) {
        self.unsent.retain(|&token, bytes| {
            if !self.held.contains_key(token) {
                return false;
            }
            match send(io.fd(token), bytes, SendFlags::NOSIGNAL) {
                Ok(sent) => drop(bytes.drain(..sent)),
                Err(Errno::AGAIN | Errno::INTR) if bytes.len() < MAX_UNSENT_BYTES => {}
                Err(_) => {
                    self.ended.push(token);
                    bytes.clear();
                }
            }
            if !bytes.is_empty() {
                io.watch(token, Interest::Write);
            }
            !bytes.is_empty()
        });
    }

    fn read_mail(&mut self, io: &mut dyn Io, mail: Mail, now: Instant) {
        match mail {
            Mail::Signal(token, signal, call) if self.held.contains_key(token) => {
                self.unsent.entry(token).or_default().extend(encode(signal, call));
                self.ended.extend((signal == Signal::Replaced).then_some(token));
            }
            Mail::Signal(..) => {}
            Mail::Splice(Call { socket, identity, .. }, answer) => {
                let ends = [socket, answer].map(|end| {
                    say(end.as_fd(), &[Status::Accepted as u8])
                        .then(|| io.add(end, self.owner).ok())
                        .flatten()
                });
                let [Some(caller), Some(listener)] = ends else {
                    ends.into_iter().flatten().for_each(|token| io.close(token));
                    return self.board.lock().end_tunnel(identity);
                };
                let keepalive = Keepalive::for_tunnel(&self.board.lock().settings);
                for token in [caller, listener] {
                    keepalive.apply(io.fd(token));
                    self.watchdog.watch(token, keepalive.limit(), now);
                }
                let id = self.tunnels.insert(Tunnel {
                    ends: [caller, listener],
                    flows: Default::default(),
                    identity,
                });
                self.held.extend([
                    (caller, Held::Tunnel(id, false)),
                    (listener, Held::Tunnel(id, true)),
                ]);
                self.movable.extend([(id, 0), (id, 1)]);
            }
            Mail::Drain => {
                let listeners = self
                    .held
                    .iter()
                    .filter(|(_, held)| matches!(held, Held::Listener(..)))
                    .map(|(token, _)| token);
                self.ended.extend(listeners.chain(self.door.take().map(|door| door.token)));
            }
        }
    }

    /// Gives when to pump again, if the driver will not say.
    fn move_bytes(&mut self, io: &mut dyn Io, now: Instant) -> Option<Instant> {
        let count = self.movable.len();
        let mut again = None;
        for at in 0..count {
            let (id, side) = self.movable[at];
            let Some(tunnel) = self.tunnels.get_mut(id) else { continue };
            match tunnel.flows[side].pump(
                io,
                tunnel.ends[side],
                tunnel.ends[1 - side],
                &mut self.pipes,
                now,
            ) {
                Moved::Settled if tunnel.flows.iter().all(|flow| flow.is_done) => {
                    self.end_tunnel(io, id, false)
                }
                Moved::Settled => {}
                Moved::Broken => self.end_tunnel(io, id, true),
                Moved::More => {
                    self.movable.push((id, side));
                    again = Some(now);
                }
                Moved::NoPipe => {
                    self.complain("move some tunnels", "descriptors have run out", now);
                    self.movable.push((id, side));
                    again.get_or_insert(now + PIPE_REST);
                }
            }
        }
        self.movable.drain(..count);
        again
    }

    fn end_tunnel(&mut self, io: &mut dyn Io, id: TunnelId, reset: bool) {
        let Some(tunnel) = self.tunnels.remove(id) else { return };
        for token in tunnel.ends {
            if reset {
                tcp::reset_on_close(io.fd(token));
            }
            self.close(io, token);
        }
        self.board.lock().end_tunnel(tunnel.identity);
    }

    /// Closes the connections whose packet is late, and gives when the next will be.
    fn expire_openings(&mut self, io: &mut dyn Io, now: Instant) -> Option<Instant> {
        while let Some(&token) = self.arrivals.front() {
            if let Some(opening) = self.opening.get(&token) {
                let deadline = opening.since
                    + if self.opening.len() >= MAX_OPENING {
                        CROWDED_PACKET_TIME
                    } else {
                        PACKET_TIME
                    };
                if now < deadline {
                    return Some(deadline);
                }
                self.close(io, token);
            }
            self.arrivals.pop_front();
        }
        None
    }

    fn keep_house(&mut self, io: &mut dyn Io, now: Instant) {
        let timeout = self.board.lock().settings.write_timeout.0;
        let stalled = |tunnel: &Tunnel| {
            tunnel
                .flows
                .iter()
                .any(|flow| flow.stalled_since.is_some_and(|since| since + timeout <= now))
        };
        for id in self
            .tunnels
            .iter()
            .filter(|(_, tunnel)| stalled(tunnel))
            .map(|(id, _)| id)
            .collect::<Vec<_>>()
        {
            tracing::info!("cut a tunnel whose reader took nothing for {timeout:?}");
            self.end_tunnel(io, id, true);
        }
        if self.tunnels.is_empty() {
            self.pipes.reset();
            self.calls.shrink_to_fit();
            self.arrivals.shrink_to_fit();
            self.opening.shrink_to_fit();
            self.unsent.shrink_to_fit();
        }
        let remembers = self.board.lock().forget(now_seconds());
        self.housekeeping_at =
            (remembers || !self.tunnels.is_empty()).then_some(now + HOUSEKEEPING);
        if self.housekeeping_at.is_none() {
            crate::reactor::release_free_memory();
        }
    }
}

impl Service for Switch {
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant) {
        if let Some(door) = self.door.as_mut().filter(|door| door.token == token) {
            door.due = Some(now);
        }
        match (self.held.get(token), completion) {
            (Some(Held::Opening), _) => self.readable.push(token),
            (Some(Held::Listener(..)), Completion::Ready(Interest::Write)) => {}
            (Some(Held::Listener(..)), Completion::Ended(Err(cause))) => {
                tracing::info!("lost a listener: {cause}");
                self.ended.push(token);
            }
            // A listener has nothing to say.
            (Some(Held::Listener(..)), _) => self.ended.push(token),
            (Some(&Held::Tunnel(id, side)), Completion::Ready(interest)) => {
                self.movable.push((id, usize::from(side != (interest == Interest::Write))))
            }
            _ => {}
        }
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        if let Some(socket) = self.socket.take() {
            self.door = io
                .add(socket, self.owner)
                .inspect_err(|cause| tracing::error!("cannot listen: {cause}"))
                .map(|token| Door { token, due: Some(now) })
                .ok();
            self.pipes.reset();
        }
        self.accept(io, now);
        let mail = std::mem::take(&mut self.board.lock().mail[self.core]);
        if !self.readable.is_empty() || !mail.is_empty() {
            self.housekeeping_at.get_or_insert(now + HOUSEKEEPING);
        }
        for mail in mail {
            self.read_mail(io, mail, now);
        }
        self.queue_heartbeats(now);
        if self.watchdog.next_check().is_some_and(|at| at <= now) {
            self.cut_dead_tunnels(io, now);
        }
        self.send_signals(io);
        while let Some(token) = self.readable.pop() {
            self.read_packet(io, token, now);
        }
        while let Some(token) = self.ended.pop() {
            self.close(io, token);
        }
        while let Some((call, _)) = self.calls.pop_front_if(|&mut (_, deadline)| deadline <= now) {
            self.board
                .lock()
                .give_up(&call)
                .inspect(|socket| refuse(socket.as_fd(), Status::NoAnswer));
        }
        let pump_at = self.move_bytes(io, now);
        let expiry = self.expire_openings(io, now);
        if self.housekeeping_at.is_some_and(|at| at <= now) {
            self.keep_house(io, now);
        }
        let has_room = self.opening.len() < MAX_OPENING;
        let accept_at = self.door.as_ref().and_then(|door| door.due).filter(|_| has_room);
        let call_deadline = self.calls.front().map(|&(_, deadline)| deadline);
        let liveness = [self.heartbeats.next_round, self.watchdog.next_check()];
        let work = [pump_at, expiry, call_deadline, accept_at, self.housekeeping_at];
        Next::At(work.into_iter().chain(liveness).flatten().min())
    }
}
