//! Writes that pass through an edge, on their way to a direct publisher or to one of its own feeds.

use super::feeds::Feed;
use super::node::{ClientId, Node};
use super::web::WebId;
use crate::publisher::Caller;
use crate::route::LinkId;
use crate::subscriber::{MAX_PASSED_ON, too_many_writes};
use crate::{Error, ErrorKind, Path, Pending, Result, Value};
use std::task::Poll;
use tautline_protocol::message::session::{Answer, Ask, ToPublisher, Write};
use tautline_protocol::value;

/// A write is refused while its feed has this much unsent.
const MAX_UNSENT_BYTES: usize = 256 << 20;

pub(super) enum Writer {
    /// A subscriber of the mirror.
    Native(Caller),
    /// A web client, and its `tx`.
    Web(WebId, String),
}

#[derive(Default)]
pub(super) struct Writes {
    upstream: Vec<(Writer, Pending<Value>)>,
    requests: u64,
}

impl Node {
    /// The edge's own subscriber finds the publisher, which may be the origin of some edge.
    pub(super) fn write_upstream(
        &mut self,
        writer: Writer,
        path: &Path,
        value: impl crate::Encode,
    ) {
        self.writes.upstream.push((writer, self.upstream.write(path, value)));
    }

    pub(super) fn collect_replies(&mut self) {
        for (writer, pending) in std::mem::take(&mut self.writes.upstream) {
            match (pending.poll_with(&self.waker), writer) {
                (Poll::Pending, writer) => self.writes.upstream.push((writer, pending)),
                (Poll::Ready(reply), Writer::Native(caller)) => {
                    self.mirror.outlet.reply(caller, reply)
                }
                (Poll::Ready(reply), Writer::Web(id, tx)) => self.acknowledge_write(id, tx, reply),
            }
        }
    }

    pub(super) fn write_to_feed(&mut self, caller: Caller, path: &Path, value: Vec<u8>) {
        let latest_feed = |index| {
            let mut feeds = self.origin.holders(index).filter_map(ClientId::feed);
            feeds.rfind(|&link| self.feeds.contains_key(link))
        };
        let Some(feed) = self.origin.find(path).and_then(latest_feed) else {
            return self.origin.outlet.reply(
                caller,
                Err(Error::new(ErrorKind::Denied, "its publisher does not accept writes to it")),
            );
        };
        let writers = &mut self.feeds[feed].writers;
        if writers.len() >= MAX_PASSED_ON || self.links.backlog(feed) >= MAX_UNSENT_BYTES {
            return self.origin.outlet.reply(caller, Err(too_many_writes()));
        }
        self.writes.requests += 1;
        writers.insert(self.writes.requests, caller);
        self.links.send(
            feed,
            &ToPublisher::from(Ask::Write(Write {
                request: self.writes.requests,
                path: path.to_string(),
                value,
            })),
        );
    }

    pub(super) fn feed_replied(&mut self, feed: LinkId, answer: Answer) {
        if let Some(caller) = self.feeds[feed].writers.remove(&answer.request) {
            let decoded = || Result::Ok(value::decode_exact(&answer.value)?.to_value());
            self.origin.outlet.reply(
                caller,
                answer.refusal.clone().map_or_else(decoded, |refusal| Err(refusal.into())),
            );
        }
    }

    pub(super) fn fail_feed_writes(&mut self, feed: &Feed) {
        for &caller in feed.writers.values() {
            let cause = Error::new(
                ErrorKind::Unreachable,
                "no reply came, so it may or may not have been applied",
            );
            self.origin.outlet.reply(caller, Err(cause));
        }
    }
}
