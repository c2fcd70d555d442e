//! A core's part in a shutdown: deliver what was flushed, say goodbye, and give up who takes nothing.

use super::Shard;
use crate::route::LinkId;
use std::time::Instant;
use tautline_protocol::message::Empty;
use tautline_protocol::message::session::Tell;

#[derive(Default)]
pub(super) struct Leaving {
    abandoned: usize,
    is_reported: bool,
}

impl Shard {
    /// The log has been closed.
    pub fn leave(&mut self, now: Instant) {
        // That takes it past the barrier, and so past every flush that has succeeded.
        self.with_table(|_, _| ());
        self.leaving = Some(Leaving::default());
        for link in self.sessions.keys().collect::<Vec<_>>() {
            if let Some(session) = self.sessions.get_mut(link) {
                session.progress_at = now;
                self.pump(link, now);
            }
        }
    }

    pub(super) fn advance_leaving(&mut self, now: Instant) {
        let timeout = self.common.settings.shutdown_timeout.0;
        while let Some(leaving) = &mut self.leaving {
            let slowest = self.sessions.iter().min_by_key(|(_, session)| session.progress_at);
            let Some((link, session)) = slowest else {
                if !std::mem::replace(&mut leaving.is_reported, true) {
                    let abandoned = leaving.abandoned;
                    self.common.tell_registration(move |own, _| own.shard_left(abandoned));
                }
                return;
            };
            if now < session.progress_at + timeout {
                return self.links.tick_at(session.progress_at + timeout);
            }
            tracing::warn!(
                "gave up the subscriber {}: it took nothing for {timeout:?}",
                session.client
            );
            leaving.abandoned += 1;
            // What the kernel already holds may still get there.
            self.links.finish(link);
            self.end_session(link);
        }
    }

    /// The subscriber closes when it has read the goodbye, which shows that it has everything.
    pub(super) fn say_goodbye_if_done(&mut self, link: LinkId) {
        let session = &mut self.sessions[link];
        let is_done = session.jobs.is_empty() && session.conflation.is_clean();
        if self.leaving.is_some() && is_done && !session.said_goodbye {
            session.said_goodbye = true;
            self.tell(link, Tell::Goodbye(Empty {}));
        }
    }
}
