//! The service that moves one role's links over one core's sockets.

use super::connection::{Connection, Opening, Stage, Stepped};
use super::links::Order;
use super::{Handshakes, Hub, LinkId, Opened, Role, Route, Way, tcp};
use crate::reactor::{Completion, Interest, Io, Next, Owner, Service, Token, workers};
use crate::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use slotmap::SecondaryMap;
use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics;
use tautline_protocol::handshake::Established;
use tautline_protocol::record::Opener;

/// For connecting and the whole handshake.
const OPENING_TIME: Duration = Duration::from_secs(5);
/// Accepted connections in their handshake, on one core. The oldest gives way to a new one.
const MAX_OPENING: usize = 2048;
/// How long accepting rests after an error, such as running out of descriptors.
const ACCEPT_REST: Duration = Duration::from_millis(250);

pub(super) struct Carrier<R: Role> {
    hub: Arc<Hub<R>>,
    core: usize,
    owner: Owner,
    connections: SecondaryMap<Token, Connection>,
    tokens: SecondaryMap<LinkId, Token>,
    listener: Option<(Token, Handshakes)>,
    accept_again: Option<Instant>,
    /// The deadline of each handshake, oldest first.
    opening: VecDeque<(Instant, Token)>,
    steps: Arc<Mutex<Vec<(Token, Stepped)>>>,
    steps_out: usize,
    /// The receive buffer that connections borrow.
    spare: Vec<u8>,
    // What completions have left for `run`.
    accepted: Vec<OwnedFd>,
    connected: Vec<Token>,
    progressed: Vec<Token>,
    sent: Vec<(LinkId, Vec<u8>)>,
    failed: Vec<(Token, Error)>,
    unsendable: Vec<Token>,
    // What the role has left for `run`.
    orders: Vec<Order>,
    frames: Vec<(LinkId, Vec<u8>)>,
}

impl<R: Role> Carrier<R> {
    pub fn new(hub: Arc<Hub<R>>, core: usize, owner: Owner) -> Self {
        let (connections, tokens, listener, accept_again, opening, steps, steps_out, spare) =
            Default::default();
        let (accepted, connected, progressed, sent, failed, unsendable, orders, frames) =
            Default::default();
        Self {
            hub,
            core,
            owner,
            connections,
            tokens,
            listener,
            accept_again,
            opening,
            steps,
            steps_out,
            spare,
            accepted,
            connected,
            progressed,
            sent,
            failed,
            unsendable,
            orders,
            frames,
        }
    }

    /// Tries the first of `ways`. `earlier` is why the one before it failed.
    fn dial(
        &mut self,
        io: &mut dyn Io,
        link: LinkId,
        mut ways: Vec<Way>,
        mut earlier: Option<Error>,
        now: Instant,
    ) {
        while !ways.is_empty() {
            let Ok(address) = ways[0].address.parse() else { return self.look_up(link, ways) };
            let Way { route, handshakes, keepalive, socket, .. } = ways.remove(0);
            match socket
                .map_or_else(|| tcp::connect(address), |make| make())
                .and_then(|fd| io.add(fd, self.owner))
            {
                Ok(token) => {
                    keepalive.inspect(|&interval| tcp::keep_alive(io.fd(token), interval, false));
                    io.watch(token, Interest::Write);
                    self.tokens.insert(link, token);
                    let opening = Opening {
                        handshake: Some(handshakes()),
                        other_ways: ways,
                        ..Opening::default()
                    };
                    let stage = Stage::Opening(Box::new(opening));
                    return self.track(
                        token,
                        Connection { link: Some(link), route, address, stage, half_over: false },
                        now,
                    );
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
        let (hub, core) = (self.hub.clone(), self.core);
        workers::spawn(move || {
            let named = ways.remove(0);
            let found = tautline_identity::settings::resolve(&named.address);
            let numeric = found
                .iter()
                .flatten()
                .map(|address| Way { address: address.to_string(), ..named.clone() });
            ways.splice(..0, numeric);
            hub.with(|role| {
                role.links().order(core, Order::Dial(link, ways, found.err().map(tcp::broken)))
            });
        });
    }

    fn adopt(
        &mut self,
        io: &mut dyn Io,
        fd: OwnedFd,
        handshakes: &Handshakes,
        link: Option<LinkId>,
        now: Instant,
    ) {
        let token = match (io.add(fd, self.owner), link) {
            (Ok(token), _) => token,
            (Err(cause), link) => {
                return link
                    .into_iter()
                    .for_each(|link| self.report_closed(link, tcp::broken(&cause), now));
            }
        };
        let (address, handshake) = (tcp::peer_address(io.fd(token)), handshakes());
        let opening = Opening {
            unstarted: handshake.is_instant(),
            handshake: Some(handshake),
            ..Opening::default()
        };
        self.track(
            token,
            Connection {
                link,
                route: Route::Tcp,
                address,
                stage: Stage::Opening(Box::new(opening)),
                half_over: false,
            },
            now,
        );
        link.map(|link| self.tokens.insert(link, token));
        self.progressed.push(token);
    }

    fn track(&mut self, token: Token, connection: Connection, now: Instant) {
        self.connections.insert(token, connection);
        self.opening.push_back((now + OPENING_TIME, token));
    }

    fn expire_handshakes(&mut self, now: Instant) {
        while let Some(&(deadline, token)) = self.opening.front() {
            if let Some(Connection { stage: Stage::Opening(_), link, .. }) =
                self.connections.get(token)
            {
                if deadline > now && (self.opening.len() <= MAX_OPENING || link.is_some()) {
                    return;
                }
                let cause = format!("no answer to the handshake within {OPENING_TIME:?}");
                self.failed.push((token, Error::new(ErrorKind::Unreachable, cause)));
            }
            self.opening.pop_front();
        }
    }

    /// Moves a handshake on as far as it can go.
    fn progress(&mut self, io: &mut dyn Io, token: Token, now: Instant) {
        let Some(Connection { stage: Stage::Opening(opening), .. }) =
            self.connections.get_mut(token)
        else {
            return;
        };
        let is_instant = opening.handshake.as_ref().is_some_and(|handshake| handshake.is_instant());
        if is_instant && let Some(step) = opening.next_step() {
            opening.stepped(step());
        } else if let Some(step) = opening.next_step() {
            let (steps, doorbell) = (self.steps.clone(), self.hub.doorbells[self.core].clone());
            self.steps_out += 1;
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
                let (input, ended) = (std::mem::take(&mut opening.input), opening.ended.take());
                io.receive(token, ended.is_none());
                self.open(token, established, &input, now);
                self.failed.extend(ended.map(|cause| (token, cause)));
            }
            Some(Err(refusal)) => self.failed.push((token, refusal.into())),
            None if opening.handshake.is_some() => {
                self.failed.extend(opening.ended.take().map(|cause| (token, cause)))
            }
            None => {}
        }
    }

    fn open(&mut self, token: Token, established: Established, input: &[u8], now: Instant) {
        metrics::HANDSHAKES.add(1);
        let connection = &mut self.connections[token];
        let opened =
            Opened { peer: established.peer, route: connection.route, address: connection.address };
        connection.stage = Stage::Open(established.sealer, established.opener);
        let link = self.hub.with_except(1 << self.core, |role| {
            let link = *connection.link.get_or_insert_with(|| role.links().insert(self.core));
            role.links().writable(link, Vec::new(), now);
            if role.links().is_live(link) {
                role.opened(link, opened, now);
            } else {
                // It was given up while its name was being looked up.
                role.links().order(self.core, Order::Close(link, true));
            }
            link
        });
        self.tokens.insert(link, token);
        self.complete(token, Completion::Received(input), now);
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
    fn report_closed(&self, link: LinkId, cause: Error, now: Instant) {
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
            Order::Listen(fd, handshakes) => match io.add(fd, self.owner) {
                Ok(token) => {
                    (self.listener, self.accept_again) = (Some((token, handshakes)), Some(now))
                }
                Err(cause) => tracing::error!("cannot listen: {cause}"),
            },
            Order::StopListening => {
                self.listener.take().into_iter().for_each(|(token, _)| io.close(token))
            }
            Order::Adopt(fd, handshakes, link) => self.adopt(io, fd, &handshakes, link, now),
            Order::ShutDown(link) => {
                self.tokens.get(link).into_iter().for_each(|&token| tcp::shut_down(io.fd(token)))
            }
            Order::Dial(link, ways, earlier) => self.dial(io, link, ways, earlier, now),
            Order::Receive(link, on) => {
                if let Some(&token) = self.tokens.get(link)
                    && let Connection { stage: Stage::Open(..), half_over: false, .. } =
                        self.connections[token]
                {
                    io.receive(token, on);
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

    fn advance_handshakes(&mut self, io: &mut dyn Io, now: Instant) {
        while let Some(token) = self.connected.pop() {
            let Some(Connection { stage: Stage::Opening(opening), .. }) =
                self.connections.get_mut(token)
            else {
                continue;
            };
            opening.unstarted = true;
            match tcp::connected(io.fd(token)) {
                Ok(()) => self.progressed.push(token),
                Err(cause) => self.failed.push((token, tcp::broken(cause))),
            }
        }
        if self.steps_out > 0 {
            for (token, step) in self.steps.lock().drain(..) {
                self.steps_out -= 1;
                if let Some(Connection { stage: Stage::Opening(opening), .. }) =
                    self.connections.get_mut(token)
                {
                    opening.stepped(step);
                    self.progressed.push(token);
                }
            }
        }
        while let Some(token) = self.progressed.pop() {
            self.progress(io, token, now);
        }
        self.expire_handshakes(now);
    }

    /// The one visit to the role in a run. Gives its next deadline, or `None` if it has stopped.
    fn exchange(&mut self, now: Instant) -> Option<Option<Instant>> {
        let mut trimmed = false;
        let next = self.hub.with_except(1 << self.core, |role| {
            if role.links().is_stopped() {
                return None;
            }
            for (fd, (_, handshakes)) in self.accepted.drain(..).zip(self.listener.iter().cycle()) {
                let core = role.links().next_core();
                role.links().order(core, Order::Adopt(fd, handshakes.clone(), None));
            }
            for (link, spent) in self.sent.drain(..) {
                role.links().writable(link, spent, now);
                if role.links().is_live(link) {
                    role.drained(link, now);
                }
            }
            if self.core == 0 && role.links().tick_at.take_if(|at| *at <= now).is_some() {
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

/// Opens what has arrived, and gives the role the whole items in it.
fn deliver<R: Role>(
    hub: &Hub<R>,
    core: usize,
    link: LinkId,
    opener: &mut Opener,
    bytes: &[u8],
    now: Instant,
) -> Result<()> {
    let before = if bytes.is_empty() { 0 } else { opener.plaintext().len() };
    metrics::RECEIVED_BYTES.add(bytes.len());
    let fed = opener.feed(bytes);
    let plaintext = opener.plaintext();
    if plaintext.len() > before {
        let taken = hub.with_except(1 << core, |role| match role.links().is_live(link) {
            true => role.received(link, plaintext, now),
            false => Ok(plaintext.len()),
        });
        opener.consume(taken?);
    }
    Ok(fed?)
}

impl<R: Role> Service for Carrier<R> {
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant) {
        let ended = |result: std::io::Result<()>| {
            result.map_or_else(tcp::broken, |()| tcp::broken("the connection was closed"))
        };
        match (self.connections.get_mut(token), completion) {
            (_, Completion::Accepted(Ok(fd))) => self.accepted.push(fd),
            (_, Completion::Accepted(Err(cause))) => {
                tracing::warn!("cannot accept connections for now: {cause}");
                self.accept_again = Some(now + ACCEPT_REST);
            }
            (Some(Connection { stage: Stage::Opening(opening), .. }), completion) => {
                match completion {
                    Completion::Ready(_) => return self.connected.push(token),
                    Completion::Received(bytes) => opening.input.extend_from_slice(bytes),
                    Completion::Ended(result) => opening.ended = Some(ended(result)),
                    _ => opening.sending = false,
                }
                self.progressed.push(token);
            }
            (Some(Connection { link: Some(link), stage, half_over, .. }), completion) => {
                let Stage::Open(sealer, opener) = stage else { return };
                let cause = match completion {
                    Completion::Received(bytes) => {
                        opener.borrow(&mut self.spare);
                        let delivered = deliver(&self.hub, self.core, *link, opener, bytes, now);
                        opener.give_back(&mut self.spare);
                        let Err(cause) = delivered else { return };
                        cause
                    }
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
                *stage = Stage::Failed;
                self.failed.push((token, cause));
            }
            _ => {}
        }
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        if !self.opening.is_empty() || self.steps_out > 0 {
            self.advance_handshakes(io, now);
        }
        self.unsendable
            .drain(..)
            .filter(|&token| self.connections.contains_key(token))
            .for_each(|token| io.receive(token, true));
        for (token, cause) in std::mem::take(&mut self.failed) {
            self.fail(io, token, cause, now);
        }
        let Some(tick_at) = self.exchange(now) else {
            self.connections
                .keys()
                .chain(self.listener.take().map(|(token, _)| token))
                .for_each(|token| io.close(token));
            return Next::Finished;
        };
        let mut orders = std::mem::take(&mut self.orders);
        orders.drain(..).for_each(|order| self.obey(io, order, now));
        self.orders = orders;
        for (link, mut frame) in self.frames.drain(..) {
            if let Some(&token) = self.tokens.get(link)
                && let Stage::Open(sealer, _) = &mut self.connections[token].stage
            {
                sealer.seal(&mut frame);
                metrics::SENT_BYTES.add(frame.len());
                io.send(token, frame);
            }
        }
        if let (Some(_), Some((token, _))) =
            (self.accept_again.take_if(|at| *at <= now), &self.listener)
        {
            io.accept(*token, true);
        }
        let handshake = self.opening.front().map(|&(deadline, _)| deadline);
        let adopted = (!self.progressed.is_empty()).then_some(now);
        Next::At([tick_at, self.accept_again, handshake, adopted].into_iter().flatten().min())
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
