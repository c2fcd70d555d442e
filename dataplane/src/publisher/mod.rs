//! The publisher: the handles that users hold, over the state machine in [`state`].

mod batch;
mod events;
mod flush;
mod guard;
mod laggards;
mod outlet;
mod reach;
mod requests;
mod session;
mod shutdown;
mod state;
mod table;
mod uplink;

pub use batch::{Batch, Flushed};
pub use events::{Client, Demand, PublisherEvent, WriteRequest};
pub(crate) use outlet::{Asked, MAX_GATED_BYTES, Outlet, Place};
pub(crate) use session::weight;

use crate::route::Hub;
use crate::{Config, Encode, Path, Pending, Reactor, Result};
use flush::Wait;
use state::State;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};
use table::Key;
use tautline_protocol::{leb128, value};

/// Publishes values under paths. Clones share one publisher.
///
/// When the last clone and the last handle made from it are dropped, it
/// [shuts down](Publisher::shutdown), and the drop waits for that.
#[derive(Clone)]
pub struct Publisher(Arc<Shared>);

struct Shared {
    hub: Arc<Hub<State>>,
    reactor: Reactor,
    address: Option<SocketAddr>,
    flush_timeout: Duration,
}

/// A published path. Dropping it unpublishes the path.
#[must_use = "dropping the handle unpublishes the path"]
pub struct Published {
    key: Key,
    wire_id: leb128::Short,
    publisher: Publisher,
}

/// The claim to a subtree that is published on [`Demand`]. Dropping it gives the claim up.
#[must_use = "dropping the handle gives the subtree up"]
pub struct DefaultPublisher {
    root: Path,
    publisher: Publisher,
}

impl Publisher {
    /// Starts a publisher on a threaded reactor of its own.
    ///
    /// It does not wait for the control plane; [`Publisher::registered`] does.
    pub fn new(config: &Config) -> Result<Self> {
        Self::on(&Reactor::threaded(config)?, config)
    }

    /// Starts a publisher on `reactor`.
    pub fn on(reactor: &Reactor, config: &Config) -> Result<Self> {
        let settings = &config.0;
        let (hub, address) = reach::start(settings, reactor, Instant::now())?;
        let flush_timeout = settings.publisher.flush_timeout.0;
        Ok(Self(Arc::new(Shared { hub, reactor: reactor.clone(), address, flush_timeout })))
    }

    /// The address at which subscribers reach it directly, if it listens on one.
    pub fn address(&self) -> Option<SocketAddr> {
        self.0.address
    }

    /// Publishes `path` with its first value.
    ///
    /// If a subscriber to a pattern that matches is full, this waits as [`Batch::flush`] does.
    pub fn publish(&self, path: impl AsRef<str>, value: impl Encode) -> Result<Published> {
        let (path, value, mut wait) = self.prepare(path.as_ref(), value)?;
        let key =
            self.block_on(None, |state, waker| state.publish(&path, &value, &mut wait, waker))?;
        let published = Published::new(key, self);
        self.0.reactor.submit_if_rung().map(|()| published)
    }

    /// As [`Publisher::publish`], without blocking the thread.
    pub async fn publish_async(
        &self,
        path: impl AsRef<str>,
        value: impl Encode,
    ) -> Result<Published> {
        let (path, value, mut wait) = self.prepare(path.as_ref(), value)?;
        let key = self.when(|state, waker| state.publish(&path, &value, &mut wait, waker)).await?;
        Ok(Published::new(key, self))
    }

    fn prepare(&self, path: &str, first: impl Encode) -> Result<(Path, Vec<u8>, Wait)> {
        let mut encoded = Vec::with_capacity(16);
        value::encode(&mut encoded, &first)?;
        Ok((Path::new(path)?, encoded, Wait::new(self.0.flush_timeout)))
    }

    /// Claims the subtree at `root`. A subscription to a path in it that nobody publishes comes
    /// here as a [`PublisherEvent::Demand`].
    pub fn publish_default(&self, root: impl AsRef<str>) -> Result<DefaultPublisher> {
        let root = Path::new(root.as_ref())?;
        self.act(|state| state.claim(&root))?;
        Ok(DefaultPublisher { root, publisher: self.clone() })
    }

    /// An empty batch. Keep it and flush it again and again, so that it never allocates.
    pub fn batch(&self) -> Batch {
        Batch::new(self.clone())
    }

    /// Resolves when the control plane has every name published so far, and the subscribers that
    /// were waiting for those names have had up to a second to connect.
    ///
    /// # Errors
    /// If it has refused one, or no replica can be reached. The publisher keeps trying regardless.
    pub fn registered(&self) -> Pending<()> {
        let (pending, promise) = Pending::new(&self.0.reactor);
        self.act(|state| state.await_registration(promise));
        pending
    }

    /// Turns [`PublisherEvent::Subscribed`] and [`PublisherEvent::Unsubscribed`] on or off.
    /// While 65,536 events lie unread, new subscriptions wait.
    pub fn report_subscriptions(&self, on: bool) {
        self.act(|state| state.inbox.reports_subscriptions = on);
    }

    /// Waits for the next event.
    pub fn recv(&self) -> Result<PublisherEvent> {
        self.block_on(None, State::next_event).map(|event| event.hand_over(self))
    }

    /// Waits for the next event, for at most `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<PublisherEvent> {
        self.block_on(Some(timeout), State::next_event).map(|event| event.hand_over(self))
    }

    /// As [`Publisher::recv`], without blocking the thread. Cancelling it loses nothing.
    pub async fn recv_async(&self) -> Result<PublisherEvent> {
        self.when(State::next_event).await.map(|event| event.hand_over(self))
    }

    /// Withdraws every name, and resolves when the subscribers have all that was flushed.
    ///
    /// # Errors
    /// If a subscriber took nothing for the shutdown timeout. It is told of a gap.
    pub fn shutdown(&self) -> Pending<()> {
        self.0.shutdown()
    }

    fn act<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        let result = self.0.hub.with(action);
        // A failed driver shows in the next call that can report it.
        let _ = self.0.reactor.submit_if_rung();
        result
    }

    /// Tries once without a waker, which is all that the usual call needs.
    #[inline]
    fn block_on<T>(
        &self,
        timeout: Option<Duration>,
        mut poll: impl FnMut(&mut State, Option<&Waker>) -> Poll<Result<T>>,
    ) -> Result<T> {
        let Shared { hub, reactor, .. } = &*self.0;
        match hub.with(|state| poll(state, None)) {
            Poll::Ready(result) => result,
            Poll::Pending => {
                reactor.block_on(timeout, |waker| hub.with(|state| poll(state, Some(waker))))
            }
        }
    }

    async fn when<T>(&self, mut poll: impl FnMut(&mut State, Option<&Waker>) -> Poll<T>) -> T {
        std::future::poll_fn(|context| self.act(|state| poll(state, Some(context.waker())))).await
    }
}

impl Shared {
    fn shutdown(&self) -> Pending<()> {
        let (pending, promise) = Pending::new(&self.reactor);
        self.hub.with(|state| state.shut_down(promise, Instant::now()));
        pending
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // The state machine logs a failure. An inline core on another thread may never be polled again.
        let _ = match self.reactor.makes_progress() {
            true => self.shutdown().wait(),
            false => self.shutdown().wait_timeout(Duration::from_secs(5)),
        };
    }
}

impl Published {
    fn new(key: Key, publisher: &Publisher) -> Self {
        Self { key, wire_id: leb128::Short::new(key.id), publisher: publisher.clone() }
    }

    /// The path.
    pub fn path(&self) -> Path {
        self.publisher.0.hub.with(|state| state.table.path(self.key.id).clone())
    }

    /// How many subscribers get this path now.
    pub fn subscribers(&self) -> usize {
        self.publisher.0.hub.with(|state| state.table.audience(self.key.id).len())
    }

    /// Lets writes to this path through as [`PublisherEvent::Write`]. At first they are refused.
    pub fn accept_writes(&self, on: bool) {
        self.publisher.0.hub.with(|state| state.table.set_writable(self.key.id, on));
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        self.publisher.act(|state| state.unpublish(self.key.id));
    }
}

impl Drop for DefaultPublisher {
    fn drop(&mut self) {
        self.publisher.act(|state| state.disclaim(&self.root));
    }
}
