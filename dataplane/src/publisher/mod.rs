//! The publisher: the handles that users hold.
//!
//! A flush appends to the log. A [shard](shard::Shard) on each core follows it for that core's
//! sessions, and the [registration](registration::Registration) keeps the names at the control plane.

mod batch;
mod client;
mod common;
mod cores;
mod direct;
mod events;
mod flow;
mod inbox;
mod outlet;
mod reach;
mod registration;
mod shard;
mod uplink;

pub use batch::{Batch, Flushed};
pub use client::Client;
pub(crate) use cores::SessionId;
pub use events::{Demand, PublisherEvent, WriteRequest};
pub(crate) use inbox::Caller;
pub(crate) use outlet::{Asked, Outlet, Place};
pub(crate) use shard::{MAX_GATED_BYTES, weight};

use crate::reactor::{Descriptor, wall_clock};
use crate::{Config, Encode, Error, ErrorKind, Path, Pending, Reactor, Result};
use cores::Cores;
use flow::{Stall, Wait};
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::{Duration, Instant};
use tautline_protocol::stamp::Stamp;
use tautline_protocol::{key, value};
use tautline_session::batch::Key;
use tautline_session::log::Departure;

/// Publishes values under paths. Clones share one publisher.
///
/// When the last clone and the last handle made from it are dropped, it
/// [shuts down](Publisher::shutdown), and the drop waits for that.
#[derive(Clone)]
pub struct Publisher(Arc<Shared>);

struct Shared {
    cores: Cores,
    reactor: Reactor,
    flush_timeout: Duration,
    descriptor: OnceLock<Descriptor>,
}

/// A published path. Dropping it unpublishes the path.
#[must_use = "dropping the handle unpublishes the path"]
pub struct Published {
    key: Key,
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
        let incarnation = u64::from_le_bytes(key::random()).max(1);
        let first = Stamp { incarnation, offset: 1, nanos: 0 };
        let cores = Cores::start(settings, reactor, first, false)?;
        reach::start(settings, reactor, &cores)
            .inspect_err(|_| cores.registration.with(|registration| registration.finish()))?;
        Ok(Self(Arc::new(Shared {
            cores,
            reactor: reactor.clone(),
            flush_timeout: settings.publisher.flush_timeout.0,
            descriptor: OnceLock::new(),
        })))
    }

    /// The address at which subscribers reach it directly, if it listens on one. It changes when the
    /// host's address does, and is absent while an advertised name has yet to resolve.
    pub fn address(&self) -> Option<SocketAddr> {
        self.0.cores.registration.with(|registration| registration.direct.as_ref()?.address)
    }

    /// How many subscribers it has given up so far, because they stayed full or their host fell silent.
    pub fn evictions(&self) -> usize {
        self.0.cores.common.totals.evictions.load(Relaxed)
    }

    /// Publishes `path` with its first value.
    ///
    /// If a subscriber to a pattern that matches is full, this waits as [`Batch::flush`] does.
    pub fn publish(&self, path: impl AsRef<str>, value: impl Encode) -> Result<Published> {
        let Shared { cores, reactor, flush_timeout, .. } = &*self.0;
        let (path, value) = prepare(path.as_ref(), value)?;
        let concerns = |core, stall: &Stall| cores.would_get(core, stall, &path);
        cores.wait_for_room(reactor, &mut Wait::new(*flush_timeout), &concerns)?;
        self.add_path(&path, &value)
    }

    /// As [`Publisher::publish`], without blocking the thread.
    pub async fn publish_async(
        &self,
        path: impl AsRef<str>,
        value: impl Encode,
    ) -> Result<Published> {
        let Shared { cores, flush_timeout, .. } = &*self.0;
        let (path, value) = prepare(path.as_ref(), value)?;
        let mut wait = Wait::new(*flush_timeout);
        let room = std::future::poll_fn(|context| {
            let concerns = |core, stall: &Stall| cores.would_get(core, stall, &path);
            let room = cores.poll_room(&mut wait, &concerns, context.waker());
            self.0.submit();
            room
        });
        room.await?;
        self.add_path(&path, &value)
    }

    fn add_path(&self, path: &Path, value: &[u8]) -> Result<Published> {
        let key = self.0.cores.publish(path, value, Some(wall_clock()))?;
        let published = Published { key, publisher: self.clone() };
        self.0.reactor.submit_if_rung()?;
        Ok(published)
    }

    /// Claims the subtree at `root`. A subscription to a path in it that nobody publishes comes
    /// here as a [`PublisherEvent::Demand`].
    pub fn publish_default(&self, root: impl AsRef<str>) -> Result<DefaultPublisher> {
        let root = Path::new(root.as_ref())?;
        self.0.act(|registration| registration.claim(&root))?;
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
        self.0.act(|registration| registration.add_barrier(promise));
        pending
    }

    /// Turns [`PublisherEvent::Subscribed`] and [`PublisherEvent::Unsubscribed`] on or off.
    /// While 65,536 events lie unread, new subscriptions wait.
    pub fn report_subscriptions(&self, on: bool) {
        self.0.cores.common.inbox.reports_subscriptions.store(on, Relaxed);
    }

    /// Waits for the next event.
    pub fn recv(&self) -> Result<PublisherEvent> {
        self.wait_for_event(None)
    }

    /// Waits for the next event, for at most `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<PublisherEvent> {
        self.wait_for_event(Some(timeout))
    }

    /// The next event, if there is one now.
    pub fn try_recv(&self) -> Result<Option<PublisherEvent>> {
        match self.wait_for_event(Some(Duration::ZERO)) {
            Ok(event) => Ok(Some(event)),
            Err(cause) if cause.kind() == ErrorKind::TimedOut => Ok(None),
            Err(cause) => Err(cause),
        }
    }

    /// A descriptor for the caller's own event loop. It is readable for as long as
    /// [`Publisher::try_recv`] has an event or an error to give. Only poll it; never read it.
    ///
    /// On an inline reactor it is also readable when the core has work, which `try_recv` then does.
    ///
    /// # Errors
    /// If the process is out of descriptors, or this thread has not made the inline reactor.
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        let Shared { cores, reactor, descriptor, .. } = &*self.0;
        if descriptor.get().is_none() {
            let made = Descriptor::new(reactor)?;
            cores.common.inbox.keep_set(descriptor.get_or_init(|| made).signal.clone());
        }
        descriptor.get().map(Descriptor::fd).ok_or_else(Error::closed)
    }

    /// As [`Publisher::recv`], without blocking the thread. Cancelling it loses nothing.
    pub async fn recv_async(&self) -> Result<PublisherEvent> {
        let next = std::future::poll_fn(|context| {
            let event = self.0.cores.next_event(Some(context.waker()));
            self.0.submit();
            event
        });
        Ok(PublisherEvent::new(next.await?, self))
    }

    /// Withdraws every name, and resolves when the subscribers have all that was flushed.
    ///
    /// # Errors
    /// If a subscriber took nothing for the shutdown timeout. It is told of a gap.
    pub fn shutdown(&self) -> Pending<()> {
        self.0.shutdown()
    }

    fn wait_for_event(&self, timeout: Option<Duration>) -> Result<PublisherEvent> {
        let Shared { cores, reactor, .. } = &*self.0;
        let event = match cores.next_event(None) {
            Poll::Ready(event) => event,
            Poll::Pending => reactor.block_on(timeout, |waker| cores.next_event(Some(waker))),
        };
        Ok(PublisherEvent::new(event?, self))
    }
}

fn prepare(path: &str, first: impl Encode) -> Result<(Path, Vec<u8>)> {
    let mut encoded = Vec::with_capacity(16);
    value::encode_packed(&mut encoded, &first)?;
    Ok((Path::new(path)?, encoded))
}

impl Shared {
    fn act<T>(&self, action: impl FnOnce(&mut registration::Registration) -> T) -> T {
        let result = self.cores.registration.with(action);
        self.submit();
        result
    }

    /// A failed driver shows in the next call that can report it.
    fn submit(&self) {
        let _ = self.reactor.submit_if_rung();
    }

    fn shutdown(&self) -> Pending<()> {
        let (pending, promise) = Pending::new(&self.reactor);
        self.cores
            .registration
            .with(|registration| registration.shut_down(promise, Instant::now()));
        pending
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // The state machine logs a failure. An inline core on another thread may never be polled again.
        let _ = if self.reactor.makes_progress() {
            self.shutdown().wait()
        } else {
            self.shutdown().wait_timeout(Duration::from_secs(5))
        };
    }
}

impl Published {
    /// The path.
    pub fn path(&self) -> Path {
        self.publisher.0.cores.common.table.lock().path(self.key.id).clone()
    }

    /// How many subscribers get this path now.
    pub fn subscribers(&self) -> usize {
        let shards = self.publisher.0.cores.shards.iter();
        shards.map(|shard| shard.with(|shard| shard.count_subscribers(self.key.id))).sum()
    }

    /// Lets writes to this path through as [`PublisherEvent::Write`]. At first they are refused.
    pub fn accept_writes(&self, on: bool) {
        self.publisher.0.cores.common.table.lock().set_writable(self.key.id, on);
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        self.publisher.0.cores.unpublish(self.key.id, Departure::Unpublished);
        self.publisher.0.submit();
    }
}

impl Drop for DefaultPublisher {
    fn drop(&mut self) {
        self.publisher.0.act(|registration| registration.disclaim(&self.root));
    }
}
