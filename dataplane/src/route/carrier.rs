//! The service that moves one role's links over one core's sockets.

use super::connection::{Connection, Stage, Stepped};
use super::links::Order;
use super::{Accepting, Door, Hub, LinkId, Role, tcp};
use crate::reactor::{ACCEPT_REST, Completion, Interest, Io, Next, Owner, Service, Token};
use crate::{Error, Result};
use parking_lot::Mutex;
use slotmap::SecondaryMap;
use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;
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
    /// The deadline of each handshake, oldest first.
    pub opening: VecDeque<(Instant, Token)>,
    pub steps: Arc<Mutex<Vec<(Token, Stepped)>>>,
    pub steps_out: usize,
    /// The connections whose rings are being polled.
    pub hot: Vec<Token>,
    /// The receive buffer that connections borrow.
    pub spare: Vec<u8>,
    // What completions have left for `run`.
    accepted: Vec<(OwnedFd, Door)>,
    pub connected: Vec<Token>,
    pub progressed: Vec<Token>,
    pub stirred: Vec<Token>,
    pub sent: Vec<(LinkId, Vec<u8>)>,
    pub failed: Vec<(Token, Error)>,
    unsendable: Vec<Token>,
    // What the role has left for `run`.
    orders: Vec<Order>,
    frames: Vec<(LinkId, Vec<u8>)>,
}

impl<R: Role> Carrier<R> {
    pub fn new(hub: Arc<Hub<R>>, core: usize, owner: Owner) -> Self {
        let (connections, tokens, listeners, accept_again, opening, steps, steps_out, hot, spare) =
            Default::default();
        let (accepted, connected, progressed, stirred, sent, failed, unsendable, orders, frames) =
            Default::default();
        Self {
            hub,
            core,
            owner,
            connections,
            tokens,
            listeners,
            accept_again,
            opening,
            steps,
            steps_out,
            hot,
            spare,
            accepted,
            connected,
            progressed,
            stirred,
            sent,
            failed,
            unsendable,
            orders,
            frames,
        }
    }

    /// Takes no more from an open connection, and has `run` close it.
    pub fn break_off(&mut self, token: Token, cause: Error) {
        self.connections[token].stage = Stage::Failed;
        self.failed.push((token, cause));
    }

    /// Opens what has arrived, and gives the role the whole items in it.
    #[inline]
    pub fn deliver(&mut self, token: Token, bytes: &[u8], now: Instant) {
        let Connection { link: Some(link), stage: Stage::Open(_, opener), .. } =
            &mut self.connections[token]
        else {
            return;
        };
        opener.borrow(&mut self.spare);
        let before = if bytes.is_empty() { 0 } else { opener.plaintext().len() };
        let (fed, plaintext) = (opener.feed(bytes), opener.plaintext());
        let taken: Result<usize> = match plaintext.len() > before {
            true => {
                self.hub.with_except(1 << self.core, |role| match role.links().is_live(*link) {
                    true => role.received(*link, plaintext, now),
                    false => Ok(plaintext.len()),
                })
            }
            false => Ok(0),
        };
        let delivered = taken
            .map(|taken| (metrics::RECEIVED_BYTES.add(taken), opener.consume(taken)))
            .and(fed.map_err(Into::into));
        opener.give_back(&mut self.spare);
        delivered.err().into_iter().for_each(|cause| self.break_off(token, cause));
    }

    fn send_frames(&mut self, io: &mut dyn Io) {
        while let Some((link, mut frame)) = self.frames.pop() {
            let Some(&token) = self.tokens.get(link) else { continue };
            metrics::SENT_BYTES.add(frame.len() - tautline_protocol::record::HEADER);
            match &mut self.connections[token] {
                Connection { stage: Stage::Open(..), shared: Some(_), .. } => {
                    self.write_ring(io, token, frame, 0)
                }
                Connection { stage: Stage::Open(sealer, _), .. } => {
                    (sealer.seal(&mut frame), io.send(token, frame)).1
                }
                _ => {}
            }
        }
    }

    fn close(&mut self, io: &mut dyn Io, token: Token) -> Option<Connection> {
        let connection = self.connections.remove(token)?;
        io.close(token);
        connection.link.and_then(|link| self.tokens.remove(link));
        Some(connection)
    }

    fn fail(&mut self, io: &mut dyn Io, token: Token, cause: Error, now: Instant) {
        let closed = self.close(io, token);
        metrics::FAILED_HANDSHAKES
            .add(matches!(closed, Some(Connection { stage: Stage::Opening(_), .. })).into());
        match closed {
            Some(Connection { link: Some(link), stage: Stage::Opening(opening), .. }) => {
                self.dial(io, link, opening.other_ways, Some(cause), now);
            }
            Some(Connection { link: Some(link), .. }) => self.report_closed(link, cause, now),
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
        });
    }

    fn obey(&mut self, io: &mut dyn Io, order: Order, now: Instant) {
        match order {
            Order::Listen(fd, door) => match io.add(fd, self.owner) {
                Ok(token) => (self.listeners.push((token, door)), self.accept_again = Some(now)).0,
                Err(cause) => tracing::error!("cannot listen: {cause}"),
            },
            Order::StopListening => self.listeners.drain(..).for_each(|(token, _)| io.close(token)),
            Order::Adopt(fd, door, link) => self.adopt(io, fd, door, link, now),
            Order::ShutDown(link) => {
                self.tokens.get(link).into_iter().for_each(|&token| tcp::shut_down(io.fd(token)))
            }
            Order::Dial(link, ways, earlier) => self.dial(io, link, ways, earlier, now),
            Order::Receive(link, on) => {
                let Some(&token) = self.tokens.get(link) else { return };
                match &mut self.connections[token] {
                    Connection { shared: Some(shared), .. } => {
                        (shared.is_paused = !on, self.heat(token)).0
                    }
                    Connection { stage: Stage::Open(..), half_over: false, .. } => {
                        io.receive(token, on)
                    }
                    _ => {}
                }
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

    /// The one visit to the role in a run. Gives its next deadline, or `None` if it has stopped.
    fn exchange(&mut self, now: Instant) -> Option<Option<Instant>> {
        let mut trimmed = false;
        let next = self.hub.with_except(1 << self.core, |role| {
            if role.links().is_stopped() {
                return None;
            }
            for (fd, door) in self.accepted.drain(..) {
                let core = role.links().next_core();
                role.links().order(core, Order::Adopt(fd, door, None));
            }
            for (link, spent) in self.sent.drain(..) {
                role.links().writable(link, spent, now);
                if role.links().is_live(link) {
                    role.drained(link, now);
                }
            }
            if self.core == 0 {
                self.hub.run_posted(role, now);
            }
            if self.core == 0 && role.links().tick_at.take_if(|at| *at <= now).is_some() {
                role.links().abort_dismissed(now);
                trimmed = role.links().trim(now);
                role.tick(now);
            }
            role.work(now);
            role.links().collect(self.core, &mut self.orders, &mut self.frames);
            Some(role.links().tick_at.filter(|_| self.core == 0))
        });
        if trimmed {
            crate::reactor::release_free_memory();
        }
        next
    }
}

/// Whether a link whose peer has closed its half stays open for sending.
fn is_kept<R: Role>(hub: &Hub<R>, core: usize, link: LinkId) -> bool {
    hub.with_except(1 << core, |role| !role.links().is_live(link) || role.half_closed(link))
}

impl<R: Role> Service for Carrier<R> {
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant) {
        let ended = |result: std::io::Result<()>| {
            result.map_or_else(tcp::broken, |()| tcp::broken("the connection was closed"))
        };
        match (self.connections.get_mut(token), completion) {
            (_, Completion::Accepted(Ok(fd))) => {
                match self.listeners.iter().find(|(own, _)| *own == token) {
                    Some((_, Accepting::Here(door))) => self.accepted.push((fd, door.clone())),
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
                    Completion::Ready(Interest::Write) => return self.connected.push(token),
                    Completion::Ready(Interest::Read) => {}
                    Completion::Received(bytes) => opening.input.extend_from_slice(bytes),
                    Completion::Ended(result) => opening.ended = Some(ended(result)),
                    _ => opening.sending = false,
                }
                self.progressed.push(token);
            }
            (Some(Connection { shared: Some(shared), .. }), completion) => {
                if let Completion::Ended(result) = completion {
                    shared.ended = Some(ended(result));
                }
                self.heat(token);
            }
            (Some(Connection { link: Some(link), stage, half_over, .. }), completion) => {
                let Stage::Open(sealer, _) = stage else { return };
                let cause = match completion {
                    Completion::Received(bytes) => return self.deliver(token, bytes, now),
                    Completion::Sent(spent, Ok(())) => return self.sent.push((*link, spent)),
                    Completion::Sent(_, Err(cause)) if std::mem::replace(half_over, true) => {
                        tcp::broken(cause)
                    }
                    Completion::Ended(Ok(()))
                        if sealer.is_bare()
                            && !std::mem::replace(half_over, true)
                            && is_kept(&self.hub, self.core, *link) =>
                    {
                        return;
                    }
                    // What the peer sent before it went is still to be read, and then the end is seen.
                    Completion::Sent(_, Err(_)) => return self.unsendable.push(token),
                    Completion::Ended(result) => ended(result),
                    _ => return,
                };
                self.break_off(token, cause);
            }
            _ => {}
        }
    }

    #[inline]
    fn poll_memory(&mut self, now: Instant) -> bool {
        self.poll_rings(now)
    }

    fn may_sleep(&mut self) -> bool {
        self.cool_rings()
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        if !self.opening.is_empty() || self.steps_out > 0 {
            self.advance_handshakes(io, now);
        }
        self.unsendable
            .drain(..)
            .filter(|&token| self.connections.contains_key(token))
            .for_each(|token| io.receive(token, true));
        self.tend_rings(io);
        while let Some((token, cause)) = self.failed.pop() {
            self.fail(io, token, cause, now);
        }
        let mut tick_at = None;
        for _ in 0..RING_ROUNDS {
            let Some(next) = self.exchange(now) else {
                self.connections
                    .keys()
                    .chain(self.listeners.drain(..).map(|(token, _)| token))
                    .for_each(|token| io.close(token));
                return Next::Finished;
            };
            tick_at = next;
            if !self.orders.is_empty() {
                let mut orders = std::mem::take(&mut self.orders);
                orders.drain(..).for_each(|order| self.obey(io, order, now));
                self.orders = orders;
            }
            self.send_frames(io);
            if self.sent.is_empty() {
                break;
            }
        }
        if self.accept_again.take_if(|at| *at <= now).is_some() {
            self.listeners.iter().for_each(|&(token, _)| io.accept(token, true));
        }
        let is_behind =
            !(self.progressed.is_empty() && self.sent.is_empty() && self.failed.is_empty());
        let handshake = self.opening.front().map(|&(deadline, _)| deadline);
        Next::At(if is_behind {
            Some(now)
        } else {
            [tick_at, self.accept_again, handshake].into_iter().flatten().min()
        })
    }
}

impl<R: Role> Drop for Carrier<R> {
    fn drop(&mut self) {
        self.hub.with(|role| {
            role.links().stop();
            role.stopped();
        });
    }
}
