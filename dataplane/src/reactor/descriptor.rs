//! Descriptors that an application's own event loop can poll.

use super::Reactor;
use crate::{Error, ErrorKind, Result};
use rustix::event::{EventfdFlags, epoll, eventfd};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

/// A flag that is readable while it is set.
pub(crate) struct Signal(OwnedFd);

impl Signal {
    pub fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    pub fn set(&self) {
        // This fails only if the counter is full, and so set.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub fn clear(&self) {
        // This fails only if it is not set.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Signal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl std::task::Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.set();
    }
}

/// It is readable from the time that an inline core should next be run.
pub(super) struct Timer(OwnedFd);

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Self(timerfd_create(TimerfdClockId::Monotonic, flags)?))
    }

    /// Setting it also clears it.
    pub fn set(&self, after: Option<Duration>) {
        let never = Timespec::default();
        // Zero would turn it off.
        let after = after.map(|after| after.max(Duration::from_nanos(1)));
        let it_value = after.and_then(|after| after.try_into().ok()).unwrap_or(never);
        let times = Itimerspec { it_interval: never, it_value };
        // Both the descriptor and the times are valid.
        let _ = timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &times);
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// It is readable while its signal is set, and while an inline core has work.
pub(crate) struct Descriptor {
    pub signal: Arc<Signal>,
    /// For an inline core: an epoll set of the signal, the driver and the core's timer.
    set: Option<OwnedFd>,
}

impl Descriptor {
    pub fn new(reactor: &Reactor) -> Result<Self> {
        let failed = |cause| Error::io("cannot make a descriptor to poll", cause);
        let signal = Signal::new().map_err(failed)?;
        if !reactor.is_inline() {
            return Ok(Self { signal, set: None });
        }
        let set = reactor.on_own_core(|core| {
            let set = epoll::create(epoll::CreateFlags::CLOEXEC)?;
            let [driver, timer] = core.descriptors()?;
            for source in [signal.as_fd(), driver, timer] {
                epoll::add(&set, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
            }
            Ok(set)
        });
        let misuse = "only the thread that made an inline reactor can ask for a descriptor";
        let set = set.ok_or_else(|| Error::new(ErrorKind::Config, misuse))?.map_err(failed)?;
        Ok(Self { signal, set: Some(set) })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.set.as_ref().map_or(self.signal.as_fd(), AsFd::as_fd)
    }
}
