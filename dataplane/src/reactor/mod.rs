//! The reactor: cores that each own a driver and its connections, on their own threads or the caller's.

mod buffer_ring;
mod core;
mod descriptor;
mod doorbell;
mod epoll;
mod favourite;
mod io;
mod park;
#[cfg(test)]
mod tests;
mod uring;
pub(crate) mod workers;

pub(crate) use self::core::{Found, Next, Service, Starter};
pub(crate) use descriptor::{Descriptor, Signal};
pub(crate) use doorbell::Doorbell;
pub(crate) use io::{ACCEPT_REST, Completion, Interest, Io, Owner, Token, slot_index};

use self::core::Core;
use crate::surroundings::simulated;
use crate::{Config, Driver, Error, ErrorKind, Idle, Result};
use park::Parker;
use parking_lot::Mutex;
use std::any::Any;
use std::cell::RefCell;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, mpsc};
use std::task::{Poll, Waker};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use tautline_identity::settings::MAX_CORES;

thread_local! {
    /// The cores of this thread's inline reactors. A ring may only be entered by the thread that made it.
    static INLINE: RefCell<Vec<Core>> = const { RefCell::new(Vec::new()) };
}

/// The cores that carry connections. Any number of publishers and subscribers can share one
/// reactor, which stops when the last of them and its last clone are dropped.
#[derive(Clone)]
pub struct Reactor(Arc<Inner>);

struct Inner {
    doorbells: Vec<Arc<Doorbell>>,
    threads: Vec<JoinHandle<()>>,
    driver: Driver,
    idle: Idle,
    shared: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

impl Reactor {
    /// Starts a thread for each core.
    pub fn threaded(config: &Config) -> Result<Self> {
        if let Some(reactor) = simulated(|around| {
            Self::inline(config).inspect(|reactor| around.adopt(reactor.clone()))
        }) {
            return reactor;
        }
        let settings = &config.0.reactor;
        let cores = settings.cores.unwrap_or(settings.pin.len().max(1));
        if !(1..=MAX_CORES).contains(&cores)
            || !settings.pin.is_empty() && settings.pin.len() != cores
        {
            let cause =
                format!("a reactor has 1 to {MAX_CORES} cores and, if pinned, one CPU for each");
            return Err(Error::new(ErrorKind::Config, cause));
        }
        let (choice, idle) = (settings.driver.0, settings.idle.0);
        let mut inner = Inner {
            doorbells: Vec::new(),
            threads: Vec::new(),
            driver: choice,
            idle,
            shared: Mutex::default(),
        };
        for index in 0..cores {
            let doorbell = new_doorbell()?;
            let cpu = settings.pin.get(index).copied();
            let (report, started) = mpsc::channel();
            inner.doorbells.push(doorbell.clone());
            // Locked memory can run out at any core. Only the first that falls back says why.
            let has_fallen_back = inner.driver == Driver::Epoll;
            let thread =
                thread::Builder::new().name(format!("taut-core-{index}")).spawn(move || {
                    let core =
                        pin(cpu).and_then(|()| Core::new(choice, idle, doorbell, !has_fallen_back));
                    let _ = report.send(core.as_ref().map(Core::driver).map_err(Error::clone));
                    if let Ok(core) = core {
                        run(core, cpu.is_some());
                    }
                });
            inner.threads.push(thread.map_err(|cause| Error::io("cannot start a thread", cause))?);
            let driver = started.recv().map_err(|_| Error::closed())??;
            if !has_fallen_back {
                inner.driver = driver;
            }
        }
        Ok(Self(Arc::new(inner)))
    }

    /// A server takes every CPU unless it is told otherwise.
    pub(crate) fn for_server(config: &Config) -> Result<Self> {
        let settings = &config.0.reactor;
        let all = thread::available_parallelism().map_or(1, |count| count.get().min(MAX_CORES));
        Self::threaded(&if settings.cores.is_none() && settings.pin.is_empty() {
            config.clone().cores(all)
        } else {
            config.clone()
        })
    }

    /// Makes the calling thread the only core, so that nothing is handed between threads.
    ///
    /// The core runs inside this thread's flushes, writes and blocking calls, and in
    /// [`poll`](Reactor::poll). One of them must come at least every few seconds, or leases lapse.
    /// Other threads may use the handles too, and are served while this one polls.
    pub fn inline(config: &Config) -> Result<Self> {
        let settings = &config.0.reactor;
        pin(settings.pin.first().copied())?;
        let core = Core::new(settings.driver.0, settings.idle.0, new_doorbell()?, true)?;
        let doorbells = vec![core.doorbell.clone()];
        let inner = Inner {
            doorbells,
            threads: Vec::new(),
            driver: core.driver(),
            idle: settings.idle.0,
            shared: Mutex::default(),
        };
        INLINE.with_borrow_mut(|cores| cores.push(core));
        Ok(Self(Arc::new(inner)))
    }

    /// The driver in use, which is never [`Driver::Auto`]. It is epoll if any core fell back to that.
    pub fn driver(&self) -> Driver {
        self.0.driver
    }

    /// Runs an inline core until it has done some work or `timeout` has passed.
    ///
    /// # Errors
    /// If the reactor is threaded, or this is not the thread that made it.
    pub fn poll(&self, timeout: Duration) -> Result<()> {
        let deadline = Instant::now().checked_add(timeout);
        let polled = self.on_own_core(|core| {
            while !core.turn(deadline, Instant::now())?
                && deadline.is_none_or(|at| Instant::now() < at)
            {}
            if core.has_work() { core.submit() } else { Ok(()) }
        });
        let misuse = "only the thread that made an inline reactor can poll it";
        polled.unwrap_or_else(|| Err(Error::new(ErrorKind::Config, misuse)))
    }

    #[inline]
    pub(crate) fn is_inline(&self) -> bool {
        self.0.threads.is_empty()
    }

    pub(crate) fn idle(&self) -> Idle {
        self.0.idle
    }

    pub(crate) fn doorbells(&self) -> &[Arc<Doorbell>] {
        &self.0.doorbells
    }

    /// Starts a service on one core.
    pub(crate) fn start(&self, core: usize, starter: Starter) {
        self.0.doorbells[core].start(starter);
    }

    /// On an inline core's own thread, sends what is queued. Other cores have been rung already.
    #[inline]
    pub(crate) fn submit_if_rung(&self) -> Result<()> {
        if !self.0.threads.is_empty()
            || !self.0.doorbells[0].has_rung()
            || simulated(|_| ()).is_some()
        {
            return Ok(());
        }
        self.on_own_core(Core::submit).unwrap_or(Ok(()))
    }

    /// As [`Reactor::submit_if_rung`], but also takes in what has completed, so that a caller who
    /// only ever flushes still serves new subscribers and sends that were blocked.
    #[inline]
    pub(crate) fn keep_turning(&self) -> Result<()> {
        simulated(|_| Ok(())).or_else(|| self.on_own_core(Core::submit)).unwrap_or(Ok(()))
    }

    #[cfg(feature = "testing")]
    pub(crate) fn halt(&self) {
        let is_own = |core: &mut Core| Arc::ptr_eq(&core.doorbell, &self.0.doorbells[0]);
        drop(INLINE.with_borrow_mut(|cores| cores.extract_if(.., is_own).next()));
    }

    /// The one `T` that the roles on this reactor have in common.
    pub(crate) fn shared<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let mut all = self.0.shared.lock();
        if let Some(known) = all.iter().find_map(|any| any.clone().downcast().ok()) {
            return known;
        }
        let new = Arc::<T>::default();
        all.push(new.clone());
        new
    }

    /// Whether the cores run while this thread blocks.
    pub(crate) fn makes_progress(&self) -> bool {
        !self.0.threads.is_empty() || self.on_own_core(|_| ()).is_some()
    }

    /// Calls `poll` until it is ready, meanwhile running the core if it is this thread's.
    pub(crate) fn block_on<T>(
        &self,
        timeout: Option<Duration>,
        mut poll: impl FnMut(&Waker) -> Poll<Result<T>>,
    ) -> Result<T> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let timed_out = || Error::timed_out(timeout.unwrap_or_default());
        while simulated(|_| ()).is_some() {
            match poll(Waker::noop()) {
                Poll::Ready(result) => return result,
                Poll::Pending if deadline.is_some_and(|at| at <= Instant::now()) => {
                    return Err(timed_out());
                }
                Poll::Pending => simulated(|around| around.wait()),
            };
        }
        let inline = self.on_own_core(|core| {
            let (waker, mut expired) = (Waker::from(core.doorbell.clone()), false);
            loop {
                if let Poll::Ready(result) = poll(&waker) {
                    return if core.has_work() { core.submit().and(result) } else { result };
                } else if expired {
                    return Err(timed_out());
                }
                while !expired {
                    let now = Instant::now();
                    expired = deadline.is_some_and(|deadline| deadline <= now);
                    if core.turn(deadline, now)? {
                        break;
                    }
                }
            }
        });
        inline.unwrap_or_else(|| {
            let parker = Parker::current();
            let waker = parker.waker();
            loop {
                match poll(&waker) {
                    Poll::Ready(result) => return result,
                    Poll::Pending if deadline.is_some_and(|at| at <= Instant::now()) => {
                        return Err(timed_out());
                    }
                    Poll::Pending => parker.park(self.0.idle, deadline),
                }
            }
        })
    }

    /// If this thread is a core that never sleeps, runs it until `is_ready` holds or `timeout` has
    /// passed. That takes no waker.
    #[inline]
    pub(crate) fn spin_until(
        &self,
        timeout: Option<Duration>,
        is_ready: impl Fn() -> bool,
    ) -> Option<Result<()>> {
        if self.0.idle != Idle::Spin || simulated(|_| ()).is_some() {
            return None;
        }
        self.on_own_core(|core| {
            let mut now = Instant::now();
            let deadline = timeout.and_then(|timeout| now.checked_add(timeout));
            loop {
                core.turn(deadline, now)?;
                if is_ready() || deadline.is_some_and(|deadline| deadline <= now) {
                    break;
                }
                now = Instant::now();
            }
            if core.has_work() { core.submit() } else { Ok(()) }
        })
    }

    #[inline]
    fn on_own_core<T>(&self, work: impl FnOnce(&mut Core) -> T) -> Option<T> {
        if !self.0.threads.is_empty() {
            return None;
        }
        let own = |core: &&mut Core| Arc::ptr_eq(&core.doorbell, &self.0.doorbells[0]);
        let visit = |core: &mut Core| {
            let result = work(core);
            core.leave();
            result
        };
        INLINE
            .try_with(|cores| cores.try_borrow_mut().ok()?.iter_mut().find(own).map(visit))
            .ok()
            .flatten()
    }
}

/// Nanoseconds since 1970, or zero before it.
#[inline]
#[allow(unsafe_code)]
pub(crate) fn wall_clock() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it is given a place for one `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_REALTIME, &raw mut time) };
    u64::try_from(time.tv_sec)
        .map_or(0, |seconds| seconds.wrapping_mul(1_000_000_000) + time.tv_nsec as u64)
}

fn new_doorbell() -> Result<Arc<Doorbell>> {
    Doorbell::new().map_err(|cause| Error::io("cannot make an eventfd", cause))
}

fn pin(cpu: Option<usize>) -> Result<()> {
    match cpu {
        Some(id)
            if id >= libc::CPU_SETSIZE as usize
                || !core_affinity::set_for_current(core_affinity::CoreId { id }) =>
        {
            Err(Error::new(
                ErrorKind::Config,
                format!("cannot pin to CPU {id}: this process may not use it"),
            ))
        }
        _ => Ok(()),
    }
}

fn run(mut core: Core, is_pinned: bool) {
    while !core.doorbell.stopped.load(Acquire) {
        match core.turn(None, Instant::now()) {
            // Only a spinning core comes back with nothing. The caller's threads may share its CPU.
            Ok(false) if !is_pinned => thread::yield_now(),
            Ok(_) => {}
            Err(error) => return tracing::error!("a core has stopped: {error}"),
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        for doorbell in &self.doorbells {
            doorbell.stopped.store(true, Release);
            // A service that never started holds the doorbell, which would hold it in turn.
            drop(std::mem::take(&mut *doorbell.starters.lock()));
            doorbell.ring();
        }
        for core in
            self.threads.drain(..).filter(|core| core.thread().id() != thread::current().id())
        {
            let _ = core.join();
        }
        let _ = INLINE.try_with(|cores| {
            cores
                .try_borrow_mut()
                .map(|mut cores| cores.retain(|core| !core.doorbell.stopped.load(Acquire)))
        });
    }
}

/// Asks the allocator to give back what a drained backlog has left it with.
#[allow(unsafe_code)]
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim has no preconditions.
    workers::spawn(|| _ = unsafe { libc::malloc_trim(0) });
}
