//! The service that moves one role's links over one core's sockets.

use super::connection::{Connection, Open, Stage, Stepped};
use super::links::{Order, Outgoing};
use super::loan::Lending;
use super::receiver::{Reading, Taken};
use super::transmitter::Transmitter;
use super::watchdog::Watchdog;
use super::{Accepting, Door, Hub, LinkId, Role, tcp};
use crate::reactor::{ACCEPT_REST, Completion, Found, Interest, Io, Next, Owner, Service, Token};
use crate::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use slotmap::SecondaryMap;
use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics;

/// A ring takes a frame at once, so a run offers it up to this many.
const RING_ROUNDS: usize = 16;

pub(super) struct Carrier<R: Role> {
    pub hub: Arc<Hub<R>>,
    pub core: usize,
    pub owner: Owner,
    pub connections: SecondaryMap<Token, Connection>,
    pub tokens: SecondaryMap<LinkId, Token>,
    listeners: Vec<(Token, Accepting)>,
    accept_again: Option<Instant>,
    pub handshakes: Handshaking,
    watchdog: Watchdog,
    /// The connections whose rings are being polled.
    pub hot: Vec<Token>,
    /// The receive buffer that connections borrow.
    pub spare: Vec<u8>,
    pub lending: Lending,
    pub done: Completed,
    /// When the role has asked for its next tick.
    tick_at: Option<Instant>,
    // What the role has left for `run`.
    orders: Vec<Order>,
    outgoing: Vec<Outgoing>,
}

#[derive(Default)]
pub(super) struct Handshaking {
    /// The deadline of each, oldest first.
    pub deadlines: VecDeque<(Instant, Token)>,
    /// The steps that workers have taken, and how many they have been given and not yet returned.
    pub steps: Arc<Mutex<Vec<(Token, Stepped)>>>,
    pub steps_out: usize,
    pub connected: Vec<Token>,
    pub progressed: Vec<Token>,
}

/// What completions have left for `run`.
#[derive(Default)]
pub(super) struct Completed {
    accepted: Vec<(OwnedFd, Door)>,
    /// Rings that have room again, or whose peer is to be woken.
    pub rings: Vec<Token>,
    /// Each with the frame that it has sent.
    pub sent: Vec<(LinkId, Box<Transmitter>, Vec<u8>)>,
    pub failed: Vec<(Token, Error)>,
    unsendable: Vec<Token>,
    /// The role has been told something, and may have work that follows from it.
    pub has_told_role: bool,
}

impl<R: Role> Carrier<R> {
    pub fn new(hub: Arc<Hub<R>>, core: usize, owner: Owner) -> Self {
        Self {
            hub,
            core,
            owner,
            connections: SecondaryMap::new(),
            tokens: SecondaryMap::new(),
            listeners: Vec::new(),
            accept_again: None,
            handshakes: Handshaking::default(),
            watchdog: Watchdog::default(),
            hot: Vec::new(),
            spare: Vec::new(),
            lending: Lending::default(),
            done: Completed::default(),
            tick_at: None,
            orders: Vec::new(),
            outgoing: Vec::new(),
        }
    }

    /// Takes no more from an open connection, and has `run` close it.
    pub fn break_off(&mut self, token: Token, cause: Error) {
        self.connections[token].stage = Stage::Failed;
        self.done.failed.push((token, cause));
    }

    #[inline]
    fn deliver(&mut self, token: Token, bytes: &[u8], now: Instant) {
        let Stage::Open(Open { receiver: Some(receiver), .. }) = &mut self.connections[token].stage
        else {
            return;
        };
        let reading =
            Reading { hub: &self.hub, awake: 1 << self.core, spare: &mut self.spare, now };
        let delivered = receiver.deliver(bytes, reading);
        self.note_delivery(token, delivered, now);
    }

    /// Says whether there is anything for `run` to follow up.
    #[inline]
    pub fn note_delivery(&mut self, token: Token, delivered: Result<Taken>, now: Instant) -> bool {
        match delivered {
            Ok(Taken { needs_role, woke_reader, .. }) => {
                self.done.has_told_role |= needs_role;
                if woke_reader {
                    self.lending.note_wake_up(token, now);
                }
                needs_role || woke_reader
            }
            Err(cause) => {
                self.break_off(token, cause);
                true
            }
        }
    }

    fn send_frames(&mut self, io: &mut dyn Io) {
        while let Some(Outgoing { link, mut transmitter, frame }) = self.outgoing.pop() {
            let Some(&token) = self.tokens.get(link) else { continue };
            let Stage::Open(open) = &mut self.connections[token].stage else { continue };
            if let Some(frame) = frame {
                transmitter.load(frame);
            }
            if transmitter.ring().is_none() {
                io.send(token, transmitter.unload());
                open.transmitter = Some(transmitter);
            } else {
                self.write_ring(token, link, transmitter);
            }
        }
    }

    /// The role no longer has its link, so no other thread can be sending on its socket.
    fn close(&mut self, io: &mut dyn Io, token: Token) -> Option<Connection> {
        let connection = self.connections.remove(token)?;
        io.close(token);
        connection.link.and_then(|link| self.tokens.remove(link));
        Some(connection)
    }

    fn fail(&mut self, io: &mut dyn Io, token: Token, cause: Error, now: Instant) {
        let Some(connection) = self.connections.get(token) else { return };
        if let (Some(link), Stage::Open(_) | Stage::Failed) = (connection.link, &connection.stage) {
            self.report_closed(link, cause, now);
            self.close(io, token);
            return;
        }
        metrics::FAILED_HANDSHAKES.add(1);
        match self.close(io, token) {
            Some(Connection { link: Some(link), stage: Stage::Opening(opening), .. }) => {
                self.dial(io, link, opening.other_ways, Some(cause), now);
            }
            Some(Connection { address, .. }) => {
                tracing::debug!("refused a connection from {address}: {cause}")
            }
            None => {}
        }
    }

    /// Rings this core too, since the role's answer may come after `run` has collected its orders.
    pub fn report_closed(&self, link: LinkId, cause: Error, now: Instant) {
        self.hub.with(|role| {
            let live = role.links().is_live(link);
            role.links().remove(link);
            if live {
                role.closed(link, cause, now);
            }
            role.links().alerts.cores |= 1 << self.core;
        });
    }

    /// Starts or stops reading an open connection, as its pause and the loan say.
    pub fn adjust_reading(&mut self, io: &mut dyn Io, token: Token) {
        let connection = &self.connections[token];
        if !matches!(connection.stage, Stage::Open(_)) || self.lending.has_taken(token) {
            return;
        }
        if let Some(shared) = &connection.shared {
            io.receive(token, shared.ended.is_none());
            self.heat(token);
        } else if !connection.half_over {
            io.receive(token, !connection.is_paused);
        }
    }

    pub fn limit_silence(&mut self, token: Token, limit: Duration, now: Instant) {
        if self.connections[token].silence_limit.replace(limit).is_none() {
            self.watchdog.watch(token, limit, now);
        }
    }

    #[cold]
    fn fail_dead_peers(&mut self, io: &mut dyn Io, now: Instant) {
        while let Some((token, limit)) =
            self.watchdog.next_dead(io, |token| self.connections.get(token)?.silence_limit, now)
        {
            tcp::reset_on_close(io.fd(token));
            let cause = format!("its host was silent for {limit:?}");
            self.fail(io, token, Error::new(ErrorKind::TimedOut, cause), now);
        }
    }

    fn obey(&mut self, io: &mut dyn Io, order: Order, now: Instant) {
        match order {
            Order::Listen(fd, accepting) => match io.add(fd, self.owner) {
                Ok(token) => {
                    self.listeners.push((token, accepting));
                    self.accept_again = Some(now);
                }
                Err(cause) => tracing::error!("cannot listen: {cause}"),
            },
            Order::StopListening(address) => self.listeners.retain(|&(token, _)| {
                let stays = address.is_some() && address != tcp::local_address(io.fd(token));
                if !stays {
                    io.close(token);
                }
                stays
            }),
            Order::LimitSilence(link, limit) => {
                if let Some(&token) = self.tokens.get(link) {
                    self.limit_silence(token, limit, now);
                }
            }
            Order::Adopt(fd, door, link) => self.adopt(io, fd, door, link, now),
            Order::ShutDown(link) => {
                if let Some(&token) = self.tokens.get(link) {
                    tcp::shut_down(io.fd(token));
                }
            }
            Order::Dial(link, ways, earlier) => self.dial(io, link, ways, earlier, now),
            Order::Receive(link, on) => {
                let Some(&token) = self.tokens.get(link) else { return };
                self.connections[token].is_paused = !on;
                self.adjust_reading(io, token);
            }
            Order::Close(link, reset) => {
                let Some(&token) = self.tokens.get(link) else { return };
                if reset {
                    tcp::reset_on_close(io.fd(token));
                }
                self.close(io, token);
            }
        }
    }

    /// Whether the role's lock is worth taking.
    #[inline]
    fn has_business(&mut self, now: Instant) -> bool {
        let is_alerted = self.hub.take_alert(self.core);
        std::mem::take(&mut self.done.has_told_role)
            || is_alerted
            || R::RUNS_AT_EVERY_RING
            || !self.done.sent.is_empty()
            || !self.done.accepted.is_empty()
            || self.tick_at.is_some_and(|at| at <= now)
    }

    /// Tells the role what has completed, and takes what it has for this core. Says whether it still runs.
    fn exchange(&mut self, now: Instant) -> bool {
        let mut trimmed = false;
        let is_running = self.hub.with_except(1 << self.core, |role| {
            if self.core == 0 && !role.links().is_stopped() {
                self.hub.run_posted(role, now);
            }
            if role.links().is_stopped() {
                return false;
            }
            for (fd, door) in self.done.accepted.drain(..) {
                role.links().adopt(fd, door.route, door.handshakes);
            }
            for (link, transmitter, spent) in self.done.sent.drain(..) {
                role.links().writable(link, transmitter, spent, now);
                if role.links().is_live(link) {
                    role.drained(link, now);
                }
            }
            if self.core == 0 && role.links().tick_at.take_if(|at| *at <= now).is_some() {
                role.links().abort_dismissed(now);
                trimmed = role.links().trim(now);
                role.tick(now);
            }
            role.work(now);
            role.links().collect(self.core, &mut self.orders, &mut self.outgoing);
            self.tick_at = role.links().tick_at.filter(|_| self.core == 0);
            true
        });
        if trimmed {
            crate::reactor::release_free_memory();
        }
        is_running
    }

    fn complete_open(
        &mut self,
        token: Token,
        link: LinkId,
        completion: Completion<'_>,
        now: Instant,
    ) {
        let Connection { stage: Stage::Open(open), half_over, .. } = &mut self.connections[token]
        else {
            return;
        };
        let cause = match completion {
            Completion::Received(bytes) => return self.deliver(token, bytes, now),
            Completion::Sent(spent, Ok(())) => {
                let sent = open.transmitter.take().map(|transmitter| (link, transmitter, spent));
                return self.done.sent.extend(sent);
            }
            Completion::Sent(_, Err(cause)) if std::mem::replace(half_over, true) => {
                tcp::broken(cause)
            }
            // What the peer sent before it went is still to be read, and then the end is seen.
            Completion::Sent(_, Err(_)) => return self.done.unsendable.push(token),
            Completion::Ended(Ok(())) if open.is_bare && !std::mem::replace(half_over, true) => {
                self.done.has_told_role = true;
                let is_kept = self.hub.with_except(1 << self.core, |role| {
                    !role.links().is_live(link) || role.half_closed(link)
                });
                if is_kept {
                    return;
                }
                ended(Ok(()))
            }
            Completion::Ended(result) => ended(result),
            _ => return,
        };
        self.break_off(token, cause);
    }

    fn follow_up(&mut self, io: &mut dyn Io, now: Instant) {
        if !self.handshakes.deadlines.is_empty() || self.handshakes.steps_out > 0 {
            self.advance_handshakes(io, now);
        }
        // One that is lent waits until it is back.
        let lending = &self.lending;
        for token in self.done.unsendable.extract_if(.., |token| !lending.has_taken(*token)) {
            if self.connections.contains_key(token) {
                io.receive(token, true);
            }
        }
        self.tend_rings(io);
        if self.watchdog.next_check().is_some_and(|at| at <= now) {
            self.fail_dead_peers(io, now);
        }
        while let Some((token, cause)) = self.done.failed.pop() {
            self.fail(io, token, cause, now);
        }
    }
}

fn ended(result: std::io::Result<()>) -> Error {
    result.map_or_else(tcp::broken, |()| tcp::broken("the connection was closed"))
}

impl<R: Role> Service for Carrier<R> {
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant) {
        match (self.connections.get_mut(token), completion) {
            (_, Completion::Accepted(Ok(fd))) => {
                match self.listeners.iter().find(|(own, _)| *own == token) {
                    Some((_, Accepting::Here(door))) => self.done.accepted.push((fd, door.clone())),
                    Some((_, Accepting::Elsewhere(take))) => take(fd),
                    None => {}
                }
            }
            (_, Completion::Accepted(Err(cause))) => {
                tracing::warn!("cannot accept connections for now: {cause}");
                self.accept_again = Some(now + ACCEPT_REST);
            }
            (Some(Connection { stage: Stage::Opening(opening), .. }), completion) => {
                match completion {
                    Completion::Ready(Interest::Write) => {
                        return self.handshakes.connected.push(token);
                    }
                    Completion::Ready(Interest::Read) => {}
                    Completion::Received(bytes) => opening.input.extend_from_slice(bytes),
                    Completion::Ended(result) => opening.ended = Some(ended(result)),
                    _ => opening.sending = false,
                }
                self.handshakes.progressed.push(token);
            }
            (Some(Connection { shared: Some(shared), .. }), completion) => {
                if let Completion::Ended(result) = completion {
                    shared.ended = Some(ended(result));
                }
                self.heat(token);
            }
            (Some(&mut Connection { link: Some(link), .. }), completion) => {
                self.complete_open(token, link, completion, now)
            }
            _ => {}
        }
    }

    #[inline]
    fn poll_memory(&mut self, spins: usize, now: Instant) -> Found {
        self.poll_rings(spins, now)
    }

    fn may_sleep(&mut self) -> bool {
        self.cool_rings()
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        self.follow_up(io, now);
        for _ in 0..RING_ROUNDS {
            if !self.has_business(now) {
                break;
            }
            if !self.exchange(now) {
                let listeners = self.listeners.drain(..).map(|(token, _)| token);
                self.connections.keys().chain(listeners).for_each(|token| io.close(token));
                return Next::Finished;
            }
            if !self.orders.is_empty() {
                let mut orders = std::mem::take(&mut self.orders);
                orders.drain(..).for_each(|order| self.obey(io, order, now));
                self.orders = orders;
            }
            self.send_frames(io);
            if self.done.sent.is_empty() {
                break;
            }
        }
        if self.lending.is_active() {
            self.tend_loan(io, now);
        }
        if self.accept_again.take_if(|at| *at <= now).is_some() {
            self.listeners.iter().for_each(|&(token, _)| io.accept(token, true));
        }
        let is_behind = !self.handshakes.progressed.is_empty()
            || !self.done.sent.is_empty()
            || !self.done.failed.is_empty()
            || !self.done.unsendable.is_empty();
        if is_behind {
            return Next::At(Some(now));
        }
        let handshake = self.handshakes.deadlines.front().map(|&(deadline, _)| deadline);
        let watchdog = self.watchdog.next_check();
        let deadlines =
            [self.tick_at, self.accept_again, handshake, self.lending.check_at, watchdog];
        Next::At(deadlines.into_iter().flatten().min())
    }

    fn before_driver_ends(&mut self) {
        self.hub.with(|role| role.links().stop());
    }
}

impl<R: Role> Drop for Carrier<R> {
    fn drop(&mut self) {
        self.hub.note_stopped();
        self.hub.end_loan_for_good();
        self.hub.with(|role| {
            role.links().stop();
            role.stopped();
        });
    }
}
