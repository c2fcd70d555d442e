//! A role under its lock, with a carrier on each of its cores.

use super::Role;
use super::carrier::Carrier;
use super::loan::Loan;
use crate::Reactor;
use crate::reactor::Doorbell;
use crossbeam_queue::SegQueue;
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;
use tautline_identity::metrics::{self, Observed, Page};

pub(crate) struct Hub<R> {
    role: Mutex<R>,
    pub(super) doorbells: Vec<Arc<Doorbell>>,
    posted: SegQueue<Task<R>>,
    /// A bit for each core that the role has something for.
    alerted: AtomicU64,
    is_stopped: AtomicBool,
    pub(super) loan: Loan,
}

type Task<R> = Box<dyn FnOnce(&mut R, Instant) + Send>;

impl<R: Role> Hub<R> {
    pub fn start(reactor: &Reactor, role: R) -> Arc<Self> {
        Self::start_on(reactor.doorbells(), role)
    }

    /// Starts a role on some of a reactor's cores. Its [`Links`](super::Links) count only those.
    pub fn start_on(cores: &[Arc<Doorbell>], role: R) -> Arc<Self> {
        let hub = Arc::new(Self {
            role: Mutex::new(role),
            doorbells: cores.to_vec(),
            posted: SegQueue::new(),
            alerted: AtomicU64::new(u64::MAX),
            is_stopped: AtomicBool::new(false),
            loan: Loan::default(),
        });
        for (core, doorbell) in cores.iter().enumerate() {
            let hub = hub.clone();
            doorbell.start(Box::new(move |owner| Box::new(Carrier::new(hub, core, owner))));
        }
        metrics::observe(&hub);
        hub
    }

    /// Has the role's first core run `task`, in the order of posting. The caller takes no lock.
    pub fn post(&self, task: impl FnOnce(&mut R, Instant) + Send + 'static) {
        self.posted.push(Box::new(task));
        if self.is_stopped() {
            self.drop_posted();
        }
        self.alert();
    }

    /// Has the role's first core call [`Role::work`] soon.
    pub fn alert(&self) {
        self.alert_cores(1, 0);
    }

    /// Runs `work` under the lock, then wakes the cores and tasks that it gave something to do.
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut R) -> T) -> T {
        self.with_except(0, work)
    }

    /// As [`Hub::with`], unless another thread has the lock.
    #[inline]
    pub fn try_with<T>(&self, work: impl FnOnce(&mut R) -> T) -> Option<T> {
        let mut role = self.role.try_lock()?;
        let result = work(&mut role);
        self.unlock(role, 0);
        Some(result)
    }

    /// As [`Hub::with`], after the tasks that have been posted.
    pub fn with_posted<T>(&self, work: impl FnOnce(&mut R) -> T) -> T {
        self.with(|role| {
            self.run_posted(role, Instant::now());
            work(role)
        })
    }

    /// As [`Hub::try_with`], after the tasks that have been posted.
    pub fn try_with_posted<T>(&self, work: impl FnOnce(&mut R) -> T) -> Option<T> {
        self.try_with(|role| {
            self.run_posted(role, Instant::now());
            work(role)
        })
    }

    /// As [`Hub::with`], but does not ring the cores in the mask `awake`.
    #[inline]
    pub(super) fn with_except<T>(&self, awake: u64, work: impl FnOnce(&mut R) -> T) -> T {
        let mut role = self.role.lock();
        let result = work(&mut role);
        self.unlock(role, awake);
        result
    }

    #[inline]
    fn unlock(&self, mut role: MutexGuard<'_, R>, awake: u64) {
        role.before_unlock();
        if !role.links().alerts.is_empty() {
            self.unlock_and_alert(role, awake);
        }
    }

    fn unlock_and_alert(&self, mut role: MutexGuard<'_, R>, awake: u64) {
        let alerts = std::mem::take(&mut role.links().alerts);
        drop(role);
        self.alert_cores(alerts.cores | alerts.senders, awake);
        alerts.wakers.into_iter().for_each(crate::pending::wake);
    }

    pub(super) fn alert_cores(&self, cores: u64, awake: u64) {
        if cores == 0 {
            return;
        }
        self.alerted.fetch_or(cores, Release);
        let mut asleep = cores & !awake;
        while asleep != 0 {
            self.doorbells[asleep.trailing_zeros() as usize].ring();
            asleep &= asleep - 1;
        }
    }

    /// Whether the role has had something for this core since the last call.
    #[inline]
    pub(super) fn take_alert(&self, core: usize) -> bool {
        let bit = 1 << core;
        self.alerted.load(Relaxed) & bit != 0 && self.alerted.fetch_and(!bit, Acquire) & bit != 0
    }

    #[inline]
    pub(super) fn run_posted(&self, role: &mut R, now: Instant) {
        if self.posted.is_empty() {
            return;
        }
        for _ in 0..self.posted.len() {
            let Some(task) = self.posted.pop() else { return };
            task(role, now);
        }
    }

    /// Whether a core has stopped running it.
    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Acquire)
    }

    pub(super) fn note_stopped(&self) {
        self.is_stopped.store(true, Release);
        self.drop_posted();
    }

    /// They can hold sockets, whose peers should not be kept waiting.
    fn drop_posted(&self) {
        while self.posted.pop().is_some() {}
    }
}

impl<R: Role> Observed for Hub<R> {
    fn report(&self, page: &mut Page) {
        self.role.lock().report(page);
    }
}
