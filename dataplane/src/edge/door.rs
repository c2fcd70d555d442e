//! An edge's one port. It peeks at each hello, and hands the connection to whoever serves its purpose.

use crate::reactor::{ACCEPT_REST, Completion, Interest, Io, Next, Owner, Service, Token};
use ahash::AHashSet;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};
use tautline_protocol::handshake::purpose_of;
use tautline_protocol::message::hello::Purpose;

const HELLO_TIME: Duration = Duration::from_secs(5);
/// The oldest gives way to a new one.
const MAX_WAITING: usize = 2048;
/// Peeking leaves a socket readable, so the rest of a hello that came in pieces is polled for.
const PIECE_WAIT: Duration = Duration::from_millis(20);

pub(super) type Door = Box<dyn Fn(OwnedFd) + Send>;

pub(super) struct Porter {
    /// The listening socket, which the first run gives to the driver.
    listener: Result<Token, Option<OwnedFd>>,
    owner: Owner,
    /// The first also answers whatever is for none of them.
    doors: Vec<(Purpose, Door)>,
    rest_until: Option<Instant>,
    accepted: Vec<OwnedFd>,
    waiting: AHashSet<Token>,
    arrivals: VecDeque<(Token, Instant)>,
    readable: Vec<Token>,
}

impl Porter {
    pub fn new(listener: OwnedFd, owner: Owner, doors: Vec<(Purpose, Door)>) -> Self {
        let (rest_until, accepted, waiting, arrivals, readable) = Default::default();
        Self {
            listener: Err(Some(listener)),
            owner,
            doors,
            rest_until,
            accepted,
            waiting,
            arrivals,
            readable,
        }
    }

    /// Whether to look again without being told.
    fn look(&mut self, io: &mut dyn Io, token: Token) -> bool {
        let mut start = [0; 1024];
        match recv(io.fd(token), &mut start, RecvFlags::PEEK) {
            Err(Errno::AGAIN | Errno::INTR) => return (io.watch(token, Interest::Read), false).1,
            Ok((length @ 1.., _)) => {
                let purpose = match purpose_of(&start[..length]) {
                    Ok(None) if length < start.len() => return true,
                    found => found.ok().flatten(),
                };
                let (_, door) = self
                    .doors
                    .iter()
                    .find(|(own, _)| Some(*own) == purpose)
                    .unwrap_or(&self.doors[0]);
                io.fd(token).try_clone_to_owned().into_iter().for_each(door);
            }
            _ => {}
        }
        self.waiting.remove(&token);
        io.close(token);
        false
    }
}

impl Service for Porter {
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant) {
        match completion {
            Completion::Accepted(Ok(socket)) => self.accepted.push(socket),
            Completion::Accepted(Err(cause)) => {
                tracing::warn!("cannot accept connections for now: {cause}");
                self.rest_until = Some(now + ACCEPT_REST);
            }
            _ => self.readable.push(token),
        }
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        if let Some(listener) = self.listener.as_mut().err().and_then(Option::take) {
            self.listener = io.add(listener, self.owner).map_err(|_| None);
        }
        self.rest_until.take_if(|until| *until <= now);
        self.listener.iter().for_each(|&listener| io.accept(listener, self.rest_until.is_none()));
        for token in self.accepted.drain(..).filter_map(|socket| io.add(socket, self.owner).ok()) {
            self.waiting.insert(token);
            self.arrivals.push_back((token, now + HELLO_TIME));
            self.readable.push(token);
        }
        let mut readable = std::mem::take(&mut self.readable);
        readable.retain(|&token| self.waiting.contains(&token) && self.look(io, token));
        self.readable = readable;
        while let Some(&(token, deadline)) = self.arrivals.front() {
            if self.waiting.contains(&token) && now < deadline && self.waiting.len() <= MAX_WAITING
            {
                break;
            } else if self.waiting.remove(&token) {
                io.close(token);
            }
            self.arrivals.pop_front();
        }
        let (expiry, retry) = (
            self.arrivals.front().map(|&(_, deadline)| deadline),
            (!self.readable.is_empty()).then_some(now + PIECE_WAIT),
        );
        Next::At([expiry, retry, self.rest_until].into_iter().flatten().min())
    }
}
