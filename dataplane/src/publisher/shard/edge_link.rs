//! The session with the edge through which a publisher publishes, and noticing that edge's death.

use super::Shard;
use crate::route::{LinkId, Way};
use crate::{Error, ErrorKind};
use std::time::{Duration, Instant};
use tautline_protocol::message::edge::Feeder;
use tautline_protocol::message::session::Tell;

/// An edge that is silent for this long is given up.
const SILENCE: Duration = Duration::from_secs(10);
/// An edge that reads nothing is read for this much more, so that its heartbeats are seen.
const READ_AHEAD_BYTES: usize = 1 << 20;

/// The signs of life of the edge.
#[derive(Default)]
pub(super) struct Pulse {
    /// `None` until the session is open.
    heard_at: Option<Instant>,
    /// An edge states its patience once after the login. One that has heartbeats also does so
    /// before it, and then at intervals.
    patiences: u8,
    /// What it has sent since its backlog was last below the limit.
    bytes_while_full: usize,
}

impl Shard {
    pub fn dial_edge(&mut self, way: Way, feeder: Feeder) {
        self.edge = Some(self.links.dial(vec![way]));
        self.pulse = Pulse::default();
        self.tell_edge(Tell::Feeder(feeder.0));
    }

    pub fn tell_edge(&mut self, tell: Tell) {
        if let Some(edge) = self.edge {
            self.tell(edge, tell);
        }
    }

    pub(super) fn lose_edge(&mut self, link: LinkId, cause: impl FnOnce() -> Error) {
        if self.edge.take_if(|edge| *edge == link).is_none() {
            return;
        }
        self.edge_has_subscribed = false;
        let cause = cause();
        self.common.tell_registration(|registration, now| {
            if let (_, Some(uplink), mut parts) = registration.parts() {
                uplink.failed(cause, &mut parts, now);
            }
        });
    }

    /// Does nothing for any other session.
    pub(super) fn hear_edge(&mut self, link: LinkId, bytes: usize, now: Instant) {
        if self.edge != Some(link) {
            return;
        }
        if self.pulse.heard_at.is_none() {
            // An older edge has no heartbeats, but its host acknowledges the publisher's.
            self.links.limit_silence(link, SILENCE);
        }
        self.pulse.heard_at = Some(now);
        if self.links.backlog(link) >= self.backlogs.limit() {
            self.pulse.bytes_while_full += bytes;
        } else {
            self.pulse.bytes_while_full = 0;
        }
        self.links.tick_at(now + SILENCE);
    }

    pub(super) fn note_edge_patience(&mut self, link: LinkId) {
        if self.edge == Some(link) {
            self.pulse.patiences = self.pulse.patiences.saturating_add(1);
        }
    }

    /// Whether this is the edge, and is to be read although it is full or is owed many replies.
    pub(super) fn keeps_reading_edge(&self, link: LinkId) -> bool {
        self.edge == Some(link)
            && (self.pulse.bytes_while_full < READ_AHEAD_BYTES
                || self.links.backlog(link) < self.backlogs.limit())
    }

    pub(super) fn check_edge(&mut self, now: Instant) {
        let Some(link) = self.edge else { return };
        let Some(session) = self.sessions.get(link) else { return };
        let mut heard_at = self.pulse.heard_at.unwrap_or(session.opened_at);
        if self.pulse.patiences == 1 && session.request_count > 0 {
            // An older edge has nothing to say once it has subscribed.
            return;
        }
        if self.links.is_paused(link) {
            heard_at = heard_at.max(session.progress_at);
        }
        if now < heard_at + SILENCE {
            return self.links.tick_at(heard_at + SILENCE);
        }
        let cause = format!("it was silent for {SILENCE:?}");
        self.lose_edge(link, || Error::new(ErrorKind::Unreachable, cause));
        self.links.abort(link);
        self.end_session(link);
    }
}
