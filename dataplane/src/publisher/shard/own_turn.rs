//! A flushing thread does what an idle core would, which is quicker than waking it.

use super::Shard;
use super::fan_out::{Member, TURN_BYTES};
use std::sync::atomic::Ordering::Acquire;
use tautline_protocol::stamp::Stamp;
use tautline_session::batch::Flush;

/// With more sessions, sending is left to the core, which submits all their frames at once.
const MOST_SESSIONS: usize = 4;

impl Shard {
    /// Follows the log and sends. Says whether that has sent everything.
    #[inline]
    fn take_turn(&mut self) -> bool {
        let Some(follower) =
            self.follower.as_ref().filter(|_| self.sessions.len() <= MOST_SESSIONS)
        else {
            return false;
        };
        let until = follower.reader.offset() + TURN_BYTES;
        self.is_borrowed = true;
        self.follow(until);
        self.is_borrowed = false;
        let is_sent = self.transmit();
        self.report_progress();
        is_sent && self.follower.as_ref().is_some_and(|follower| follower.reader.offset() < until)
    }

    /// As [`Shard::take_turn`], for the thread that has just appended `flush` up to the offset `end`.
    #[inline(always)]
    pub fn take_turn_after(&mut self, flush: &Flush, end: u64) -> bool {
        if !self.send_whole(flush, end) {
            return self.take_turn();
        }
        let is_sent = self.transmit();
        self.report_progress();
        is_sent
    }

    /// If the flush is next in the log and its subscribers take it as it is, the log need not be read.
    /// Says whether that was so.
    #[inline(always)]
    fn send_whole(&mut self, flush: &Flush, end: u64) -> bool {
        let bytes = flush.as_bytes();
        if self.sessions.len() > MOST_SESSIONS
            || bytes.len() as u64 >= TURN_BYTES
            || self.progress().is_cut_off.load(Acquire)
        {
            return false;
        }
        let mut ids = flush.ids();
        let Some(first) = ids.next() else { return false };
        let audience = self.audiences.set_of(first);
        let members = self.audiences.of(first);
        let takes_it =
            |&Member { link, conflate }: &Member| !conflate && self.streams.reads_everything(link);
        let Some(follower) = &mut self.follower else { return false };
        if !members.iter().all(takes_it)
            || !ids.all(|id| self.audiences.set_of(id) == audience)
            || !follower.reader.pass_append(bytes.len(), end)
        {
            return false;
        }
        let before = follower.stamp;
        let after = Stamp { nanos: flush.nanos(), ..before.after(flush.len() as u64) };
        follower.stamp = after;
        self.backlogs.begin_pass();
        for &Member { link, .. } in members {
            let backlog = self.streams.send_flush(link, bytes, before, after, &mut self.links);
            self.backlogs.note(link, backlog);
        }
        true
    }
}
