//! Writes that pass through an edge, on their way to a direct publisher or to one of its own feeds.
//!
//! A writer is not read while many of its writes are unanswered. One that is overdue stops counting
//! there, so that a publisher that does not answer holds up no write to another.

use super::feeds::Feed;
use super::node::{ClientId, Mailbox, Node, Note};
use super::totals::Meter;
use super::web::{Tx, WebId};
use crate::publisher::Caller;
use crate::route::LinkId;
use crate::subscriber::{MAX_PASSED_ON, too_many_writes};
use crate::{Error, ErrorKind, Path, Pending, Result, Value};
use slotmap::{Key, KeyData, SlotMap};
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::{Duration, Instant};
use tautline_protocol::message::session::{Answer, Ask, ToPublisher, Write};
use tautline_protocol::value;

/// A write is refused while its feed has this much unsent.
const MAX_UNSENT_BYTES: usize = 256 << 20;
const OVERDUE_AFTER: Duration = Duration::from_millis(500);
/// What a write counts as, beside its path and its value.
const WRITE_BYTES: usize = 512;

slotmap::new_key_type! {
    /// Also the request number that a feed is given.
    pub(super) struct WriteId;
}

pub(super) enum Writer {
    /// A subscriber of the mirror, whose write the edge's own subscriber passes on.
    Mirror(Caller),
    /// A subscriber of the origin, whose write goes to a feed.
    Origin(Caller),
    Web(WebId, Tx),
}

/// A write that has been passed on, and has no reply yet.
struct Passed {
    writer: Writer,
    /// Absent if it went to a feed.
    upstream: Option<Pending<Value>>,
    is_overdue: bool,
    meter: Meter,
}

#[derive(Default)]
pub(super) struct Writes {
    passed: SlotMap<WriteId, Passed>,
    /// When each becomes overdue, oldest first.
    deadlines: VecDeque<(Instant, WriteId)>,
}

/// Tells the node which write has its reply, so that it need not look at those that have none.
struct ReplyWaker {
    id: WriteId,
    node: Mailbox,
}

impl Wake for ReplyWaker {
    fn wake(self: Arc<Self>) {
        self.node.post(Note::Replied(self.id));
    }
}

impl Node {
    /// `value` is encoded and checked.
    pub(super) fn pass_write_on(
        &mut self,
        writer: Writer,
        principal: Option<&str>,
        path: &Path,
        value: Vec<u8>,
        now: Instant,
    ) {
        let bytes = WRITE_BYTES + path.len() + value.len();
        let meter = match self.totals.writes.take(principal, bytes) {
            Ok(meter) => meter,
            Err(cause) => return self.reply_to(writer, Err(cause)),
        };
        let is_for_feed = matches!(writer, Writer::Origin(_));
        let passed = Passed { writer, upstream: None, is_overdue: false, meter };
        let id = self.writes.passed.insert(passed);
        self.writes.deadlines.push_back((now + OVERDUE_AFTER, id));
        self.links.tick_at(now + OVERDUE_AFTER);
        let sent = if is_for_feed {
            self.write_to_feed(id, path, value)
        } else {
            self.write_upstream(id, path, &value)
        };
        if let Err(cause) = sent {
            self.finish_write(id, Err(cause));
        }
    }

    /// The edge's own subscriber finds the publisher, which may be the origin of some edge.
    fn write_upstream(&mut self, id: WriteId, path: &Path, value: &[u8]) -> Result<()> {
        self.writes.passed[id].upstream = Some(self.upstream.write(path, value::decode(value)?));
        self.collect_reply(id);
        Ok(())
    }

    pub(super) fn collect_reply(&mut self, id: WriteId) {
        let Some(Passed { upstream: Some(pending), .. }) = self.writes.passed.get(id) else {
            return;
        };
        let waker = Waker::from(Arc::new(ReplyWaker { id, node: self.mailbox.clone() }));
        if let Poll::Ready(reply) = pending.poll_with(&waker) {
            self.finish_write(id, reply);
        }
    }

    fn write_to_feed(&mut self, id: WriteId, path: &Path, value: Vec<u8>) -> Result<()> {
        let latest_feed = |index| {
            let mut feeds = self.origin.holders(index).filter_map(ClientId::feed);
            feeds.rfind(|&link| self.feeds.contains_key(link))
        };
        let Some(feed) = self.origin.find(path).and_then(latest_feed) else {
            let cause = "its publisher does not accept writes to it";
            return Err(Error::new(ErrorKind::Denied, cause));
        };
        let Feed { writes, write_bytes, .. } = &mut self.feeds[feed];
        let is_owed_much = writes.len() >= MAX_PASSED_ON || *write_bytes >= self.totals.feed_writes;
        if is_owed_much || self.links.backlog(feed) >= MAX_UNSENT_BYTES {
            return Err(too_many_writes());
        }
        writes.insert(id);
        *write_bytes += self.writes.passed[id].meter.amount();
        let write = Write { request: id.data().as_ffi(), path: path.to_string(), value };
        self.links.send(feed, &ToPublisher::from(Ask::Write(write)));
        Ok(())
    }

    pub(super) fn feed_replied(&mut self, feed: LinkId, answer: Answer) {
        let id = KeyData::from_ffi(answer.request).into();
        if !self.feeds[feed].writes.remove(&id) {
            return;
        }
        self.feeds[feed].write_bytes -= self.writes.passed[id].meter.amount();
        let reply = match answer.refusal {
            Some(refusal) => Err(refusal.into()),
            None => {
                value::decode_exact(&answer.value).map(|reply| reply.to_value()).map_err(Into::into)
            }
        };
        self.finish_write(id, reply);
    }

    pub(super) fn fail_feed_writes(&mut self, feed: &Feed) {
        for &id in &feed.writes {
            let cause = "no reply came, so it may or may not have been applied";
            self.finish_write(id, Err(Error::new(ErrorKind::Unreachable, cause)));
        }
    }

    fn finish_write(&mut self, id: WriteId, reply: Result<Value>) {
        let Some(passed) = self.writes.passed.remove(id) else { return };
        if passed.is_overdue {
            self.count_write(&passed.writer, true);
        }
        self.reply_to(passed.writer, reply);
    }

    fn reply_to(&mut self, writer: Writer, reply: Result<Value>) {
        match writer {
            Writer::Mirror(caller) => self.mirror.outlet.reply(caller, reply),
            Writer::Origin(caller) => self.origin.outlet.reply(caller, reply),
            Writer::Web(id, tx) => self.acknowledge_write(id, tx, reply),
        }
    }

    /// Has a write count among its writer's unanswered ones, or not. Its reply expects that it does.
    fn count_write(&mut self, writer: &Writer, counts: bool) {
        match *writer {
            Writer::Mirror(caller) => self.mirror.outlet.count_write(caller, counts),
            Writer::Origin(caller) => self.origin.outlet.count_write(caller, counts),
            Writer::Web(id, _) => self.web.count_write(id, counts),
        }
    }

    pub(super) fn excuse_overdue_writes(&mut self, now: Instant) {
        let mut passed = std::mem::take(&mut self.writes.passed);
        while let Some((_, id)) = self.writes.deadlines.pop_front_if(|(at, _)| *at <= now) {
            if let Some(write) = passed.get_mut(id) {
                write.is_overdue = true;
                self.count_write(&write.writer, false);
            }
        }
        self.writes.passed = passed;
        if let Some(&(at, _)) = self.writes.deadlines.front() {
            self.links.tick_at(at.max(now + OVERDUE_AFTER / 10));
        }
    }
}
