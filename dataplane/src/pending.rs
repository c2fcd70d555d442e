//! Results that come later, to be awaited or waited for.

use crate::route::Links;
use crate::{Error, ErrorKind, Reactor, Result};
use parking_lot::Mutex;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

struct Slot<T> {
    result: Option<Result<T>>,
    is_taken: bool,
    waker: Option<Waker>,
}

/// The result of something that is already under way. Await it on any runtime, or
/// [`wait`](Pending::wait) for it. Dropping it only drops the result.
///
/// It gives its result once. Waiting for it after that fails with [`ErrorKind::Closed`].
pub struct Pending<T> {
    slot: Arc<Mutex<Slot<T>>>,
    reactor: Reactor,
}

/// The other end of a [`Pending`]. Dropped unkept, it reports a shutdown.
pub(crate) struct Promise<T>(Option<Arc<Mutex<Slot<T>>>>);

impl<T> Pending<T> {
    pub(crate) fn new(reactor: &Reactor) -> (Self, Promise<T>) {
        let slot = Arc::new(Mutex::new(Slot { result: None, is_taken: false, waker: None }));
        (Self { slot: slot.clone(), reactor: reactor.clone() }, Promise(Some(slot)))
    }

    /// Blocks until the result is there.
    pub fn wait(self) -> Result<T> {
        self.reactor.block_on(None, |waker| self.poll_with(waker))
    }

    /// Blocks for at most `timeout`. After [`ErrorKind::TimedOut`] it
    /// can be waited for again.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<T> {
        self.reactor.block_on(Some(timeout), |waker| self.poll_with(waker))
    }

    pub(crate) fn poll_with(&self, waker: &Waker) -> Poll<Result<T>> {
        let mut slot = self.slot.lock();
        if let Some(result) = slot.result.take() {
            slot.is_taken = true;
            return Poll::Ready(result);
        }
        if slot.is_taken {
            return Poll::Ready(Err(Error::new(
                ErrorKind::Closed,
                "it has already given its result",
            )));
        }
        slot.waker = Some(waker.clone());
        Poll::Pending
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        self.poll_with(context.waker())
    }
}

impl<T> Promise<T> {
    pub fn keep(mut self, result: Result<T>, links: &mut Links) {
        links.wake(self.settle(|| result));
    }

    /// Whether nobody can ever see the result.
    pub fn is_abandoned(&self) -> bool {
        self.0.as_ref().is_none_or(|slot| Arc::strong_count(slot) == 1)
    }

    fn settle(&mut self, result: impl FnOnce() -> Result<T>) -> Option<Waker> {
        let shared = self.0.take()?;
        let mut slot = shared.lock();
        slot.result = Some(result());
        slot.waker.take()
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        if let Some(waker) = self.settle(|| Err(Error::closed())) {
            wake(waker);
        }
    }
}

/// A waker is the only code of the application that runs on a core, and its panic must not end that core.
#[inline]
pub(crate) fn wake(waker: Waker) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| waker.wake()));
}
