//! One connection on its way from a handshake to an open record layer, whatever carries its bytes.

use super::receiver::Receiver;
use super::transmitter::Transmitter;
use super::{Keepalive, LinkId, Route, Way};
use crate::Error;
use std::net::SocketAddr;
use std::time::Duration;
use tautline_protocol::handshake::{Established, Handshake};
use tautline_protocol::limits::HANDSHAKE_BYTES;
use tautline_protocol::message::Refusal;

pub(super) struct Connection {
    /// An accepted connection has no link until its handshake is over.
    pub link: Option<LinkId>,
    pub route: Route,
    pub address: SocketAddr,
    pub stage: Stage,
    /// Where its bytes go instead of its socket, on the shared-memory route.
    pub shared: Option<Box<super::shm::Shared>>,
    /// One direction of a bare stream is over: it has ended, or a send has failed.
    pub half_over: bool,
    pub is_paused: bool,
    /// How long its peer's host may acknowledge nothing, if the watchdog is to see to that.
    pub silence_limit: Option<Duration>,
}

impl Connection {
    pub fn new(link: Option<LinkId>, route: Route, address: SocketAddr, opening: Opening) -> Self {
        let stage = Stage::Opening(Box::new(opening));
        Self {
            link,
            route,
            address,
            stage,
            shared: None,
            half_over: false,
            is_paused: false,
            silence_limit: None,
        }
    }
}

pub(super) struct Open {
    /// Absent while it is lent.
    pub receiver: Option<Box<Receiver>>,
    /// It is here while a frame is in flight, and otherwise in its link.
    pub transmitter: Option<Box<Transmitter>>,
    /// It has no frames, so its two directions can end apart.
    pub is_bare: bool,
}

impl Open {
    pub fn waits_for_room(&self) -> bool {
        self.transmitter.as_ref().is_some_and(|transmitter| transmitter.ring().is_some())
    }
}

pub(super) enum Stage {
    Opening(Box<Opening>),
    Open(Open),
    /// It has failed, and waits only to be closed.
    Failed,
}

#[derive(Default)]
pub(super) struct Opening {
    /// Absent while a worker has it, and once it is over.
    pub handshake: Option<Box<dyn Handshake>>,
    /// The handshake has yet to take its first step, which needs no input.
    pub unstarted: bool,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub sending: bool,
    /// How the handshake ended. It takes effect when its last output has been sent.
    pub outcome: Option<Result<Established, Refusal>>,
    /// How the stream ended. It takes effect when its last input has been read, which may say why.
    pub ended: Option<Error>,
    /// What to try if this fails.
    pub other_ways: Vec<Way>,
    pub keepalive: Option<Keepalive>,
}

/// A step that a worker has taken.
pub(super) struct Stepped {
    pub handshake: Box<dyn Handshake>,
    pub output: Vec<u8>,
    pub result: Result<Option<Established>, Refusal>,
}

impl Opening {
    /// Whether the peer has sent as much as any handshake could need, and should wait.
    pub fn is_flooded(&self) -> bool {
        self.input.len() > HANDSHAKE_BYTES
    }

    /// The next step, if one can be taken, as a job for a worker.
    pub fn next_step(&mut self) -> Option<impl FnOnce() -> Stepped + Send + use<>> {
        if self.input.is_empty() && !self.unstarted {
            return None;
        }
        let mut handshake = self.handshake.take()?;
        let input = std::mem::take(&mut self.input);
        self.unstarted = false;
        Some(move || {
            let mut output = Vec::new();
            let result = handshake.advance(&input, &mut output);
            Stepped { handshake, output, result }
        })
    }

    pub fn stepped(&mut self, step: Stepped) {
        self.output.extend(step.output);
        self.outcome = step.result.transpose();
        self.handshake = self.outcome.is_none().then_some(step.handshake);
    }
}
