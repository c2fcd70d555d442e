//! Telling a dead web client from one that is idle, or that has much to read.
//!
//! A ping carries its place in the stream, so the pong says how far the client has read. One that has
//! much left before a ping cannot answer it soon. For that one it is enough that its host answers,
//! which the link watches. The same holds for a script that reads only now and then, and so has
//! never answered a ping at once.

use super::socket::Socket;
use crate::route::{LinkId, Links};
use std::time::{Duration, Instant};

/// A stream has a ping after this many bytes, but no more often than once in [`PING_SPACING`].
const PING_BYTES: u64 = 2 << 10;
const PING_SPACING: Duration = Duration::from_secs(1);
const PROMPT: Duration = Duration::from_secs(1);
/// With this much between two pings, a client has much to read.
const BURST_BYTES: u64 = 8 << 10;
/// How long a client that cannot be expected to answer a ping may take nothing.
const STALL_TIME: Duration = Duration::from_secs(90);

pub(super) struct Pulse {
    heard_at: Instant,
    /// When it last made room for a part of its backlog.
    read_at: Instant,
    pinged_at: Instant,
    /// The first ping since it was last heard.
    asked_at: Option<Instant>,
    /// It answered its last ping promptly, and not merely while it waited for an acknowledgement.
    is_attentive: bool,
    /// The place and the time of the oldest ping that it has not answered.
    unanswered: Option<(u64, Instant)>,
    /// How many messages it had sent by its last answer.
    messages: u64,
    /// The places of the last ping, and of the last one that followed a burst.
    ping_place: u64,
    burst_end: u64,
}

impl Pulse {
    pub fn new(now: Instant) -> Self {
        Self {
            heard_at: now,
            read_at: now,
            pinged_at: now,
            asked_at: None,
            is_attentive: false,
            unanswered: None,
            messages: 0,
            ping_place: 0,
            burst_end: 0,
        }
    }

    pub fn note_heard(&mut self, now: Instant) {
        self.heard_at = now;
        self.asked_at = None;
    }

    pub fn note_read(&mut self, now: Instant) {
        self.read_at = now;
    }

    pub fn ping_if_due(
        &mut self,
        socket: &mut Socket,
        links: &mut Links,
        silence: Duration,
        now: Instant,
    ) {
        if let Some((_, at)) = self.unanswered.take_if(|(place, _)| socket.confirmed() >= *place) {
            self.is_attentive = self.heard_at <= at + PROMPT && self.messages == socket.messages;
            self.messages = socket.messages;
        }
        let bytes = socket.sent() - self.ping_place;
        let is_quiet = self.heard_at.max(self.pinged_at) + silence / 4 <= now;
        let is_streaming = bytes >= PING_BYTES && self.pinged_at + PING_SPACING <= now;
        if !is_quiet && !is_streaming {
            return;
        }
        socket.ping(links);
        self.pinged_at = now;
        self.asked_at.get_or_insert(now);
        self.ping_place = socket.sent();
        self.unanswered.get_or_insert((self.ping_place, now));
        if bytes >= BURST_BYTES {
            self.burst_end = self.ping_place;
        }
    }

    /// Why the client is to be given up, if it is.
    pub fn verdict(
        &mut self,
        socket: &Socket,
        link: LinkId,
        links: &Links,
        silence: Duration,
        now: Instant,
    ) -> Option<String> {
        let is_paused = links.is_paused(link);
        if is_paused {
            // Its pongs are not being read.
            self.asked_at = None;
        }
        if now < self.heard_at + silence {
            return None;
        }
        if self.is_attentive && !is_paused && socket.confirmed() >= self.burst_end {
            // If the edge itself has stood still, the client has not had its time yet.
            let has_had_time = self.asked_at.is_some_and(|at| at + silence / 2 <= now);
            return has_had_time.then(|| format!("it answered no ping for {silence:?}"));
        }
        let patience = STALL_TIME.max(silence);
        let has_stalled = self.heard_at.max(self.read_at) + patience <= now;
        has_stalled.then(|| format!("it took nothing for {patience:?}"))
    }
}
