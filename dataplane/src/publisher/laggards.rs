//! Telling a subscriber which others are slow, for `taut top`.

use super::state::State;
use crate::route::LinkId;
use std::time::{Duration, Instant};
use tautline_protocol::limits::FRAME_BYTES;
use tautline_protocol::message::session::{Laggard, Laggards, Tell};
use tautline_protocol::rights::Rights;

const MOST_TOLD: usize = 8;
/// An answer looks at every session, so a subscriber gets one no more often than this.
const INTERVAL: Duration = Duration::from_millis(250);

impl State {
    /// Who they are is told only to a subscriber with every right at the root.
    pub(super) fn tell_laggards(&mut self, link: LinkId, now: Instant) {
        let asker = &mut self.sessions[link];
        if asker.lacks_grant() || asker.laggards_at.is_some_and(|at| now < at + INTERVAL) {
            return;
        }
        asker.laggards_at = Some(now);
        let is_trusted = [Rights::SUBSCRIBE, Rights::WRITE, Rights::LIST, Rights::PUBLISH]
            .into_iter()
            .all(|right| asker.may(right, "/"));
        let backlogs = self
            .sessions
            .iter()
            .map(|(other, session)| (self.links.backlog(other), &session.client));
        let mut slow: Vec<_> = backlogs.filter(|&(backlog, _)| backlog > FRAME_BYTES).collect();
        slow.sort_by_key(|&(backlog, _)| std::cmp::Reverse(backlog));
        let laggard = |(backlog, client): (usize, &super::Client)| Laggard {
            who: if is_trusted { client.to_string() } else { "a subscriber".into() },
            backlog: backlog as u64,
        };
        let laggards = Laggards {
            slowest: slow.into_iter().take(MOST_TOLD).map(laggard).collect(),
            limit: self.settings.backlog_bytes as u64,
        };
        self.tell(link, Tell::Laggards(laggards));
    }
}
