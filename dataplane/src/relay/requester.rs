//! The subscriber's end: one service and one UDP socket for each publisher that it reaches this way.

use super::Hop;
use super::lanes::{Heard, Lanes};
use super::port::Port;
use super::stream::{Stream, socket_pair};
use crate::reactor::{Completion, Doorbell, Io, Next, Owner, Service, Token};
use parking_lot::Mutex;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What a subscriber and its requester share. The subscriber talks to the control plane for it.
pub(crate) struct Steering {
    /// With the subscriber's key, this makes the requester's id.
    pub nonce: u64,
    id: u64,
    silence: Duration,
    doorbell: Arc<Doorbell>,
    state: Mutex<Steered>,
}

#[derive(Default)]
struct Steered {
    lineage: Option<Vec<Hop>>,
    is_in_doubt: bool,
    needs_lineage: bool,
    way: Vec<Option<SocketAddr>>,
}

impl Steering {
    pub fn new(
        key: tautline_protocol::key::PublicKey,
        silence: Duration,
        doorbell: Arc<Doorbell>,
    ) -> Arc<Self> {
        let nonce = u64::from_le_bytes(tautline_protocol::key::random());
        Arc::new(Self {
            nonce,
            id: tautline_protocol::node::id(key, nonce),
            silence,
            doorbell,
            state: Mutex::default(),
        })
    }

    /// Starts the requester, and gives the socket that carries its stream. It ends when that closes.
    pub fn connect(self: &Arc<Self>) -> std::io::Result<OwnedFd> {
        let (ours, theirs) = socket_pair()?;
        let steering = self.clone();
        self.doorbell.start(Box::new(move |owner| {
            let socket = Err(Some(ours));
            Box::new(Requester { steering, owner, socket, port: None, lanes: None, stream: None })
        }));
        Ok(theirs)
    }

    pub fn set_lineage(&self, hops: Vec<Hop>) {
        self.state.lock().lineage = Some(hops);
        self.doorbell.ring();
    }

    /// Whether the publisher may have other sponsors by now.
    pub fn needs_lineage(&self) -> bool {
        self.state.lock().needs_lineage
    }

    /// Whether its route has fallen silent.
    pub fn is_in_doubt(&self) -> bool {
        self.state.lock().is_in_doubt
    }

    /// The hops in use, ending with the publisher, whose address is known only near the end.
    pub fn way(&self) -> Vec<String> {
        self.state
            .lock()
            .way
            .iter()
            .map(|hop| hop.map_or("publisher".into(), |address| address.to_string()))
            .collect()
    }
}

struct Requester {
    steering: Arc<Steering>,
    owner: Owner,
    /// Its end of the pair, which the first run gives to the driver.
    socket: Result<Token, Option<OwnedFd>>,
    port: Option<Port>,
    lanes: Option<Lanes>,
    stream: Option<Stream>,
}

impl Requester {
    /// Gives when to run again, or `None` when the session is over.
    fn advance(&mut self, io: &mut dyn Io, socket: Token, now: Instant) -> Option<Instant> {
        if let Some(hops) = { self.steering.state.lock().lineage.take() } {
            hops.last()
                .and_then(|root| root.address)
                .map_or(Ok(()), |root| Port::facing(&mut self.port, &root, io))
                .ok()?;
            self.lanes
                .get_or_insert_with(|| Lanes::new(self.steering.id, hops.clone(), now))
                .set_lineage(hops, now);
        }
        // Until there is a stream nothing reads the socket, so its end is seen through the subscriber's handle.
        let is_abandoned = Arc::strong_count(&self.steering) == 1;
        let (Some(port), Some(lanes)) = (&mut self.port, &mut self.lanes) else {
            return (!is_abandoned).then_some(now + Duration::from_secs(1));
        };
        let mut is_forgotten = false;
        port.receive(io, self.owner, |port, packet, source| {
            let Some((head, payload)) = packet else { return };
            match (
                lanes.received(
                    &head,
                    &source,
                    &mut |head, payload, to| port.send(head, payload, to),
                    now,
                ),
                &mut self.stream,
            ) {
                (Heard::Data, Some(stream)) => stream.received(payload, now),
                (Heard::Alive, Some(stream)) => stream.route_works(now),
                (Heard::Moved, Some(stream)) => stream.rerouted(),
                (heard, _) => is_forgotten |= heard == Heard::NewSession,
            }
        });
        let send = &mut |head: &_, payload: &_, to: &_| port.send(head, payload, to);
        let mut next = if port.is_readable { now } else { lanes.probe(send, now) };
        if self.stream.is_none() && lanes.is_open() {
            self.stream = Stream::connect(now);
        }
        if let Some(stream) = &mut self.stream {
            next = stream
                .drive(io, socket, &mut |datagram| lanes.send_data(datagram, send), now)
                .map_or(next, |at| at.min(next));
        }
        let mut state = self.steering.state.lock();
        state.is_in_doubt = lanes.is_in_doubt(now);
        state.way = lanes.way();
        state.needs_lineage = lanes.needs_lineage(now);
        let has_ended =
            self.stream.as_ref().is_some_and(|stream| stream.socket_ended || stream.peer_ended);
        let limit = self.steering.silence;
        let is_silent = lanes.silence(now) >= limit;
        if is_silent && self.stream.is_some() {
            tracing::warn!("lost a publisher behind a relay: it was silent for {limit:?}");
        }
        (!has_ended && !is_abandoned && !is_forgotten && !is_silent).then_some(next)
    }
}

impl Service for Requester {
    fn complete(&mut self, token: Token, completion: Completion<'_>, _: Instant) {
        match (self.port.as_mut().filter(|port| port.is(token)), &mut self.stream, completion) {
            (Some(port), ..) => port.is_readable = true,
            (None, Some(stream), Completion::Ready(interest)) => {
                stream.ready[interest as usize] = true
            }
            _ => {}
        }
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        if let Some(socket) = self.socket.as_mut().err().and_then(Option::take) {
            self.socket = io.add(socket, self.owner).map_err(|_| None);
        }
        let Ok(socket) = self.socket else { return Next::Finished };
        self.advance(io, socket, now).map(Some).map(Next::At).unwrap_or_else(|| {
            io.close(socket);
            self.port.iter_mut().for_each(|port| port.close(io));
            Next::Finished
        })
    }
}

impl Drop for Requester {
    fn drop(&mut self) {
        if let (Some(port), Some(lanes), Some(stream)) =
            (&self.port, &mut self.lanes, &mut self.stream)
        {
            stream.close(
                &mut |datagram| {
                    lanes.send_data(datagram, &mut |head, payload, to| port.send(head, payload, to))
                },
                Instant::now(),
            );
        }
    }
}
