//! Blocks a thread that is not a core until a waker is woken.

use crate::Idle;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

struct Flag {
    woken: AtomicBool,
    thread: Thread,
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

#[derive(Clone)]
pub(super) struct Parker(Arc<Flag>);

impl Parker {
    /// This thread's parker. It is made once, so that waiting allocates nothing.
    pub fn current() -> Self {
        fn new() -> Parker {
            Parker(Arc::new(Flag { woken: AtomicBool::new(false), thread: thread::current() }))
        }
        thread_local!(static PARKER: Parker = new());
        PARKER.try_with(Self::clone).unwrap_or_else(|_| new())
    }

    pub fn waker(&self) -> Waker {
        self.0.clone().into()
    }

    /// Returns when woken, or at `deadline`.
    pub fn park(&self, idle: Idle, deadline: Option<Instant>) {
        let start = Instant::now();
        while !(self.0.woken.load(Ordering::Relaxed) && self.0.woken.swap(false, Ordering::Acquire))
        {
            let now = Instant::now();
            match (idle, deadline) {
                (_, Some(deadline)) if deadline <= now => return,
                // Yielding lets the core run if it shares this CPU.
                (Idle::Spin, _) => thread::yield_now(),
                (Idle::SpinThenSleep(time), _) if now < start + time => thread::yield_now(),
                (_, Some(deadline)) => thread::park_timeout(deadline - now),
                (_, None) => thread::park(),
            }
        }
    }
}
