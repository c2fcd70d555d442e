//! The application's end of a subscriber's queue.

use super::queue::{Chunk, Notice, Record};
use super::state::State;
use crate::route::Hub;
use crate::{Error, ErrorKind, Path, Pattern, Reactor, Result, ValueRef};
use std::fmt;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;
use tautline_protocol::value;

/// Everything that a [`Subscriber`](super::Subscriber) receives, in order, a batch at a time.
///
/// While it is not read the subscriber stops taking data, and publishers wait and then evict it.
pub struct Updates {
    hub: Arc<Hub<State>>,
    reactor: Reactor,
    chunk: Chunk,
    paths: Vec<Option<Path>>,
}

/// A batch of events, which borrow from [`Updates`] until it is read again.
pub struct Events<'a> {
    rest: std::slice::Iter<'a, Record>,
    updates: &'a Updates,
}

/// Something that has happened to a subscription.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A path's current value at first, then each change.
    Update(Update<'a>),
    /// Changes of this path may be missing from here. Its next update is its current value.
    #[non_exhaustive]
    Gap {
        /// The path.
        path: &'a Path,
        /// What broke the stream.
        cause: &'a Error,
    },
    /// The path is gone, and every change that it had has been delivered.
    Unpublished(&'a Path),
    /// Every current value of this subscription has been delivered.
    Subscribed(&'a Pattern),
    /// A durable subscription has no publisher, or cannot use one. It keeps trying.
    #[non_exhaustive]
    Waiting {
        /// The path or pattern subscribed to.
        pattern: &'a Pattern,
        /// What it is waiting for.
        cause: &'a Error,
    },
}

/// A value of a path.
#[derive(Clone, Copy)]
pub struct Update<'a> {
    record: &'a Record,
    updates: &'a Updates,
}

impl<'a> Update<'a> {
    /// The path.
    #[inline]
    pub fn path(&self) -> &'a Path {
        self.updates.paths[self.index()].as_ref().expect("a slot is bound before its first update")
    }

    /// The value, borrowed from the batch.
    #[inline(always)]
    pub fn value(&self) -> ValueRef<'a> {
        let spilled = self.record.0[0] == Record::SPILLED;
        let decoded = if spilled {
            value::decode(&self.updates.chunk.bytes[self.record.offset()..])
        } else {
            value::decode(&self.record.0)
        };
        decoded.expect("it was checked when it arrived")
    }

    /// The value as it travels.
    #[inline]
    pub(crate) fn encoded(&self) -> &'a [u8] {
        let bytes = if self.record.0[0] == Record::SPILLED {
            &self.updates.chunk.bytes[self.record.offset()..]
        } else {
            &self.record.0
        };
        &bytes[..value::measure(bytes).ok().flatten().expect("it was checked when it arrived")]
    }

    /// A small number that stands for the path, to index an array with instead of hashing the path.
    /// Once the path is unpublished, unsubscribed or in a gap, a later batch may give it to another path.
    #[inline]
    pub fn index(&self) -> usize {
        self.record.slot()
    }
}

impl fmt::Debug for Update<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").field("path", self.path()).field("value", &self.value()).finish()
    }
}

impl<'a> Iterator for Events<'a> {
    type Item = Event<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Event<'a>> {
        let (record, updates) = (self.rest.next()?, self.updates);
        if record.0[0] != Record::NOTICE {
            return Some(Event::Update(Update { record, updates }));
        }
        Some(match &updates.chunk.notices[record.offset()] {
            Notice::Subscribed(pattern) => Event::Subscribed(pattern),
            Notice::Waiting(pattern, cause) => Event::Waiting { pattern, cause },
            Notice::Gap(path, cause) => Event::Gap { path, cause },
            Notice::Unpublished(path) => Event::Unpublished(path),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl ExactSizeIterator for Events<'_> {}

impl Updates {
    pub(super) fn new(hub: Arc<Hub<State>>, reactor: Reactor) -> Self {
        Self { hub, reactor, chunk: Chunk::default(), paths: Vec::new() }
    }

    /// Waits for at least one event, and gives all that there are.
    ///
    /// # Errors
    /// [`ErrorKind::Closed`] once the subscriber is gone and everything has been read.
    pub fn recv(&mut self) -> Result<Events<'_>> {
        self.wait(None).map(|()| self.events())
    }

    /// As [`Updates::recv`], with [`ErrorKind::TimedOut`] after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Events<'_>> {
        self.wait(Some(timeout)).map(|()| self.events())
    }

    /// The events that there are now, which may be none.
    pub fn try_recv(&mut self) -> Result<Events<'_>> {
        match self.wait(Some(Duration::ZERO)) {
            Err(error) if error.kind() != ErrorKind::TimedOut => Err(error),
            _ => Ok(self.events()),
        }
    }

    /// As [`Updates::recv`], without blocking the thread. Cancelling it loses nothing.
    pub async fn recv_async(&mut self) -> Result<Events<'_>> {
        self.retire();
        std::future::poll_fn(|context| swap(&self.hub, &mut self.chunk, context.waker())).await?;
        Ok(self.events())
    }

    /// For a caller on a core, which must not block.
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Result<Events<'_>>> {
        self.retire();
        swap(&self.hub, &mut self.chunk, waker).map_ok(|()| self.events())
    }

    fn wait(&mut self, timeout: Option<Duration>) -> Result<()> {
        self.retire();
        self.reactor.block_on(timeout, |waker| swap(&self.hub, &mut self.chunk, waker))
    }

    fn retire(&mut self) {
        self.chunk
            .released
            .iter()
            .for_each(|&slot| _ = self.paths.get_mut(slot as usize).map(Option::take));
        self.chunk.clear();
    }

    fn events(&mut self) -> Events<'_> {
        for (slot, path) in self.chunk.bound.drain(..) {
            if slot as usize >= self.paths.len() {
                self.paths.resize(slot as usize + 1, None);
            }
            self.paths[slot as usize] = Some(path);
        }
        Events { rest: self.chunk.records().iter(), updates: self }
    }
}

fn swap(hub: &Hub<State>, spent: &mut Chunk, waker: &Waker) -> Poll<Result<()>> {
    hub.with(|state| state.swap_chunk(spent, waker))
}

impl Drop for Updates {
    fn drop(&mut self) {
        self.hub.with(|state| state.stop_queueing(&mut self.chunk));
    }
}
