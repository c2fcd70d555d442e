//! The fallback driver: the same completions, made from mio's edge-triggered readiness.

use super::io::{Completion, Interest, Io, Owner, Sink, Token};
use crate::Driver;
use mio::unix::SourceFd;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, SocketFlags};
use slotmap::{Key, KeyData, SlotMap, SparseSecondaryMap};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;
use tautline_identity::metrics::DRIVER_CALLS;

const DOORBELL: mio::Token = mio::Token(usize::MAX);
/// Reads or accepts for one descriptor in one turn, so that it cannot starve the others.
const SHARE: usize = 8;

struct Slot {
    fd: OwnedFd,
    owner: Owner,
    accepting: bool,
    receiving: bool,
    /// Whether someone waits to read, and to write.
    watched: [bool; 2],
    /// The last edge has not been read to its end.
    readable: bool,
    /// The peer has closed, so a short read does not mean that there is nothing more to learn.
    hung_up: bool,
}

pub(super) struct Epoll {
    poll: mio::Poll,
    events: mio::Events,
    slots: SlotMap<Token, Slot>,
    /// Sends that wait for room, with the bytes already written.
    blocked: SparseSecondaryMap<Token, (Vec<u8>, usize), ahash::RandomState>,
    completed: Vec<(Token, Completion<'static>)>,
    to_read: Vec<Token>,
    buffer: Box<[u8]>,
}

impl Epoll {
    pub fn new(doorbell: BorrowedFd<'_>) -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        poll.registry().register(
            &mut SourceFd(&doorbell.as_raw_fd()),
            DOORBELL,
            mio::Interest::READABLE,
        )?;
        let (events, buffer) = (mio::Events::with_capacity(1024), vec![0; 64 << 10].into());
        let (slots, blocked, completed, to_read) = Default::default();
        Ok(Self { poll, events, slots, blocked, completed, to_read, buffer })
    }

    fn write(&mut self, token: Token, buffer: Vec<u8>, mut done: usize) {
        let result = loop {
            DRIVER_CALLS.add(1);
            match rustix::net::send(&self.slots[token].fd, &buffer[done..], SendFlags::NOSIGNAL) {
                Ok(sent) if done + sent == buffer.len() => break Ok(()),
                Ok(sent) => done += sent,
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return drop(self.blocked.insert(token, (buffer, done))),
                Err(cause) => break Err(cause.into()),
            }
        };
        self.completed.push((token, Completion::Sent(buffer, result)));
    }

    fn schedule(&mut self, token: Token) {
        if self.slots[token].has_input() {
            self.to_read.push(token);
        }
    }
}

impl Slot {
    fn has_input(&self) -> bool {
        self.readable && (self.accepting || self.receiving)
    }

    fn read_once(&mut self, buffer: &mut [u8], mut emit: impl FnMut(Completion<'_>)) {
        DRIVER_CALLS.add(1);
        if self.accepting {
            match rustix::net::accept_with(&self.fd, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
                Err(Errno::AGAIN) => self.readable = false,
                Err(Errno::INTR) => {}
                result => {
                    self.accepting = result.is_ok();
                    emit(Completion::Accepted(result.map_err(Into::into)));
                }
            }
            return;
        }
        match rustix::net::recv(&self.fd, &mut *buffer, RecvFlags::empty()) {
            Ok((length @ 1.., _)) => {
                self.readable = length == buffer.len() || self.hung_up;
                emit(Completion::Received(&buffer[..length]));
            }
            Err(Errno::AGAIN) => self.readable = false,
            Err(Errno::INTR) => {}
            result => {
                self.receiving = false;
                emit(Completion::Ended(result.map(drop).map_err(Into::into)));
            }
        }
    }
}

impl Io for Epoll {
    fn driver(&self) -> Driver {
        Driver::Epoll
    }

    fn add(&mut self, fd: OwnedFd, owner: Owner) -> io::Result<Token> {
        let (raw, both) = (fd.as_raw_fd(), mio::Interest::READABLE | mio::Interest::WRITABLE);
        let (accepting, receiving, watched, readable, hung_up) = Default::default();
        let token =
            self.slots.insert(Slot { fd, owner, accepting, receiving, watched, readable, hung_up });
        let registered = self.poll.registry().register(
            &mut SourceFd(&raw),
            mio::Token(token.data().as_ffi() as usize),
            both,
        );
        registered.map(|()| token).inspect_err(|_| drop(self.slots.remove(token)))
    }

    fn fd(&self, token: Token) -> BorrowedFd<'_> {
        self.slots[token].fd.as_fd()
    }

    fn accept(&mut self, token: Token, on: bool) {
        if std::mem::replace(&mut self.slots[token].accepting, on) != on {
            self.schedule(token);
        }
    }

    fn receive(&mut self, token: Token, on: bool) {
        if std::mem::replace(&mut self.slots[token].receiving, on) != on {
            self.schedule(token);
        }
    }

    fn send(&mut self, token: Token, buffer: Vec<u8>) {
        assert!(!self.blocked.contains_key(token), "one send at a time");
        self.write(token, buffer, 0);
    }

    fn watch(&mut self, token: Token, interest: Interest) {
        self.slots[token].watched[interest as usize] = true;
    }

    fn close(&mut self, token: Token) {
        self.blocked.remove(token);
        if let Some(slot) = self.slots.remove(token) {
            // Closing is not enough if the descriptor has a duplicate.
            let _ = self.poll.registry().deregister(&mut SourceFd(&slot.fd.as_raw_fd()));
        }
    }

    fn has_work(&mut self) -> bool {
        !self.completed.is_empty() || !self.to_read.is_empty()
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = if self.has_work() { Some(Duration::ZERO) } else { timeout };
        let mut events = std::mem::replace(&mut self.events, mio::Events::with_capacity(0));
        DRIVER_CALLS.add(1);
        let polled = self.poll.poll(&mut events, timeout);
        for event in &events {
            let token = Token::from(KeyData::from_ffi(event.token().0 as u64));
            let Some(slot) = self.slots.get_mut(token) else { continue };
            let broken = event.is_error() || event.is_write_closed();
            slot.hung_up |= broken || event.is_read_closed();
            let ready = [event.is_readable() || slot.hung_up, event.is_writable() || broken];
            for interest in [Interest::Read, Interest::Write] {
                if ready[interest as usize] && std::mem::take(&mut slot.watched[interest as usize])
                {
                    self.completed.push((token, Completion::Ready(interest)));
                }
            }
            if ready[0] && !std::mem::replace(&mut slot.readable, true) {
                self.schedule(token);
            }
            if ready[1]
                && let Some((buffer, done)) = self.blocked.remove(token)
            {
                self.write(token, buffer, done);
            }
        }
        self.events = events;
        polled.or_else(
            |error| if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) },
        )
    }

    fn descriptor(&mut self) -> io::Result<BorrowedFd<'_>> {
        Ok(self.poll.registry().as_fd())
    }

    fn drain(&mut self, sink: &mut Sink<'_>) {
        for (token, completion) in self.completed.drain(..) {
            if let Some(slot) = self.slots.get(token) {
                sink(slot.owner, token, completion);
            }
        }
        self.to_read.retain(|&token| {
            let Some(slot) = self.slots.get_mut(token) else { return false };
            let owner = slot.owner;
            for _ in 0..SHARE {
                if slot.has_input() {
                    slot.read_once(&mut self.buffer, |completion| sink(owner, token, completion));
                }
            }
            slot.has_input()
        });
    }
}
