//! The hot path: following the log, and giving each run of it to the sessions that want it.

use super::Shard;
use super::stream::Outgoing;
use crate::route::LinkId;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};
use tautline_protocol::limits::FRAME_BYTES;
use tautline_protocol::sets::{SetId, Sets};
use tautline_protocol::stamp::Stamp;
use tautline_session::log::{CutOff, Naming, Span};
use tautline_session::runs::{Piece, Run, Runs, audience_of};
use tautline_session::table::{Follower, Table};

/// How much of the log a core follows before it sends.
pub(super) const TURN_BYTES: u64 = FRAME_BYTES as u64 - (16 << 10);
/// When to look again for an append that another thread is still copying.
const COPY_TIME: Duration = Duration::from_micros(20);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Member {
    pub link: LinkId,
    pub conflate: bool,
}

/// Who gets each id. Ids with the same subscribers share one set, so a run of them is one copy.
#[derive(Default)]
pub(super) struct Audiences {
    by_id: Vec<SetId>,
    sets: Sets<Member>,
}

impl Audiences {
    /// It is sorted.
    #[inline(always)]
    pub fn of(&self, id: u32) -> &[Member] {
        self.sets.members(self.set_of(id))
    }

    #[inline(always)]
    pub fn set_of(&self, id: u32) -> SetId {
        audience_of(&self.by_id, id)
    }

    pub fn set(&mut self, id: u32, member: Member, is_present: bool) {
        if id as usize >= self.by_id.len() {
            self.by_id.resize(id as usize + 1, SetId::EMPTY);
        }
        let audience = &mut self.by_id[id as usize];
        *audience = self.sets.toggle(*audience, member, is_present);
    }

    /// Takes everyone off an id at once.
    pub fn dismiss(&mut self, id: u32) {
        if let Some(audience) = self.by_id.get_mut(id as usize) {
            self.sets.release(std::mem::take(audience));
        }
    }
}

impl Shard {
    /// The core's own share of following. It then arranges to be run again.
    pub(super) fn follow_for_a_turn(&mut self, now: Instant) {
        let Some(follower) = &self.follower else { return };
        let until = follower.reader.offset() + TURN_BYTES;
        self.follow(until);
        let is_pressed = self.progress().is_pressed.swap(false, Relaxed);
        let Some(Follower { reader, .. }) = &self.follower else { return };
        if reader.offset() >= until {
            self.links.tick_at(now);
        } else if let Some(at) = self.gathering.next_visit(is_pressed, now) {
            self.common.log.rouse(self.core);
            self.links.tick_at(at);
        } else if !self.common.log.rest(self.core, reader) {
            self.links.tick_at(if reader.has_more() { now } else { now + COPY_TIME });
        }
    }

    /// Sends from this thread. It takes only outboxes so short that nothing can be waiting for them to drain.
    #[inline]
    pub(super) fn transmit(&mut self) -> bool {
        self.links.transmit(FRAME_BYTES.min(self.backlogs.limit() / 2))
    }

    /// Follows all that has been flushed, so that what is sent next comes after it.
    pub fn follow_all(&mut self) {
        if self.follower.as_ref().is_some_and(|follower| !follower.reader.is_at_end()) {
            self.follow(self.common.log.head());
            self.report_progress();
        }
    }

    /// Lends the table, with its names and values exactly where this core stands in the log.
    pub(super) fn with_table(&mut self, act: impl FnOnce(&mut Self, &Table)) {
        // Most of the way is gone without the lock.
        self.follow_all();
        let common = self.common.clone();
        let mut table = common.table.lock();
        loop {
            if self.sessions.is_empty() {
                return;
            }
            if self.follower.is_none() {
                table.follow_all(&common.log);
                self.follower = Some(table.follower().clone());
                self.report_progress();
                self.links.nudge();
            }
            let needed = table.named().max(table.follower().reader.offset());
            if self.follow_span_by_span(needed).is_err() {
                self.give_up(&table);
                return;
            }
            let offset = self.follower.as_ref().map_or(0, |follower| follower.reader.offset());
            if offset >= needed {
                table.follow(offset);
                return act(self, &table);
            }
            // A flush that reserved its place earlier is still copying.
            std::thread::yield_now();
        }
    }

    #[inline]
    pub(super) fn follow(&mut self, until: u64) {
        if self.follow_span_by_span(until).is_err() {
            let common = self.common.clone();
            self.give_up(&common.table.lock());
        }
    }

    /// The flushing threads have gone on without this core, so none of its streams is whole.
    #[cold]
    fn give_up(&mut self, table: &Table) {
        for link in self.sessions.keys().collect::<Vec<_>>() {
            if self.common.inbox.reports_subscriptions.load(Acquire) {
                self.report_departure(link, table);
            }
            self.links.abort(link);
            self.forget_session(link);
        }
        self.detach();
    }

    /// Stops following. It has no sessions, or is about to stop.
    pub(super) fn detach(&mut self) {
        self.follower = None;
        self.audiences = Audiences::default();
        self.changed = Default::default();
        self.shares = Default::default();
        self.common.log.rouse(self.core);
        self.progress().detach();
    }

    #[inline]
    fn follow_span_by_span(&mut self, until: u64) -> Result<(), CutOff> {
        if self.progress().is_cut_off.load(Acquire) {
            return Err(CutOff);
        }
        let Some(Follower { mut reader, mut stamp }) = self.follower.take() else { return Ok(()) };
        let mut is_first = true;
        while let Some(span) = reader.read(until)? {
            if std::mem::take(&mut is_first) {
                self.backlogs.begin_pass();
            }
            self.gathering.count(&span);
            stamp = self.follow_span(&span, stamp);
        }
        self.follower = Some(Follower { reader, stamp });
        Ok(())
    }

    /// Gives the stamp after it.
    #[inline(always)]
    fn follow_span(&mut self, span: &Span<'_>, stamp: Stamp) -> Stamp {
        let mut runs = Runs::new(span, stamp);
        while let Some(piece) = runs.next(&self.audiences.by_id) {
            match piece {
                Piece::Run(run) => {
                    if run.audience != SetId::EMPTY {
                        self.fan_out(&run, span);
                    }
                    while run.is_short()
                        && let Some(scattered) = runs.take_scattered(&self.audiences.by_id)
                    {
                        self.scatter(&scattered);
                    }
                }
                Piece::Naming(naming, stamp) => self.follow_naming(naming, stamp),
            }
        }
        self.streams.unstage(&mut self.links, &mut self.backlogs);
        runs.stamp
    }

    #[inline(never)]
    fn follow_naming(&mut self, naming: Naming<'_>, stamp: Stamp) {
        self.streams.unstage(&mut self.links, &mut self.backlogs);
        match naming {
            Naming::Publish { id, path, value } => self.published(id, path, value, stamp),
            Naming::Unpublish { id, path, departure } => self.unpublished(id, path, departure),
            Naming::Barrier => {}
        }
    }

    #[inline(always)]
    fn fan_out(&mut self, run: &Run<'_>, span: &Span<'_>) {
        let outgoing = Outgoing::new(run, span, self.is_borrowed);
        let mut is_conflated = false;
        for &Member { link, conflate } in self.audiences.sets.members(run.audience) {
            is_conflated |= conflate;
            if !conflate && !self.streams.stage(link, &outgoing) {
                let backlog = self.streams.send_run(link, &outgoing, &mut self.links);
                self.backlogs.note(link, backlog);
            }
        }
        if is_conflated {
            self.conflate(run);
        }
    }

    #[inline(never)]
    fn conflate(&mut self, run: &Run<'_>) {
        for (id, value, stamp) in run.updates() {
            self.changed.set(id, value, stamp);
        }
        self.mark_changed(run.audience, run.ids());
    }

    /// Has the members of an audience that conflate send these ids in their next round.
    pub(super) fn mark_changed(&mut self, audience: SetId, ids: impl Iterator<Item = u32> + Clone) {
        for at in 0..self.audiences.sets.members(audience).len() {
            let Member { link, conflate: true } = self.audiences.sets.members(audience)[at] else {
                continue;
            };
            let conflation = &mut self.sessions[link].conflation;
            for id in ids.clone() {
                conflation.mark(id);
            }
            if conflation.has_credit() {
                self.schedule(link);
            }
        }
    }
}
