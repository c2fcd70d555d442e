//! Back-pressure. Each core says how far it has followed the log and which of its subscribers are
//! full. A flush reads that, and waits or evicts, without any core's lock.

use super::cores::Cores;
use super::shard::Shard;
use crate::route::{LinkId, Links};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, fence};
use std::task::Waker;
use std::time::{Duration, Instant};
use tautline_session::paged::IdSet;

/// The offset and the ceiling of a core that has no subscriptions, and so does not follow.
const DETACHED: u64 = u64::MAX;
/// A flush looks at the cores again after this much, since a ceiling can also come down.
const RECHECK_BYTES: u64 = 16 << 10;
/// Even a flush that never waits for a subscriber waits for a core that is this far behind.
const LEAST_LAG_BYTES: u64 = 16 << 20;
/// A core that stands still in the middle of its turn is given up no sooner than this.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);
/// A waiting flush looks again this often, for what does not wake it.
const RETRY: Duration = Duration::from_millis(20);

/// A subscriber whose backlog has reached the limit.
pub(super) struct Stall {
    pub link: LinkId,
    /// The ids of which it gets every change.
    pub ids: ArcSwap<IdSet>,
    since: Instant,
    state: AtomicU8,
    /// It has drained a little: enough for a flush to pass, though not to be worth waking one.
    pub is_below_limit: AtomicBool,
    /// When a flush last took that room, in nanoseconds after `since`. Zero if none has.
    refilled_after: AtomicU64,
    /// When its time to drain last began anew, likewise.
    restarted_after: AtomicU64,
}

impl Stall {
    const FULL: u8 = 0;
    const OVER: u8 = 1;

    pub fn new(link: LinkId, ids: Arc<IdSet>) -> Arc<Self> {
        let state = AtomicU8::new(Self::FULL);
        Arc::new(Self {
            link,
            ids: ArcSwap::new(ids),
            since: Instant::now(),
            state,
            is_below_limit: AtomicBool::new(false),
            refilled_after: AtomicU64::new(0),
            restarted_after: AtomicU64::new(0),
        })
    }

    pub fn note_full(&self) {
        if self.is_below_limit.load(SeqCst) {
            self.refilled_after.store(self.since.elapsed().as_nanos().max(1) as u64, SeqCst);
            self.is_below_limit.store(false, SeqCst);
        }
    }

    pub fn restart(&self) {
        self.restarted_after.store(self.since.elapsed().as_nanos() as u64, SeqCst);
    }

    fn began(&self) -> Instant {
        self.since + Duration::from_nanos(self.restarted_after.load(SeqCst))
    }

    fn has_had_room_since(&self, time: Instant) -> bool {
        let nanos = self.refilled_after.load(SeqCst);
        nanos > 0 && self.since + Duration::from_nanos(nanos) > time
    }

    pub fn is_full(&self) -> bool {
        self.state.load(SeqCst) == Self::FULL && !self.is_below_limit.load(SeqCst)
    }

    /// Its core ends it when it has drained, and a flush to evict it. Says whether this call came first.
    pub fn end(&self) -> bool {
        self.state.swap(Self::OVER, SeqCst) == Self::FULL
    }
}

/// What one core tells the flushing threads.
#[repr(align(128))]
pub(super) struct Progress {
    followed: AtomicU64,
    /// The log's offset from which flushes wait for it: what it has yet to follow counts as backlog.
    ceiling: AtomicU64,
    pub sessions: AtomicUsize,
    pub stalls: ArcSwap<Vec<Arc<Stall>>>,
    /// A flush only ever tries this lock.
    waiters: Mutex<Vec<Waker>>,
    pub is_awaited: AtomicBool,
    /// A thread that flushes without a break has had to wake it.
    pub is_pressed: AtomicBool,
    /// A flush has followed the log for it, and it has not run since.
    pub was_helped: AtomicBool,
    /// A flush has given it up, with all its subscribers.
    pub is_cut_off: AtomicBool,
    /// The core never takes this lock.
    standstill: Mutex<Option<Standstill>>,
}

/// Where flushes have found a core standing.
struct Standstill {
    offset: u64,
    seen_at: Instant,
    /// How long they have watched it. A pause of the whole process does not count.
    watched: Duration,
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            followed: AtomicU64::new(DETACHED),
            ceiling: AtomicU64::new(DETACHED),
            sessions: AtomicUsize::new(0),
            stalls: ArcSwap::default(),
            waiters: Mutex::default(),
            is_awaited: AtomicBool::new(false),
            is_pressed: AtomicBool::new(false),
            was_helped: AtomicBool::new(false),
            is_cut_off: AtomicBool::new(false),
            standstill: Mutex::default(),
        }
    }
}

impl Progress {
    #[inline]
    pub fn report(&self, followed: u64, window: usize) {
        self.followed.store(followed, Release);
        self.ceiling.store(followed.saturating_add(window as u64), Release);
    }

    pub fn detach(&self) {
        self.report(DETACHED, 0);
        self.is_cut_off.store(false, Release);
    }

    /// The offset from which the log must be kept for it.
    pub fn needed_from(&self) -> u64 {
        if self.is_cut_off.load(Acquire) { DETACHED } else { self.followed.load(Acquire) }
    }

    pub fn ceiling(&self) -> u64 {
        if self.is_cut_off.load(Acquire) { DETACHED } else { self.ceiling.load(Acquire) }
    }

    pub fn wake_flushers(&self, links: &mut Links) {
        self.is_awaited.store(false, Relaxed);
        links.wake(self.waiters.lock().drain(..));
    }

    fn enlist(&self, waker: &Waker) -> bool {
        let Some(mut waiters) = self.waiters.try_lock() else { return false };
        if !waiters.iter().any(|other| other.will_wake(waker)) {
            waiters.push(waker.clone());
        }
        true
    }

    fn has_stood_for(&self, now: Instant) -> Duration {
        let followed = self.followed.load(Acquire);
        let mut standstill = self.standstill.lock();
        standstill.take_if(|earlier| earlier.offset != followed);
        let fresh = Standstill { offset: followed, seen_at: now, watched: Duration::ZERO };
        let standstill = standstill.get_or_insert(fresh);
        standstill.watched += now.saturating_duration_since(standstill.seen_at).min(5 * RETRY);
        standstill.seen_at = now;
        standstill.watched
    }
}

/// Whether a flush may go ahead.
#[derive(Clone, Copy)]
pub(super) enum Room {
    /// So may the next ones up to this offset, unless a subscriber becomes full.
    Until(u64),
    RetryAt(Instant),
}

/// One call's wait for room.
pub(super) struct Wait {
    timeout: Duration,
    since: Option<Instant>,
    pub evicted: usize,
}

/// Whether what is about to be appended is for a full subscriber of this core.
pub(super) type Concerns<'a> = &'a dyn Fn(usize, &Stall) -> bool;

impl Wait {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, since: None, evicted: 0 }
    }

    /// Evicts the subscribers that have outlasted the wait.
    pub fn poll(&mut self, cores: &Cores, concerns: Concerns<'_>, waker: Option<&Waker>) -> Room {
        let head = cores.common.log.head();
        let mut until = head + RECHECK_BYTES;
        for (core, progress) in cores.common.progress.iter().enumerate() {
            let mut retry_at = self.poll_core(cores, core, head, concerns);
            if let Some(waker) = waker.filter(|_| retry_at.is_some()) {
                if !progress.enlist(waker) {
                    waker.wake_by_ref();
                }
                // What the core did before it could see the waker must show now.
                fence(SeqCst);
                retry_at = self.poll_core(cores, core, head, concerns);
            }
            if let Some(at) = retry_at {
                return Room::RetryAt(at);
            }
            until = until.min(progress.ceiling());
        }
        Room::Until(until)
    }

    /// When to look again, if this core holds the flush up.
    fn poll_core(
        &mut self,
        cores: &Cores,
        core: usize,
        head: u64,
        concerns: Concerns<'_>,
    ) -> Option<Instant> {
        let progress = &cores.common.progress[core];
        if head >= progress.ceiling()
            && let Some(at) = self.wait_for_core(cores, core, head)
        {
            return Some(at);
        }
        if cores.common.stalls.load(Acquire) == 0 || progress.is_cut_off.load(Acquire) {
            return None;
        }
        let stalls = progress.stalls.load();
        for stall in stalls.iter().filter(|stall| stall.is_full() && concerns(core, stall)) {
            let now = Instant::now();
            let waiting_since = *self.since.get_or_insert(now);
            // Another thread took the room that this one was waiting for.
            if stall.has_had_room_since(waiting_since) {
                continue;
            }
            let deadline = stall.began().max(waiting_since) + self.timeout;
            if now < deadline {
                return Some(deadline.min(now + RETRY));
            }
            if stall.end() {
                self.count_evictions(cores, 1);
                let link = stall.link;
                let timeout = self.timeout;
                cores.shards[core].post(move |shard, _| shard.evict(link, timeout));
            }
        }
        None
    }

    /// The core is too far behind. Once the timeout has passed, the flush follows the log for it,
    /// so that only the subscribers that are really full are evicted.
    fn wait_for_core(&mut self, cores: &Cores, core: usize, head: u64) -> Option<Instant> {
        let progress = &cores.common.progress[core];
        let now = Instant::now();
        let deadline = *self.since.get_or_insert(now) + self.timeout;
        let should_help = deadline <= now || progress.was_helped.load(Relaxed);
        // The posted tasks include evictions, without which those backlogs would go on growing.
        if should_help && cores.shards[core].try_with_posted(Shard::follow_all).is_some() {
            progress.was_helped.store(true, Relaxed);
            return None;
        }
        if progress.has_stood_for(now) >= self.timeout.max(LEAST_PATIENCE) && should_help {
            if !progress.is_cut_off.swap(true, SeqCst) {
                tracing::warn!(
                    "core {core} of a publisher stands still; its subscribers are evicted"
                );
                self.count_evictions(cores, progress.sessions.load(Relaxed));
            }
            cores.shards[core].alert();
            return None;
        }
        let most = LEAST_LAG_BYTES.max(cores.common.settings.backlog_bytes as u64);
        if deadline <= now && head.saturating_sub(progress.needed_from()) < most {
            return None;
        }
        progress.is_awaited.store(true, SeqCst);
        cores.shards[core].alert();
        Some(if now < deadline { deadline.min(now + RETRY) } else { now + RETRY })
    }

    fn count_evictions(&mut self, cores: &Cores, count: usize) {
        self.evicted += count;
        cores.common.count_evictions(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Config, Reactor};

    #[test]
    fn a_flush_whose_room_another_thread_has_taken_evicts_nobody() {
        const TIMEOUT: Duration = Duration::from_millis(50);
        let config = Config::default().control("127.0.0.1:1");
        let reactor = Reactor::inline(&config).unwrap();
        let cores = Cores::start(&config.0, &reactor, Default::default(), false).unwrap();
        let stall = Stall::new(LinkId::default(), Arc::default());
        cores.common.progress[0].stalls.store(Arc::new(vec![stall.clone()]));
        cores.common.stalls.store(1, SeqCst);
        let evictions_when = |meanwhile: &dyn Fn()| {
            let mut wait = Wait::new(TIMEOUT);
            assert!(matches!(wait.poll(&cores, &|_, _| true, None), Room::RetryAt(_)));
            std::thread::sleep(TIMEOUT);
            meanwhile();
            assert!(matches!(wait.poll(&cores, &|_, _| true, None), Room::Until(_)));
            wait.evicted
        };
        let drains_and_is_refilled = || {
            stall.is_below_limit.store(true, SeqCst);
            stall.note_full();
        };
        assert_eq!(evictions_when(&drains_and_is_refilled), 0);
        assert_eq!(evictions_when(&|| {}), 1);
    }

    #[test]
    fn a_pause_of_the_whole_process_is_no_standstill_of_a_core() {
        let progress = Progress::default();
        progress.report(1, 0);
        let mut now = Instant::now();
        progress.has_stood_for(now);
        now += 60 * LEAST_PATIENCE;
        assert!(progress.has_stood_for(now) < LEAST_PATIENCE / 2);
        for _ in 0..50 {
            now += RETRY;
            progress.has_stood_for(now);
        }
        assert!(progress.has_stood_for(now) >= LEAST_PATIENCE);
        progress.report(2, 0);
        assert_eq!(progress.has_stood_for(now), Duration::ZERO);
    }
}
