//! The application's end of a subscriber's queue.

use super::queue::{Delivery, Notice, Queue, SlotPaths, Waiter};
use super::state::State;
use crate::reactor::Descriptor;
use crate::route::{Borrower, Hub};
use crate::{Error, ErrorKind, Path, Pattern, Position, Reactor, Result, ValueRef};
use std::fmt;
use std::os::fd::BorrowedFd;
use std::slice::Iter;
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant, SystemTime};
use tautline_identity::metrics;
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value;
use tautline_session::chunk;
use tautline_session::stack::Linked;

/// Everything that a [`Subscriber`](super::Subscriber) receives, in order, a batch at a time.
///
/// While it is not read the subscriber stops taking data, and publishers wait and then evict it.
pub struct Updates {
    hub: Arc<Hub<State>>,
    reactor: Reactor,
    queue: Arc<Queue>,
    /// What the application has in its hands, and how many events that is.
    batch: Vec<Linked<Delivery>>,
    count: usize,
    paths: Vec<Option<Path>>,
    descriptor: OnceLock<Descriptor>,
}

/// A batch of events, which borrow from [`Updates`] until it is read again.
pub struct Events<'a> {
    /// What is left of the present delivery.
    rest: Iter<'a, chunk::Event>,
    delivery: Option<&'a Delivery>,
    /// The deliveries after it, and their events.
    later: Iter<'a, Linked<Delivery>>,
    later_count: usize,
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
    /// One of the chunk's own.
    // Two words, and no more, travel in registers. A third makes callers copy it through memory.
    event: &'a chunk::Event,
    delivery: &'a Delivery,
}

impl<'a> Update<'a> {
    /// The path.
    #[inline]
    #[allow(unsafe_code)]
    pub fn path(&self) -> &'a Path {
        // SAFETY: `admit_batch` has pointed it at the paths of the `Updates` that `'a` borrows.
        let paths = unsafe { self.delivery.paths.get() };
        paths[self.index()].as_ref().expect("a slot is bound before its first update")
    }

    /// The value, borrowed from the batch.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn value(&self) -> ValueRef<'a> {
        // SAFETY: an `Update` is made only of a chunk and one of its updates.
        unsafe { self.delivery.chunk.decode(self.event) }
    }

    /// When its publisher flushed it, by that host's clock. A current value keeps the time of its
    /// own flush, however long ago that was. There is none from a publisher that sends no stamps.
    #[inline]
    pub fn time(&self) -> Option<SystemTime> {
        self.stamp().time()
    }

    /// Its place in its publisher's log, which is the same for every subscriber and on every route.
    /// There is none from a publisher that sends no stamps.
    #[inline]
    pub fn position(&self) -> Option<Position> {
        self.stamp().position()
    }

    #[inline]
    pub(crate) fn stamp(&self) -> Stamp {
        self.delivery.chunk.stamp(self.event)
    }

    /// The value in the encoding that needs no shape.
    #[inline(always)]
    pub(crate) fn encoded<'b>(&self, scratch: &'b mut Vec<u8>) -> &'b [u8]
    where
        'a: 'b,
    {
        let encoded = self.delivery.chunk.value(self.event);
        let shapes = self.delivery.chunk.shapes();
        let Some(shape) = value::shape_id(encoded).and_then(|id| shapes.get(id)) else {
            return encoded;
        };
        scratch.clear();
        value::expand(encoded, shape, scratch);
        scratch
    }

    /// A small number that stands for the path, to index an array with instead of hashing the path.
    /// Once the path is unpublished, unsubscribed or in a gap, a later batch may give it to another path.
    #[inline]
    pub fn index(&self) -> usize {
        self.event.slot as usize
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
        let event = match self.rest.next() {
            Some(event) => event,
            None => self.enter_next_delivery()?,
        };
        let delivery = self.delivery?;
        let Some(notice) = event.notice() else {
            return Some(Event::Update(Update { event, delivery }));
        };
        Some(match &delivery.notices[notice] {
            Notice::Subscribed(pattern) => Event::Subscribed(pattern),
            Notice::Waiting(pattern, cause) => Event::Waiting { pattern, cause },
            Notice::Gap(path, cause) => Event::Gap { path, cause },
            Notice::Unpublished(path) => Event::Unpublished(path),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let count = self.rest.len() + self.later_count;
        (count, Some(count))
    }
}

impl<'a> Events<'a> {
    /// Gives its first event.
    #[inline(always)]
    fn enter_next_delivery(&mut self) -> Option<&'a chunk::Event> {
        loop {
            let delivery: &Delivery = self.later.next()?;
            self.delivery = Some(delivery);
            self.rest = delivery.chunk.events().iter();
            self.later_count -= self.rest.len();
            if let Some(event) = self.rest.next() {
                return Some(event);
            }
        }
    }
}

impl ExactSizeIterator for Events<'_> {}

impl Updates {
    pub(super) fn new(hub: Arc<Hub<State>>, reactor: Reactor, queue: Arc<Queue>) -> Self {
        Self {
            hub,
            reactor,
            queue,
            batch: Vec::new(),
            count: 0,
            paths: Vec::new(),
            descriptor: OnceLock::new(),
        }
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
        self.wait_for_events(Some(Duration::ZERO))?;
        Ok(self.events())
    }

    /// As [`Updates::recv`], without blocking the thread. Cancelling it loses nothing.
    pub async fn recv_async(&mut self) -> Result<Events<'_>> {
        std::future::poll_fn(|context| self.poll_batch(context.waker())).await?;
        Ok(self.events())
    }

    /// A descriptor for the caller's own event loop. It is readable for as long as
    /// [`Updates::try_recv`] has events or an error to give. Only poll it; never read it.
    ///
    /// On an inline reactor it is also readable when the core has work, which `try_recv` then does.
    ///
    /// # Errors
    /// If the process is out of descriptors, or this thread has not made the inline reactor.
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        if self.descriptor.get().is_none() {
            let made = Descriptor::new(&self.reactor)?;
            self.queue.keep_set(self.descriptor.get_or_init(|| made).signal.clone());
            self.hub.recall_loan();
        }
        self.descriptor.get().map(Descriptor::fd).ok_or_else(Error::closed)
    }

    /// For a caller on a core, which must not block.
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Result<Events<'_>>> {
        self.poll_batch(waker).map_ok(|()| self.events())
    }

    fn poll_batch(&mut self, waker: &Waker) -> Poll<Result<()>> {
        self.hub.recall_loan();
        while !self.take_batch()? {
            self.queue.wake_at_next(waker, Waiter::Other);
            if !self.queue.has_events() {
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn wait(&mut self, timeout: Option<Duration>) -> Result<()> {
        if self.wait_for_events(timeout)? {
            return Ok(());
        }
        Err(Error::timed_out(timeout.unwrap_or_default()))
    }

    /// Says whether there are any.
    fn wait_for_events(&mut self, timeout: Option<Duration>) -> Result<bool> {
        if self.take_batch()? {
            return Ok(true);
        }
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut left = timeout;
        loop {
            self.wait_for_delivery(left, deadline)?;
            if self.take_batch()? {
                return Ok(true);
            }
            left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return Ok(false);
            }
        }
    }

    /// It can also return early.
    #[inline]
    fn wait_for_delivery(
        &self,
        timeout: Option<Duration>,
        deadline: Option<Instant>,
    ) -> Result<()> {
        let Self { hub, reactor, queue, .. } = self;
        if hub.has_loan() {
            hub.read_loan(&**queue, reactor.idle(), deadline);
            return Ok(());
        }
        if let Some(spun) = reactor.spin_until(timeout, || queue.has_events()) {
            return spun;
        }
        if timeout == Some(Duration::ZERO) {
            return reactor.keep_turning();
        }
        let may_borrow = !reactor.is_inline() && self.descriptor.get().is_none();
        let waiter = if may_borrow { Waiter::Blocked } else { Waiter::Other };
        let waited = reactor.block_on(timeout, |waker| {
            if !queue.has_events() {
                queue.wake_at_next(waker, waiter);
            }
            if queue.has_events() || hub.has_loan() { Poll::Ready(Ok(())) } else { Poll::Pending }
        });
        queue.stop_waiting();
        match waited {
            Err(cause) if cause.kind() == ErrorKind::TimedOut => Ok(()),
            waited => waited,
        }
    }

    /// Gives back the batch that has been read, and takes all that waits. Says whether that holds events.
    #[inline]
    fn take_batch(&mut self) -> Result<bool> {
        if !self.batch.is_empty() {
            self.retire();
        }
        let is_closed = self.queue.is_closed.load(SeqCst);
        if !self.queue.is_empty() {
            self.queue.take_all(&mut self.batch);
            self.admit_batch();
        }
        self.queue.update_signal();
        if self.count == 0 && !self.batch.is_empty() {
            self.retire();
        }
        if self.count == 0 && is_closed { Err(Error::closed()) } else { Ok(self.count > 0) }
    }

    #[inline]
    fn admit_batch(&mut self) {
        let mut notices = 0;
        for delivery in &mut self.batch {
            self.count += delivery.chunk.events().len();
            notices += delivery.notices.len();
            while let Some((slot, path)) = delivery.bound.pop() {
                if slot as usize >= self.paths.len() {
                    self.paths.resize(slot as usize + 1, None);
                }
                self.paths[slot as usize] = Some(path);
            }
        }
        for delivery in &mut self.batch {
            delivery.paths = SlotPaths::of(&self.paths);
        }
        metrics::DELIVERED.add(self.count - notices);
        if self.descriptor.get().is_some() {
            self.settle_early();
        }
        self.resume_sources();
    }

    /// An event loop does not come back until more has arrived, so nothing that brings more may wait for its next call.
    fn settle_early(&mut self) {
        for delivery in self.batch.iter_mut().filter(|delivery| !delivery.marks.is_empty()) {
            self.hub.with(|state| state.acknowledge_rounds(delivery));
        }
        fence(SeqCst);
    }

    #[inline]
    fn resume_sources(&self) {
        if self.queue.has_paused.load(SeqCst) {
            self.hub.with(State::resume);
        }
    }

    fn retire(&mut self) {
        self.count = 0;
        for mut delivery in self.batch.drain(..) {
            if !delivery.released.is_empty() || !delivery.marks.is_empty() {
                for &slot in &delivery.released {
                    self.paths.get_mut(slot as usize).and_then(Option::take);
                }
                self.hub.with(|state| state.note_read(&mut delivery));
            }
            self.queue.spares.put(delivery);
        }
        // A core that paused as the batch was taken may have missed that. The fence waits until now,
        // where it delays no update.
        fence(SeqCst);
        self.resume_sources();
    }

    #[inline]
    fn events(&self) -> Events<'_> {
        Events {
            rest: [].iter(),
            delivery: None,
            later: self.batch.iter(),
            later_count: self.count,
        }
    }
}

impl Drop for Updates {
    fn drop(&mut self) {
        self.hub.recall_loan();
        self.hub.with(|state| state.stop_queueing(&mut self.batch));
    }
}
