//! The queue in which a publisher's events wait for its application.

use super::client::Client;
use super::cores::SessionId;
use crate::reactor::Signal;
use crate::route::Links;
use crate::{Path, Pattern};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Waker;

const MAX_EVENTS: usize = 1 << 16;
const MAX_WRITE_BYTES: usize = 256 << 20;

/// Who waits for the reply to a write.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub(super) session: SessionId,
    pub(super) request: u64,
    /// It came as an item, not a message, and so does its reply.
    pub(super) is_binary: bool,
}

/// An event as plain data. The public ones act on the publisher when dropped, so none exists under a lock.
pub(super) enum Occurred {
    Write {
        caller: Caller,
        path: Path,
        client: Client,
        value: Vec<u8>,
    },
    Demand(Path, Client),
    Subscribed(Path, Client),
    Unsubscribed(Path, Client),
    /// Only at an edge: a session has begun to want a pattern, or has ceased to.
    Interest(SessionId, Client, Pattern),
    Disinterest(SessionId, Pattern),
}

impl Occurred {
    fn bytes(&self) -> usize {
        if let Self::Write { value, .. } = self { value.len() } else { 0 }
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    pub reports_subscriptions: AtomicBool,
    is_full: AtomicBool,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    events: VecDeque<Occurred>,
    write_bytes: usize,
    readers: Vec<Waker>,
    /// Set while there are events, or none will come any more.
    signal: Option<Arc<Signal>>,
    is_closed: bool,
}

/// What a reader has found.
pub(super) enum Taken {
    Event(Occurred),
    /// As `Event`, and the subscriptions that were waiting for room can go on.
    EventThatMadeRoom(Occurred),
    Nothing,
    Closed,
}

impl Inbox {
    pub fn push(&self, event: Occurred, links: &mut Links) {
        self.add(&mut self.queue.lock(), event, links);
    }

    /// Writes take at most half of the places, so that they alone never hold up subscriptions.
    pub fn push_write(&self, write: Occurred, links: &mut Links) -> bool {
        let mut queue = self.queue.lock();
        let has_room = queue.events.len() < MAX_EVENTS / 2
            && queue.write_bytes + write.bytes() <= MAX_WRITE_BYTES;
        if has_room {
            self.add(&mut queue, write, links);
        }
        has_room
    }

    fn add(&self, queue: &mut Queue, event: Occurred, links: &mut Links) {
        queue.write_bytes += event.bytes();
        queue.events.push_back(event);
        self.is_full.store(queue.events.len() >= MAX_EVENTS, Relaxed);
        queue.announce(links);
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub fn close(&self, links: &mut Links) {
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        queue.announce(links);
    }

    pub fn take(&self, waker: Option<&Waker>) -> Taken {
        let mut queue = self.queue.lock();
        let Some(event) = queue.events.pop_front() else {
            if queue.is_closed {
                return Taken::Closed;
            }
            if let Some(waker) = waker
                && !queue.readers.iter().any(|other| other.will_wake(waker))
            {
                queue.readers.push(waker.clone());
            }
            return Taken::Nothing;
        };
        queue.write_bytes -= event.bytes();
        if let Some(signal) = &queue.signal
            && queue.events.is_empty()
            && !queue.is_closed
        {
            signal.clear();
        }
        if queue.events.len() + 1 != MAX_EVENTS {
            return Taken::Event(event);
        }
        self.is_full.store(false, Relaxed);
        Taken::EventThatMadeRoom(event)
    }

    pub fn keep_set(&self, signal: Arc<Signal>) {
        let mut queue = self.queue.lock();
        if !queue.events.is_empty() || queue.is_closed {
            signal.set();
        }
        queue.signal = Some(signal);
    }
}

impl Queue {
    fn announce(&mut self, links: &mut Links) {
        if !self.readers.is_empty() {
            links.wake(self.readers.drain(..));
        }
        if let Some(signal) = &self.signal {
            signal.set();
        }
    }
}
