//! A publisher's parts on the reactor: a shard on each core, and the registration on the first.

use super::common::Common;
use super::flow::{Concerns, Room, Stall, Wait};
use super::inbox::{Caller, Occurred, Taken};
use super::registration::Registration;
use super::shard::Shard;
use crate::route::{Handshakes, Hub, LinkId};
use crate::{Error, ErrorKind, Path, Reactor, Result, Route};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};
use tautline_identity::settings::Settings;
use tautline_protocol::limits::PUBLISHER_PATHS;
use tautline_protocol::message::Refusal;
use tautline_protocol::stamp::Stamp;
use tautline_session::batch::Key;
use tautline_session::log::Departure;
use tautline_session::table::NotPublished;

/// One of a publisher's sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct SessionId {
    pub(super) core: usize,
    pub(super) link: LinkId,
}

/// The shards, to which new sessions are dealt in turn.
#[derive(Clone)]
pub(super) struct Shards {
    all: Arc<[Arc<Hub<Shard>>]>,
    turn: Arc<AtomicUsize>,
}

impl std::ops::Deref for Shards {
    type Target = [Arc<Hub<Shard>>];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.all
    }
}

impl Shards {
    pub fn next(&self) -> &Hub<Shard> {
        &self.all[self.turn.fetch_add(1, Relaxed) % self.all.len()]
    }

    /// Takes the sockets that a listener has accepted.
    pub fn acceptor(
        &self,
        route: Route,
        handshakes: Handshakes,
    ) -> impl Fn(OwnedFd) + Send + Sync + use<> {
        let shards = self.clone();
        move |socket| {
            let handshakes = handshakes.clone();
            shards.next().post(move |shard, _| shard.links.adopt(socket, route, handshakes));
        }
    }
}

pub(super) struct Cores {
    pub common: Arc<Common>,
    pub shards: Shards,
    pub registration: Arc<Hub<Registration>>,
}

impl Cores {
    /// Starts a publisher that nobody can reach yet. `first` is where its log's stamps begin.
    pub fn start(
        settings: &Settings,
        reactor: &Reactor,
        first: Stamp,
        is_mirror: bool,
    ) -> Result<Self> {
        let own = &settings.publisher;
        if own.backlog_bytes == 0 || own.heartbeat.0 < Duration::from_millis(1) {
            let cause = "publisher.backlog_bytes and publisher.heartbeat must be above zero";
            return Err(Error::new(ErrorKind::Config, cause));
        }
        let doorbells = reactor.doorbells();
        let common = Arc::new(Common::new(settings, doorbells.len(), first, is_mirror));
        let start_shard = |core: usize| {
            Hub::start_on(&doorbells[core..=core], Shard::new(common.clone(), core, reactor))
        };
        let start_shards = || Shards {
            all: (0..doorbells.len()).map(start_shard).collect(),
            turn: Arc::default(),
        };
        let registration = Registration::new(settings, common.clone(), start_shards)?;
        let shards = registration.shards.clone();
        let registration = Hub::start_on(&doorbells[..1], registration);
        common.registration.get_or_init(|| Arc::downgrade(&registration));
        Ok(Self { common, shards, registration })
    }

    /// Wakes the cores that had followed the log to its end.
    #[inline]
    pub fn wake_idle(&self) {
        for core in bits(self.common.log.idle_readers()) {
            self.wake(core);
        }
    }

    pub fn wake(&self, core: usize) {
        if self.common.log.rouse(core) {
            self.shards[core].alert();
        }
    }

    /// Without a time, the first value takes the stamp that the log has reached.
    pub fn publish(&self, path: &Path, value: &[u8], nanos: Option<u64>) -> Result<Key> {
        let common = &*self.common;
        let key = self.registration.with(|registration| {
            common.check_open()?;
            registration.check_may_publish(path)?;
            let mut table = common.table.lock();
            let key = table.publish(path, value, nanos, (&common.log, &common.generations));
            let key = key.map_err(|cause| not_published(cause, path))?;
            if table.take_rolled() {
                let end = table.named();
                common.trim(&mut table, end);
            }
            drop(table);
            registration.note_name(path, false);
            Ok::<_, Error>(key)
        })?;
        self.wake_idle();
        Ok(key)
    }

    pub fn unpublish(&self, id: u32, departure: Departure) {
        let common = &*self.common;
        self.registration.with(|registration| {
            // The goodbye unpublishes everything, after the last values.
            if registration.is_leaving() {
                return;
            }
            let mut table = common.table.lock();
            let path = table.unpublish(id, departure, (&common.log, &common.generations));
            if table.take_rolled() {
                let end = table.named();
                common.trim(&mut table, end);
            }
            drop(table);
            registration.note_name(&path, true);
        });
        self.wake_idle();
    }

    /// The reply follows all that has been flushed.
    pub fn reply(&self, caller: Caller, reply: Result<Vec<u8>, Refusal>) {
        let shard = &self.shards[caller.session.core];
        if shard.try_with(|shard| shard.reply_at_once(caller, &reply)).is_none() {
            shard.post(move |shard, _| shard.reply(caller, &reply));
        }
    }

    pub fn next_event(&self, waker: Option<&Waker>) -> Poll<Result<Occurred>> {
        match self.common.inbox.take(waker) {
            Taken::Event(event) => Poll::Ready(Ok(event)),
            Taken::EventThatMadeRoom(event) => {
                for shard in self.shards.iter() {
                    shard.post(|shard, _| shard.resume_jobs());
                }
                Poll::Ready(Ok(event))
            }
            Taken::Nothing => Poll::Pending,
            Taken::Closed => Poll::Ready(Err(Error::closed())),
        }
    }

    /// Whether a full subscriber would get every change of a path that is not yet published.
    pub fn would_get(&self, core: usize, stall: &Stall, path: &Path) -> bool {
        self.shards[core].with(|shard| shard.would_get(stall.link, path))
    }

    /// Blocks until there is room, and gives the offset up to which there is.
    pub fn wait_for_room(
        &self,
        reactor: &Reactor,
        wait: &mut Wait,
        concerns: Concerns<'_>,
    ) -> Result<u64> {
        loop {
            self.common.check_open()?;
            let retry_at = match wait.poll(self, concerns, None) {
                Room::Until(offset) => return Ok(offset),
                Room::RetryAt(at) => at,
            };
            let timeout = retry_at.saturating_duration_since(Instant::now());
            let waited = reactor.block_on(Some(timeout), |waker| {
                match wait.poll(self, concerns, Some(waker)) {
                    Room::Until(offset) => Poll::Ready(Ok(offset)),
                    Room::RetryAt(_) => Poll::Pending,
                }
            });
            match waited {
                Err(cause) if cause.kind() == ErrorKind::TimedOut => {}
                outcome => return outcome,
            }
        }
    }

    /// As [`Cores::wait_for_room`], for a caller that has no timer of its own.
    pub fn poll_room(
        &self,
        wait: &mut Wait,
        concerns: Concerns<'_>,
        waker: &Waker,
    ) -> Poll<Result<u64>> {
        self.common.check_open()?;
        match wait.poll(self, concerns, Some(waker)) {
            Room::Until(offset) => Poll::Ready(Ok(offset)),
            Room::RetryAt(at) => {
                let waker = waker.clone();
                self.registration.post(move |registration, _| registration.wake_at(at, waker));
                Poll::Pending
            }
        }
    }
}

fn not_published(cause: NotPublished, path: &Path) -> Error {
    match cause {
        NotPublished::Taken => {
            Error::new(ErrorKind::AlreadyPublished, format!("{path} is already published here"))
        }
        NotPublished::TooMany => Error::new(
            ErrorKind::Limit,
            format!("a publisher holds fewer than {PUBLISHER_PATHS} paths"),
        ),
    }
}

/// The numbers of the bits that are set.
#[inline(always)]
pub(super) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}
