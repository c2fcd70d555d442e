//! How other threads get a core's attention. It takes a system call only if the core is asleep.

use super::core::Starter;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::*};

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const RUNG: u8 = 2;

pub(crate) struct Doorbell {
    state: AtomicU8,
    pub(super) eventfd: OwnedFd,
    /// Services waiting to be started on the core.
    pub(super) starters: Mutex<Vec<Starter>>,
    pub(super) has_starters: AtomicBool,
    pub(super) stopped: AtomicBool,
}

impl Doorbell {
    pub(super) fn new() -> std::io::Result<Arc<Self>> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (starters, has_starters, stopped) = Default::default();
        Ok(Arc::new(Self { state: AtomicU8::new(AWAKE), eventfd, starters, has_starters, stopped }))
    }

    /// Starts a service on the core.
    pub fn start(&self, starter: Starter) {
        self.starters.lock().push(starter);
        self.has_starters.store(true, Release);
        self.ring();
    }

    /// Makes the core run all its services soon.
    #[inline]
    pub fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            // This fails only if the counter is full, after 2^64 rings.
            let _ = rustix::io::write(&self.eventfd, &1u64.to_ne_bytes());
        }
    }

    #[inline]
    pub(super) fn has_rung(&self) -> bool {
        self.state.load(Relaxed) == RUNG
    }

    /// Whether it has rung since the last call.
    #[inline]
    pub(super) fn answer(&self) -> bool {
        self.state.load(Relaxed) != AWAKE && self.state.swap(AWAKE, AcqRel) == RUNG
    }

    /// Takes back a [`Doorbell::doze`], unless it has rung since.
    pub(super) fn wake_up(&self) {
        let _ = self.state.compare_exchange(ASLEEP, AWAKE, AcqRel, Acquire);
    }

    /// Whether the core may sleep: not if it has rung.
    pub(super) fn doze(&self) -> bool {
        self.state.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok()
    }
}

impl std::task::Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}
