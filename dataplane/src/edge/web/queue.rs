//! The node's end of its queue to one worker.
//!
//! The node takes in no changes while a queue is full. If the worker then takes nothing for a while,
//! the node goes on without it, and keeps only the paths that have changed.

use super::exchange::{Change, Command, ToWorker, WebId, value_bytes};
use super::worker::Worker;
use crate::Path;
use crate::route::Hub;
use ahash::AHashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// A queue is full with this much in it.
const QUEUE_BYTES: u64 = 1 << 20;
/// A worker wakes the node each time that it has taken this much more, so always before a full queue is empty.
pub(super) const WAKE_BYTES: u64 = QUEUE_BYTES / 4;
/// A worker that takes nothing for this long is stalled.
const STALL_TIME: Duration = Duration::from_millis(500);
/// Past this much of changed paths, a stalled worker's subscribers are closed.
const MAX_LEFT_OUT_BYTES: usize = 64 << 20;

pub(super) struct Queue {
    worker: Arc<Hub<Worker>>,
    /// The worker on the node's own core can be late only because the node is.
    can_stall: bool,
    /// What has not been posted yet.
    batch: Vec<ToWorker>,
    /// The bytes that have ever been queued, posted, and taken by the worker.
    queued: u64,
    posted: u64,
    taken: Arc<AtomicU64>,
    /// `taken` at the last look, and when the worker was last seen to move or to have nothing to do.
    seen: u64,
    moved_at: Instant,
    left_out: LeftOut,
}

#[derive(Default)]
struct LeftOut {
    /// Each with whether it had a gap.
    paths: AHashMap<Path, bool>,
    bytes: usize,
}

impl Queue {
    pub fn new(worker: Arc<Hub<Worker>>, taken: Arc<AtomicU64>, can_stall: bool) -> Self {
        Self {
            worker,
            can_stall,
            batch: Vec::new(),
            queued: 0,
            posted: 0,
            taken,
            seen: 0,
            moved_at: Instant::now(),
            left_out: LeftOut::default(),
        }
    }

    /// Has the worker change something of its own, ahead of what is queued.
    pub fn adjust(&self, change: impl FnOnce(&mut Worker) + Send + 'static) {
        self.worker.post(|worker, _| change(worker));
    }

    /// The position after the last message.
    pub fn end(&self) -> u64 {
        self.queued
    }

    pub fn has_taken(&self, position: u64) -> bool {
        position <= self.taken.load(Ordering::Acquire)
    }

    pub fn is_empty(&self) -> bool {
        self.has_taken(self.queued)
    }

    pub fn is_full(&self) -> bool {
        // The worker's counter is read only when it matters, since another core writes it.
        self.queued - self.seen >= QUEUE_BYTES && !self.has_taken(self.queued - QUEUE_BYTES + 1)
    }

    /// Notes whether the worker has moved, and gives the time.
    fn look(&mut self) -> Instant {
        let now = Instant::now();
        let taken = self.taken.load(Ordering::Acquire);
        if taken != self.seen || taken == self.posted {
            self.seen = taken;
            self.moved_at = now;
        }
        now
    }

    pub fn stalls_at(&self) -> Instant {
        self.moved_at + STALL_TIME
    }

    pub fn is_stalled(&mut self) -> bool {
        let now = self.look();
        self.can_stall && self.stalls_at() <= now
    }

    fn push(&mut self, message: ToWorker) {
        self.queued += message.bytes() as u64;
        self.batch.push(message);
    }

    /// A command is never left out. What a worker has read of its clients bounds them.
    pub fn command(&mut self, id: WebId, command: Command) {
        self.push(ToWorker::Command(id, command));
    }

    pub fn notify(&mut self, path: &Path, change: &Change) {
        // Once a change is left out, none may pass it before the worker has been told.
        let is_left_out = !self.left_out.paths.is_empty() || self.is_full() && self.is_stalled();
        if !is_left_out {
            self.push(ToWorker::Notice(path.clone(), change.clone()));
            return;
        }
        let had_gap = self.left_out.paths.entry(path.clone()).or_insert_with(|| {
            self.left_out.bytes += value_bytes(path, None);
            false
        });
        *had_gap |= matches!(change, Change::Gap);
    }

    /// Whether too much has been left out. It is then forgotten, and the caller closes the subscribers.
    pub fn take_overflow(&mut self) -> bool {
        let has_overflowed = self.left_out.bytes > MAX_LEFT_OUT_BYTES;
        if has_overflowed {
            self.left_out = LeftOut::default();
        }
        has_overflowed
    }

    pub fn flush(&mut self) {
        if !self.left_out.paths.is_empty() && !self.is_full() {
            for (path, had_gap) in std::mem::take(&mut self.left_out).paths {
                self.push(ToWorker::Notice(path, Change::LeftOut { had_gap }));
            }
        }
        if self.batch.is_empty() {
            return;
        }
        self.look();
        self.posted = self.queued;
        let batch = std::mem::take(&mut self.batch);
        self.worker.post(move |worker, _| worker.inbox.push_back(batch.into_iter()));
    }
}
