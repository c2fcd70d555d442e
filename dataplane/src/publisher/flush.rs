//! The hot path: a batch goes into the outboxes of its audiences, once they have room.

use super::Flushed;
use super::batch::{Encoded, Entry};
use super::state::State;
use super::table::{Key, Member, Slot};
use crate::Result;
use crate::route::{LinkId, SHARED_BYTES};
use std::task::{Poll, Waker, ready};
use std::time::{Duration, Instant};
use tautline_identity::metrics;
use tautline_protocol::sets::SetId;

/// A waiting flush is woken when this much has drained, rather than for every frame.
const SLACK_BYTES: usize = 512 << 10;

/// One call's wait for full subscribers.
pub(super) struct Wait {
    timeout: Duration,
    deadline: Option<Instant>,
    evicted: usize,
}

impl Wait {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, deadline: None, evicted: 0 }
    }
}

/// Lists a link whose backlog has reached the limit.
#[inline(always)]
fn list_if_full(full: &mut Vec<LinkId>, link: LinkId, backlog: usize, limit: usize) {
    if backlog >= limit && !full.contains(&link) {
        full.push(link);
    }
}

impl State {
    pub fn flush(
        &mut self,
        batch: &Encoded,
        wait: &mut Wait,
        waker: Option<&Waker>,
    ) -> Poll<Result<Flushed>> {
        self.check_serving()?;
        if !self.full.is_empty() {
            ready!(self.make_room(wait, waker, |state, link| {
                let (table, member) = (&state.table, Member { link, conflate: false });
                batch.index.iter().any(|entry| {
                    table.audiences.contains(table.slots[entry.key.id as usize].audience, member)
                })
            }));
        }
        metrics::FLUSHED.add(batch.index.len());
        Poll::Ready(Ok(Flushed { evicted: wait.evicted, discarded: self.apply(batch) }))
    }

    /// Waits until no full subscriber is `concerned`, and evicts those that outlast the wait.
    pub fn make_room(
        &mut self,
        wait: &mut Wait,
        waker: Option<&Waker>,
        concerned: impl Fn(&Self, LinkId) -> bool,
    ) -> Poll<()> {
        let blocks = |state: &Self, link| {
            state.links.backlog(link) >= state.settings.backlog_bytes && concerned(state, link)
        };
        if !self.full.iter().any(|&link| blocks(self, link)) {
            return Poll::Ready(());
        }
        let now = Instant::now();
        let deadline = *wait.deadline.get_or_insert(now + wait.timeout);
        if now < deadline {
            if let Some(waker) = waker {
                self.flushers.retain(|other| !other.will_wake(waker));
                self.flushers.push(waker.clone());
                self.links.tick_at(deadline);
                self.wake_flushers_at =
                    Some(self.wake_flushers_at.map_or(deadline, |at| at.min(deadline)));
            }
            return Poll::Pending;
        }
        while let Some(&link) = self.full.iter().find(|&&link| blocks(self, link)) {
            let (client, bytes) = (&self.sessions[link].client, self.links.backlog(link));
            tracing::warn!(subscriber = %client, unread_bytes = bytes, "evicted a subscriber that stayed full for {:?}", wait.timeout);
            self.links.abort(link);
            self.end_session(link);
            wait.evicted += 1;
            metrics::EVICTIONS.add(1);
        }
        Poll::Ready(())
    }

    /// Notes what a send left in a session's outbox.
    #[inline]
    pub fn note_backlog(&mut self, link: LinkId, backlog: usize) {
        list_if_full(&mut self.full, link, backlog, self.settings.backlog_bytes);
    }

    pub fn note_drained(&mut self, link: LinkId) {
        let limit = self.settings.backlog_bytes;
        if self.full.contains(&link)
            && self.links.backlog(link) <= limit - SLACK_BYTES.min(limit / 4)
        {
            self.full.retain(|&other| other != link);
            self.wake_flushers();
        }
    }

    pub fn wake_flushers(&mut self) {
        self.wake_flushers_at = None;
        self.links.wake(self.flushers.drain(..));
    }

    /// Sends each run of updates with one audience as one copy. Gives the number discarded.
    pub fn apply(&mut self, batch: &Encoded) -> usize {
        let (mut rest, mut start, mut discarded) = (&batch.index[..], 0, 0);
        while let Some(&Entry { key, end }) = rest.first() {
            let slot = self.table.slots[key.id as usize];
            let (count, run_end) = self.store_run(slot.audience, rest, &batch.bytes, start);
            if count > 0 {
                let wide = batch.bytes[start..].first_chunk().filter(|_| run_end - start <= 16);
                let served =
                    wide.map_or(0, |wide| self.send_short(slot.audience, wide, run_end - start));
                self.send_run(
                    (slot.audience, served),
                    &rest[..count],
                    Some(&batch.bytes[start..run_end]),
                );
                (rest, start) = (&rest[count..], run_end);
                continue;
            }
            let update = &batch.bytes[start..end as usize];
            if key.generation & !1 != slot.generation {
                discarded += 1;
            } else if key.generation == slot.generation || self.table.last.get(key.id) != update {
                self.table.last.set(key.id, update);
                self.send_run((slot.audience, 0), &rest[..1], None);
            }
            (rest, start) = (&rest[1..], end as usize);
        }
        discarded
    }

    /// Stores the leading updates that are plain, small and for `audience`. Gives their count and end.
    #[inline]
    fn store_run(
        &mut self,
        audience: SetId,
        entries: &[Entry],
        bytes: &[u8],
        mut start: usize,
    ) -> (usize, usize) {
        let (slots, last, mut count) = (&self.table.slots[..], &mut self.table.last, 0);
        let belongs =
            |key: Key| slots[key.id as usize] == Slot { generation: key.generation, audience };
        loop {
            let mut cells = last.cells();
            while let Some(&Entry { key, end }) = entries.get(count)
                && let (Some(wide), length @ ..16) =
                    (bytes[start..].first_chunk(), end as usize - start)
                && belongs(key)
            {
                cells.set(key.id, wide, length);
                (count, start) = (count + 1, end as usize);
            }
            match entries.get(count) {
                Some(&Entry { key, end })
                    if belongs(key) && end as usize - start <= SHARED_BYTES =>
                {
                    last.set(key.id, &bytes[start..end as usize]);
                    (count, start) = (count + 1, end as usize);
                }
                _ => return (count, start),
            }
        }
    }

    /// Where interests differ, most runs are one number. Serves the members up to the first that
    /// conflates, and gives their count.
    #[inline]
    fn send_short(&mut self, audience: SetId, wide: &[u8; 16], length: usize) -> usize {
        let (members, limit) =
            (self.table.audiences.members(audience), self.settings.backlog_bytes);
        for (at, &Member { link, conflate }) in members.iter().enumerate() {
            if conflate {
                return at;
            }
            list_if_full(&mut self.full, link, self.links.send_short(link, wide, length), limit);
        }
        members.len()
    }

    /// It skips the members that are `served`. Without `bytes`, the one entry is sent from its last
    /// value, which outboxes can share.
    #[inline]
    fn send_run(
        &mut self,
        (audience, served): (SetId, usize),
        entries: &[Entry],
        bytes: Option<&[u8]>,
    ) {
        for at in served..self.table.audiences.members(audience).len() {
            let Member { link, conflate } = self.table.audiences.members(audience)[at];
            if conflate {
                let session = &mut self.sessions[link];
                entries.iter().for_each(|entry| session.conflation.mark(entry.key.id));
                if session.conflation.has_credit() {
                    self.schedule(link);
                }
            } else if let Some(bytes) = bytes {
                let backlog = self.links.send_bytes(link, bytes);
                self.note_backlog(link, backlog);
            } else {
                self.send_last(link, entries[0].key.id);
            }
        }
    }

    pub fn send_last(&mut self, link: LinkId, id: u32) {
        let backlog = match self.table.last.shared(id) {
            Some(shared) => self.links.send_shared(link, shared),
            None => self.links.send_bytes(link, self.table.last.get(id)),
        };
        self.note_backlog(link, backlog);
    }
}
