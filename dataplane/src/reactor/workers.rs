//! A few helper threads for handshakes, whose arithmetic and calls to a KDC must not stall a core.

use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;
use std::time::Duration;

const THREADS: usize = 8;
/// A thread without work ends after this long.
const LINGER: Duration = Duration::from_secs(2);
/// How far the threads stand back for running streams.
const NICENESS: i32 = 5;

type Job = Box<dyn FnOnce() + Send>;

struct Pool {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { jobs: VecDeque::new(), threads: 0, idle: 0 });
static WORK: Condvar = Condvar::new();

/// Runs `job` soon. If no thread can be started it stays queued, and the caller's deadline applies.
pub(crate) fn spawn(job: impl FnOnce() + Send + 'static) {
    if crate::surroundings::simulated(|_| ()).is_some() {
        return job();
    }
    let mut pool = POOL.lock();
    pool.jobs.push_back(Box::new(job));
    if pool.jobs.len() > pool.idle && pool.threads < THREADS {
        pool.threads += usize::from(
            std::thread::Builder::new().name("taut-handshake".into()).spawn(work).is_ok(),
        );
    }
    drop(pool);
    WORK.notify_one();
}

fn work() {
    // A new thread inherits the CPU of a pinned core. Both calls are only a courtesy.
    let process = Some(rustix::process::getpid());
    let _ = rustix::thread::sched_getaffinity(process)
        .and_then(|cpus| rustix::thread::sched_setaffinity(None, &cpus));
    let _ = rustix::process::nice(NICENESS);
    let mut pool = POOL.lock();
    loop {
        if let Some(job) = pool.jobs.pop_front() {
            parking_lot::MutexGuard::unlocked(&mut pool, job);
            continue;
        }
        pool.idle += 1;
        let timed_out = WORK.wait_for(&mut pool, LINGER).timed_out();
        pool.idle -= 1;
        if timed_out && pool.jobs.is_empty() {
            pool.threads -= 1;
            return;
        }
    }
}
