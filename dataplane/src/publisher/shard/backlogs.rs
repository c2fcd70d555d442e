//! Which of a core's subscribers are full, and how much room the others leave the log.

use super::Shard;
use crate::publisher::flow::Stall;
use crate::route::LinkId;
use slotmap::SparseSecondaryMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::time::{Duration, Instant};
use tautline_protocol::limits::FRAME_BYTES;

/// A waiting flush is woken when this much has drained, rather than for every frame.
const SLACK_BYTES: usize = 512 << 10;
/// The log may always be this far ahead, or a whole backlog if that is less.
const LEAST_WINDOW_BYTES: usize = 64 << 10;
/// While more are full, a flush that is woken would only have to wait for the next.
const FEW_STALLS: usize = 8;
/// A subscriber with more than this lags. The total never takes a limit below it.
const LAGGING_BYTES: usize = FRAME_BYTES;
/// How often the subscribers that lag are counted, while any does.
const RECOUNT_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct Backlogs {
    /// What the settings give each subscriber.
    configured: usize,
    /// For all on this core. Those that lag share it, where it is too little for what is configured.
    total: usize,
    recount_at: Option<Instant>,
    limit: usize,
    /// The largest below the limit that the latest pass over the log has left.
    largest: usize,
    /// `None` until the flushing threads are told.
    full: SparseSecondaryMap<LinkId, Option<Arc<Stall>>, ahash::RandomState>,
    has_changed: bool,
    /// How many the flushing threads know of.
    reported: usize,
    has_made_room: bool,
}

impl Backlogs {
    pub fn new(limit: usize, total: usize) -> Self {
        Self {
            configured: limit,
            total,
            recount_at: None,
            limit,
            largest: 0,
            full: SparseSecondaryMap::default(),
            has_changed: false,
            reported: 0,
            has_made_room: false,
        }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn full_count(&self) -> usize {
        self.full.len()
    }

    #[inline]
    pub fn begin_pass(&mut self) {
        self.largest = 0;
    }

    /// Notes what a send has left in a session's outbox.
    #[inline(always)]
    pub fn note(&mut self, link: LinkId, backlog: usize) {
        if backlog < self.limit {
            self.largest = self.largest.max(backlog);
        } else {
            self.note_full(link);
        }
    }

    #[cold]
    fn note_full(&mut self, link: LinkId) {
        match self.full.get(link) {
            Some(Some(stall)) => stall.note_full(),
            Some(None) => {}
            None => {
                self.full.insert(link, None);
                self.has_changed = true;
            }
        }
    }

    pub fn note_drained(&mut self, link: LinkId, backlog: usize) {
        if self.full.is_empty() {
            return;
        }
        if backlog >= self.limit {
            // It is full only because the total is, so it gets its time for as long as it drains.
            if let Some(Some(stall)) = self.full.get(link).filter(|_| backlog < self.configured) {
                stall.restart();
            }
            return;
        }
        self.largest = self.largest.max(backlog);
        let has_slack = backlog <= self.limit - SLACK_BYTES.min(self.limit / 4);
        match self.full.get(link) {
            Some(Some(stall)) if !has_slack => stall.is_below_limit.store(true, SeqCst),
            _ => self.forget(link),
        }
    }

    pub fn forget(&mut self, link: LinkId) {
        let Some(stall) = self.full.remove(link) else { return };
        if let Some(stall) = stall {
            stall.end();
        }
        self.has_changed = true;
        self.has_made_room = true;
    }

    /// The ids that a session gets have changed.
    pub fn note_interests(&mut self) {
        self.has_changed |= !self.full.is_empty();
    }

    /// Whether the limit could have to change now.
    #[inline]
    fn needs_recount(&self, sessions: usize, now: Instant) -> bool {
        let any_lags = self.largest > LAGGING_BYTES || !self.full.is_empty();
        let may_exceed = any_lags && sessions.saturating_mul(self.configured) > self.total;
        (may_exceed || self.limit < self.configured) && self.recount_at.is_none_or(|at| at <= now)
    }

    /// While these backlogs exceed the total, those that lag get equal parts of it as their limit.
    #[cold]
    fn recount(&mut self, backlogs: &[(LinkId, usize)], now: Instant) {
        self.recount_at = Some(now + RECOUNT_INTERVAL);
        let lengths = || backlogs.iter().map(|&(_, backlog)| backlog);
        let lagging = lengths().filter(|&backlog| backlog >= LAGGING_BYTES).count();
        let limit = if lengths().sum::<usize>() > self.total {
            (self.total / lagging.max(1)).max(LAGGING_BYTES).min(self.configured)
        } else {
            self.configured
        };
        if std::mem::replace(&mut self.limit, limit) == limit {
            return;
        }
        self.largest = 0;
        for &(link, backlog) in backlogs {
            self.note(link, backlog);
            if backlog < limit {
                self.note_drained(link, backlog);
            }
        }
    }

    /// How far the log may run ahead of the core.
    #[inline]
    fn window(&self) -> usize {
        (self.limit - self.largest).max(LEAST_WINDOW_BYTES.min(self.limit))
    }
}

impl Shard {
    /// Keeps the backlogs of all sessions together within the total.
    #[inline]
    pub(super) fn share_backlog_total(&mut self, now: Instant) {
        if self.backlogs.needs_recount(self.sessions.len(), now) {
            let backlogs = self.sessions.keys().map(|link| (link, self.links.backlog(link)));
            self.backlogs.recount(&backlogs.collect::<Vec<_>>(), now);
        }
    }

    /// The full subscribers go first: the new ceiling must not let a flush past them.
    #[inline]
    pub(super) fn report_progress(&mut self) {
        if self.backlogs.has_changed {
            self.report_stalls();
        }
        if let Some(follower) = &self.follower {
            self.progress().report(follower.reader.offset(), self.backlogs.window());
        }
    }

    #[cold]
    fn report_stalls(&mut self) {
        let Backlogs { full, reported, has_changed, .. } = &mut self.backlogs;
        let mut stalls = Vec::with_capacity(full.len());
        for (link, stall) in full.iter_mut() {
            let ids = &self.sessions[link].lossless;
            let stall = stall.get_or_insert_with(|| Stall::new(link, ids.clone()));
            if !Arc::ptr_eq(&stall.ids.load(), ids) {
                stall.ids.store(ids.clone());
            }
            stalls.push(stall.clone());
        }
        self.common.progress[self.core].stalls.store(Arc::new(stalls));
        self.common.stalls.fetch_add(full.len(), SeqCst);
        self.common.stalls.fetch_sub(*reported, SeqCst);
        *reported = full.len();
        *has_changed = false;
    }

    /// Wakes the flushes that wait for this core, if they can now get some way.
    pub(super) fn wake_flushers(&mut self) {
        let progress = &self.common.progress[self.core];
        if progress.was_helped.load(Relaxed) {
            progress.was_helped.store(false, Relaxed);
        }
        // It pairs with the fence of a flush that has just enlisted.
        fence(SeqCst);
        let has_caught_up = progress.is_awaited.load(Relaxed) && {
            let half = self.backlogs.window() as u64 / 2;
            self.common.log.head() + half < progress.ceiling()
        };
        let has_made_room = self.backlogs.has_made_room && self.backlogs.full.len() <= FEW_STALLS;
        if has_caught_up || has_made_room {
            self.backlogs.has_made_room = false;
            progress.wake_flushers(&mut self.links);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscriber_that_has_drained_below_the_limit_holds_up_no_flush() {
        const LIMIT: usize = 16 << 20;
        let link = slotmap::SlotMap::<LinkId, ()>::with_key().insert(());
        let mut backlogs = Backlogs::new(LIMIT, usize::MAX);
        let stall = Stall::new(link, Arc::default());
        backlogs.full.insert(link, Some(stall.clone()));
        backlogs.note_drained(link, LIMIT);
        assert!(stall.is_full());
        backlogs.note_drained(link, LIMIT - 1);
        assert!(!stall.is_full());
        assert_eq!(backlogs.window(), LEAST_WINDOW_BYTES);
        backlogs.note(link, LIMIT);
        assert!(stall.is_full());
        backlogs.note_drained(link, LIMIT - SLACK_BYTES);
        assert!(!stall.is_full() && backlogs.has_made_room);
    }
}
