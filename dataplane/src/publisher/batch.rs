//! Batches: updates encoded as they will travel, and the flush that appends them to the log.

use super::cores::bits;
use super::flow::{Stall, Wait};
use super::{Published, Publisher};
use crate::reactor::wall_clock;
use crate::{Encode, Error, ErrorKind, Result};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tautline_identity::metrics;
use tautline_identity::settings::LONGEST;
use tautline_session::batch::{Flush, Latest, Refused};
use tautline_session::log::Writer;

const MAX_BATCH_BYTES: usize = 1 << 30;
/// A larger flush is left to a threaded core, which can seal it while the next one is built.
const OWN_TURN_BYTES: usize = 16 << 10;
/// A core that is gathering small flushes is woken when this much waits for it.
const GATHERED_BYTES: u64 = 112 << 10;
/// Flushes that have sent everything themselves still run an inline core this often.
const TURN_NANOS: u64 = 50_000;

/// Updates that go out together, in order. Dropping a batch drops what was not flushed.
pub struct Batch {
    publisher: Publisher,
    flush: Flush,
    writer: Writer,
    /// The log's offset after its latest flush, and the one up to which there is known to be room.
    end: u64,
    room_until: u64,
    allowance: Allowance,
    /// When it last ran an inline core.
    turned_at: u64,
    latest: Latest,
}

/// What a flush did besides sending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flushed {
    /// Subscribers that stayed full for the whole timeout. Each is told of the gap.
    pub evicted: usize,
    /// Updates to paths that were unpublished before the flush.
    pub discarded: usize,
}

/// The time that a thread may spend on waking threaded cores, or on taking their turns. A thread
/// that flushes without a break is better off if the core sends many flushes at once. So the breaks
/// between flushes pay for that time, and when it is used up the core is asked to let flushes gather.
#[derive(Default)]
struct Allowance {
    nanos: i64,
    /// When its latest flush began, or its turn ended.
    busy_at: u64,
}

impl Allowance {
    /// A shorter time between two flushes is no break, and nor is the time that each update may take.
    const BREAK_NANOS: u64 = 250;
    const UPDATE_NANOS: u64 = 50;
    const MOST_NANOS: u64 = 100_000;
    const DEBT_NANOS: i64 = 25_000;

    #[inline(always)]
    fn earn(&mut self, now: u64, updates: usize) {
        let busy = Self::BREAK_NANOS + updates as u64 * Self::UPDATE_NANOS;
        let pause = now.saturating_sub(self.busy_at + busy).min(Self::MOST_NANOS);
        self.nanos = (self.nanos + pause as i64).min(Self::MOST_NANOS as i64);
        self.busy_at = now;
    }

    fn spend(&mut self, now: u64) {
        let turn = now.saturating_sub(self.busy_at).min(Self::MOST_NANOS / 4);
        self.nanos = (self.nanos - (turn + Self::BREAK_NANOS) as i64).max(-Self::DEBT_NANOS);
        self.busy_at = now;
    }
}

impl Batch {
    pub(super) fn new(publisher: Publisher) -> Self {
        Self {
            flush: Flush::default(),
            writer: publisher.0.cores.common.log.writer(),
            end: 0,
            room_until: 0,
            allowance: Allowance::default(),
            turned_at: 0,
            latest: Latest::default(),
            publisher,
        }
    }

    /// Adds a change of `path`.
    ///
    /// # Errors
    /// If the value or the batch (1 GiB) would pass a limit, or `path` is another publisher's.
    /// The batch is then as it was.
    #[inline(always)]
    pub fn update(&mut self, path: &Published, value: impl Encode) -> Result<()> {
        if !Arc::ptr_eq(&path.publisher.0, &self.publisher.0) {
            return Err(foreign_path());
        }
        self.flush.push(path.key, &value, MAX_BATCH_BYTES).map_err(refused)
    }

    /// Adds a change that the flush leaves out if the path already has this value, bit for bit.
    #[inline]
    pub fn update_if_changed(&mut self, path: &Published, value: impl Encode) -> Result<()> {
        self.update(path, value)?;
        self.flush.make_conditional();
        Ok(())
    }

    /// The number of updates.
    pub fn len(&self) -> usize {
        self.flush.len()
    }

    /// Whether there are no updates.
    pub fn is_empty(&self) -> bool {
        self.flush.is_empty()
    }

    /// Stamps the updates with the time, sends them and empties the batch.
    ///
    /// If one of their subscribers is full, this first waits for it, up to the flush timeout, and
    /// then evicts it.
    #[inline]
    pub fn flush(&mut self) -> Result<Flushed> {
        self.flush_timeout(self.publisher.0.flush_timeout)
    }

    /// As [`Batch::flush`], with another timeout. Zero never waits for a subscriber.
    pub fn flush_timeout(&mut self, timeout: Duration) -> Result<Flushed> {
        let evicted = if self.has_room() { 0 } else { self.wait_for_room(timeout)? };
        Ok(Flushed { evicted, discarded: self.append_and_send()? })
    }

    /// As [`Batch::flush`], without blocking the thread. If cancelled, it has sent nothing.
    pub async fn flush_async(&mut self) -> Result<Flushed> {
        let shared = &*self.publisher.0;
        let mut wait = Wait::new(shared.flush_timeout);
        if !self.has_room() {
            let room = std::future::poll_fn(|context| {
                let concerns = |_, stall: &Stall| self.flush.concerns(&stall.ids.load());
                let room = shared.cores.poll_room(&mut wait, &concerns, context.waker());
                shared.reactor.submit_if_rung()?;
                room
            });
            self.room_until = room.await?;
        }
        Ok(Flushed { evicted: wait.evicted, discarded: self.append_and_send()? })
    }

    #[inline(always)]
    fn has_room(&self) -> bool {
        self.end < self.room_until && self.publisher.0.cores.common.stalls.load(Relaxed) == 0
    }

    /// Gives the number evicted.
    #[inline(never)]
    fn wait_for_room(&mut self, timeout: Duration) -> Result<usize> {
        let shared = &*self.publisher.0;
        let mut wait = Wait::new(timeout.min(LONGEST));
        let concerns = |_, stall: &Stall| self.flush.concerns(&stall.ids.load());
        self.room_until = shared.cores.wait_for_room(&shared.reactor, &mut wait, &concerns)?;
        Ok(wait.evicted)
    }

    /// Gives the number discarded.
    #[inline(always)]
    fn append_and_send(&mut self) -> Result<usize> {
        let now = wall_clock();
        let common = &*self.publisher.0.cores.common;
        let count = self.flush.len();
        let mut appended = None;
        if count > 0 && !self.flush.has_conditions() {
            appended = self.flush.append(now, &mut self.writer, &common.log, &common.generations);
        }
        let mut discarded = 0;
        match appended {
            Some(end) => self.end = end,
            None => discarded = self.filter_and_append(now)?,
        }
        metrics::FLUSHED.add(count);
        let sent = self.send(now);
        if self.writer.take_rolled() {
            self.tend_log();
        }
        self.flush.clear();
        sent.map(|()| discarded)
    }

    /// Leaves out what has been unpublished, and what is conditional and unchanged.
    #[cold]
    fn filter_and_append(&mut self, now: u64) -> Result<usize> {
        let common = &*self.publisher.0.cores.common;
        // A comparison needs the last values. The lock also keeps out other flushes that compare.
        let mut table = self.flush.has_conditions().then(|| common.table.lock());
        let mut discarded = 0;
        loop {
            let epoch = common.generations.epoch();
            common.check_open()?;
            discarded += self.flush.drop_unpublished(epoch, &common.generations);
            if let Some(table) = table.as_mut().filter(|_| self.flush.has_conditions()) {
                table.follow_all(&common.log);
                self.flush.drop_unchanged(&table.last, &mut self.latest);
            }
            if self.flush.is_empty() {
                return Ok(discarded);
            }
            let appended =
                self.flush.append(now, &mut self.writer, &common.log, &common.generations);
            if let Some(end) = appended {
                self.end = end;
                return Ok(discarded);
            }
        }
    }

    /// Has the cores that are idle follow the log, on this thread if that is quicker than waking them.
    #[inline(always)]
    fn send(&mut self, now: u64) -> Result<()> {
        let shared = &*self.publisher.0;
        let idle = shared.cores.common.log.idle_readers();
        if shared.reactor.is_inline() {
            let is_sent = idle == 0 || self.take_turn(0);
            if is_sent && now.abs_diff(self.turned_at) < TURN_NANOS {
                return shared.reactor.submit_if_rung();
            }
            self.turned_at = now;
            return shared.reactor.keep_turning();
        }
        self.allowance.earn(now, self.flush.len());
        if idle == 0 {
            return Ok(());
        }
        if self.allowance.nanos <= 0 {
            for core in bits(idle) {
                shared.cores.common.progress[core].is_pressed.store(true, Relaxed);
            }
            shared.cores.wake_idle();
        } else if idle.count_ones() > 2 || self.flush.as_bytes().len() > OWN_TURN_BYTES {
            shared.cores.wake_idle();
        } else {
            for core in bits(idle) {
                self.take_turn(core);
            }
        }
        self.allowance.spend(wall_clock());
        Ok(())
    }

    /// Says whether that has sent everything. If not, the core has been woken.
    #[inline(always)]
    fn take_turn(&self, core: usize) -> bool {
        let cores = &self.publisher.0.cores;
        let turn =
            cores.shards[core].try_with(|shard| shard.take_turn_after(&self.flush, self.end));
        let is_sent = turn.unwrap_or(false);
        if !is_sent {
            cores.wake(core);
        }
        is_sent
    }

    #[inline(never)]
    fn tend_log(&mut self) {
        let cores = &self.publisher.0.cores;
        cores.common.trim_after_roll(self.writer.segment_start());
        let mut is_awaited = false;
        for (shard, progress) in cores.shards.iter().zip(&cores.common.progress) {
            if self.end.saturating_sub(progress.needed_from()) >= GATHERED_BYTES {
                shard.alert();
                is_awaited = true;
            }
        }
        // A core that shares this CPU should send these bytes while they are still in its cache.
        if is_awaited {
            std::thread::yield_now();
        }
        self.allowance.busy_at = wall_clock();
    }
}

#[cold]
fn foreign_path() -> Error {
    Error::new(ErrorKind::NotFound, "the path belongs to another publisher than the batch")
}

#[cold]
fn refused(cause: Refused) -> Error {
    match cause {
        Refused::Value(cause) => cause.into(),
        Refused::Full => {
            Error::new(ErrorKind::Limit, "the batch would pass the limit of 1 GiB; flush it first")
        }
    }
}
