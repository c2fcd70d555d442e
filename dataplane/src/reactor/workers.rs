//! A few helper threads for what must not stall a core.

use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;
use std::time::Duration;

/// A thread without work ends after this long.
const LINGER: Duration = Duration::from_secs(2);
/// How far the threads stand back for running streams.
const NICENESS: i32 = 5;

/// For the arithmetic of handshakes, and their calls to a KDC.
static HANDSHAKES: Pool = Pool::new("taut-handshake", 8);
/// For host names. A name server that does not answer holds up no handshake.
pub(crate) static LOOKUPS: Pool = Pool::new("taut-lookup", 32);

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    queue: Mutex<Queue>,
    has_work: Condvar,
}

struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

impl Pool {
    const fn new(name: &'static str, max_threads: usize) -> Self {
        let queue = Mutex::new(Queue { jobs: VecDeque::new(), threads: 0, idle: 0 });
        Self { name, max_threads, queue, has_work: Condvar::new() }
    }

    /// Runs `job` soon. If no thread can be started it stays queued, and the caller's deadline applies.
    pub fn spawn(&'static self, job: impl FnOnce() + Send + 'static) {
        if crate::surroundings::simulated(|_| ()).is_some() {
            return job();
        }
        let mut queue = self.queue.lock();
        queue.jobs.push_back(Box::new(job));
        let needs_thread = queue.jobs.len() > queue.idle && queue.threads < self.max_threads;
        let thread = std::thread::Builder::new().name(self.name.into());
        if needs_thread && thread.spawn(|| self.work()).is_ok() {
            queue.threads += 1;
        }
        drop(queue);
        self.has_work.notify_one();
    }

    fn work(&self) {
        // A new thread inherits the CPU of a pinned core. Both calls are only a courtesy.
        let process = Some(rustix::process::getpid());
        let _ = rustix::thread::sched_getaffinity(process)
            .and_then(|cpus| rustix::thread::sched_setaffinity(None, &cpus));
        let _ = rustix::process::nice(NICENESS);
        let mut queue = self.queue.lock();
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut queue, job);
                continue;
            }
            queue.idle += 1;
            let timed_out = self.has_work.wait_for(&mut queue, LINGER).timed_out();
            queue.idle -= 1;
            if timed_out && queue.jobs.is_empty() {
                queue.threads -= 1;
                return;
            }
        }
    }
}

/// As [`Pool::spawn`], among the handshakes.
pub(crate) fn spawn(job: impl FnOnce() + Send + 'static) {
    HANDSHAKES.spawn(job);
}
