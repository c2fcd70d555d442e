//! A role under its lock, with a carrier on each core.

use super::Role;
use super::carrier::Carrier;
use crate::Reactor;
use crate::reactor::Doorbell;
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Instant;
use tautline_identity::metrics::{self, Observed, Page};

pub(crate) struct Hub<R> {
    role: Mutex<R>,
    pub(super) doorbells: Vec<Arc<Doorbell>>,
    posted: SegQueue<Task<R>>,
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
        self.doorbells[0].ring();
    }

    pub(super) fn run_posted(&self, role: &mut R, now: Instant) {
        for _ in 0..self.posted.len() {
            let Some(task) = self.posted.pop() else { return };
            task(role, now);
        }
    }

    /// Runs `work` under the lock, then wakes the cores and tasks that it gave something to do.
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut R) -> T) -> T {
        self.with_except(0, work)
    }

    /// As [`Hub::with`], but does not ring the cores in the mask `awake`.
    #[inline]
    pub(super) fn with_except<T>(&self, awake: u64, work: impl FnOnce(&mut R) -> T) -> T {
        let mut role = self.role.lock();
        let result = work(&mut role);
        let alerts = std::mem::take(&mut role.links().alerts);
        drop(role);
        let mut cores = alerts.cores & !awake;
        while cores != 0 {
            self.doorbells[cores.trailing_zeros() as usize].ring();
            cores &= cores - 1;
        }
        alerts.wakers.into_iter().for_each(crate::pending::wake);
        result
    }
}

impl<R: Role> Observed for Hub<R> {
    fn report(&self, page: &mut Page) {
        self.role.lock().report(page);
    }
}
