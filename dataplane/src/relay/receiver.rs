//! The publisher's end: a node with a sponsor, which answers requests by the way that they came.

use super::port::Port;
use super::sponsorship::Sponsorship;
use super::stream::{Stream, socket_pair};
use super::tables::Book;
use super::{clock_ms, is_newer};
use crate::reactor::{Completion, Io, Next, Owner, Service, Token};
use crate::resolver::Enrolment;
use crate::route::Role;
use crate::{Error, Reactor, Result};
use ahash::AHashMap;
use slotmap::SecondaryMap;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};
use tautline_ebpf::packet::{Address, Head, MAX_DATAGRAM, kind};
use tautline_ebpf::rule::{self, Outcome};
use tautline_identity::settings::Settings;

const HOUSEKEEPING: Duration = Duration::from_secs(1);

/// The publisher, as its node sees it.
pub(crate) trait Owned: Send {
    /// The node's id once others can reach it, or why they cannot.
    fn reachable(&self, node: Result<u64>);
    fn take_on(&self, socket: OwnedFd);
    /// A subscriber has fallen silent, and its session is over.
    fn note_lost(&self);
    fn has_stopped(&self) -> bool;
}

struct Session {
    /// New for each session, so that a requester can tell that it was forgotten.
    id: u64,
    /// The neighbour and the lane that data goes back by.
    way: (u64, u8),
    /// The newest counter seen. Only a newer one moves the way or keeps the session alive.
    counter: u32,
    heard_at: Instant,
    stream: Option<(Stream, Option<Token>)>,
    due: Option<Instant>,
}

struct Receiver {
    publisher: Box<dyn Owned>,
    owner: Owner,
    sponsorship: Sponsorship,
    book: Book,
    port: Option<Port>,
    sessions: AHashMap<u64, Session>,
    sockets: SecondaryMap<Token, u64>,
    max_sessions: usize,
    silence: Duration,
    allows_direct: bool,
    housekeeping_at: Instant,
}

pub(crate) fn start(
    settings: &Settings,
    reactor: &Reactor,
    publisher: Box<dyn Owned>,
) -> Result<()> {
    let sponsorship =
        Sponsorship::new(settings, Enrolment::start(settings, reactor)?, reactor, false)?;
    let (max_sessions, silence, allows_direct) =
        (settings.publisher.max_subscribers, settings.relay.silence.0, settings.relay.direct);
    reactor.start(
        0,
        Box::new(move |owner| {
            let (book, (port, sessions, sockets)) =
                (Book::in_memory(max_sessions.saturating_add(64), 0), Default::default());
            Box::new(Receiver {
                publisher,
                owner,
                sponsorship,
                book,
                port,
                sessions,
                sockets,
                max_sessions,
                silence,
                allows_direct,
                housekeeping_at: Instant::now(),
            })
        }),
    );
    Ok(())
}

impl Receiver {
    fn packet(&mut self, port: &Port, head: &Head, payload: &[u8], source: &Address, now: Instant) {
        let (now_ms, asker) = (clock_ms(), rule::asker(head, &self.book));
        match head.kind() {
            kind::HELLO => _ = self.sponsorship.door.hello(head, source, now_ms, &mut self.book),
            kind::CHALLENGE | kind::HEARTBEAT_RESPONSE => {
                self.sponsorship.received(head, source, port, &mut self.book, now)
            }
            _ if head.hops() == 0 && !self.allows_direct => {}
            kind::REQUEST | kind::PROBE if head.receiver == self.sponsorship.id => {
                match rule::authenticate(head, asker, source, now_ms / 1000, &mut self.book) {
                    Ok(neighbour) => {
                        self.request(head, payload, asker, now).into_iter().for_each(|response| {
                            // The way back must be proven for the same size.
                            port.send(
                                &response.tagged(&neighbour.side.key),
                                &[0; MAX_DATAGRAM][..payload.len()],
                                source,
                            )
                        })
                    }
                    Err(Outcome::Stranger | Outcome::Moved) => {
                        self.sponsorship
                            .door
                            .challenge(asker, head, source, now_ms)
                            .inspect(|challenge| port.send(challenge, &[], source));
                    }
                    Err(_) => {}
                }
            }
            _ => {}
        }
    }

    /// Gives the response to a probe.
    fn request(&mut self, head: &Head, payload: &[u8], asker: u64, now: Instant) -> Option<Head> {
        let way = (asker, head.lane());
        if head.is_probe() && self.sessions.len() < self.max_sessions {
            let new = || Session {
                id: fastrand::u64(..1 << 48),
                way,
                counter: head.counter(),
                heard_at: now,
                stream: None,
                due: None,
            };
            self.sessions.entry(head.requester).or_insert_with(new);
        }
        let session = self.sessions.get_mut(&head.requester)?;
        if is_newer(head.counter(), session.counter) {
            session.counter = head.counter();
            session.heard_at = now;
            let is_in_use = !head.is_probe() || head.next[2] == 1;
            let has_moved = is_in_use && std::mem::replace(&mut session.way, way) != way;
            if let Some((stream, _)) = &mut session.stream {
                if has_moved {
                    stream.rerouted();
                }
                if is_in_use && head.is_probe() {
                    stream.route_works(now);
                }
                session.due = Some(now);
            }
        }
        if head.is_probe() {
            let response = Head::new(
                kind::PROBE_RESPONSE,
                head.requester,
                head.receiver,
                head.lane(),
                head.counter(),
            );
            return Some(Head { next: [0, 0, 0, session.id << 16], ..response });
        }
        match &mut session.stream {
            Some((stream, _)) => stream.received(payload, now),
            None => session.stream = Stream::accept(payload, now).map(|stream| (stream, None)),
        }
        session.due = Some(now);
        None
    }

    /// Runs the sessions that are due, ends those that are over, and gives when the next is due.
    fn drive(&mut self, io: &mut dyn Io, stopping: bool, now: Instant) -> Option<Instant> {
        let (port, receiver) = (self.port.as_ref()?, self.sponsorship.id);
        self.sessions.retain(|&requester, session| {
            let is_silent = session.heard_at + self.silence <= now;
            if is_silent && session.stream.is_some() {
                self.publisher.note_lost();
                tracing::warn!(
                    "lost a subscriber behind a relay: it was silent for {:?}",
                    self.silence
                );
            }
            let mut is_over = stopping || is_silent;
            if !is_over && session.due.take_if(|at| *at <= now).is_none() {
                return true;
            }
            let Some((stream, token)) = &mut session.stream else { return !is_over };
            let back = self.book.neighbours.get(&session.way.0).map(|neighbour| neighbour.side);
            let head = back.map(|back| {
                (
                    Head::new(kind::RESPONSE, requester, receiver, session.way.1, 0)
                        .tagged(&back.key),
                    back.address,
                )
            });
            let send = &mut |datagram: &[u8]| {
                head.iter().for_each(|(head, to)| port.send(head, datagram, to))
            };
            if token.is_none()
                && let Ok((ours, theirs)) = socket_pair()
            {
                *token = io
                    .add(ours, self.owner)
                    .ok()
                    .inspect(|&token| _ = self.sockets.insert(token, requester));
                self.publisher.take_on(theirs);
            }
            session.due = token.and_then(|token| stream.drive(io, token, send, now));
            is_over |= token.is_none() || stream.peer_ended;
            if is_over {
                stream.close(send, now);
                token.inspect(|&token| (self.sockets.remove(token), io.close(token)).1);
            }
            !is_over
        });
        self.sessions.values().filter_map(|session| session.due).min()
    }
}

impl Service for Receiver {
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant) {
        let session =
            self.sockets.get(token).and_then(|requester| self.sessions.get_mut(requester));
        match (session, completion) {
            (Some(Session { stream: Some((stream, _)), due, .. }), Completion::Ready(interest)) => {
                (stream.ready[interest as usize], *due) = (true, Some(now))
            }
            _ => self.port.iter_mut().for_each(|port| port.is_readable = true),
        }
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        self.sponsorship.read_answers(&mut self.book, now);
        if let Some(sponsor) = self.sponsorship.newly_found()
            && let Err(cause) = Port::facing(&mut self.port, &sponsor, io)
        {
            self.sponsorship.rest(Error::io("cannot open a UDP socket", cause), now);
        }
        if let Some(mut port) = self.port.take() {
            port.receive(io, self.owner, |port, packet, source| {
                packet
                    .into_iter()
                    .for_each(|(head, payload)| self.packet(port, &head, payload, &source, now))
            });
            self.port = Some(port);
        }
        let beat_at = self.sponsorship.tick(self.port.as_ref(), now);
        if let Some(news) = self.sponsorship.take_news() {
            self.publisher.reachable(news.map(|()| self.sponsorship.id));
        }
        let mut stopping = false;
        if self.housekeeping_at <= now {
            self.housekeeping_at = now + HOUSEKEEPING;
            stopping = self.publisher.has_stopped();
            self.book.sweep(clock_ms() / 1000);
        }
        let due = self.drive(io, stopping, now);
        if stopping {
            self.port.iter_mut().for_each(|port| port.close(io));
            self.sponsorship.enrolment.with(|enrolment| enrolment.links().stop());
            return Next::Finished;
        }
        let unread = self.port.as_ref().is_some_and(|port| port.is_readable).then_some(now);
        Next::At([beat_at, due, unread, Some(self.housekeeping_at)].into_iter().flatten().min())
    }
}
