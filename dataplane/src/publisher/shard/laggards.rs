//! Telling a subscriber which others are slow, for `taut top`.

use super::Shard;
use crate::publisher::Client;
use crate::route::LinkId;
use std::cmp::Reverse;
use std::time::{Duration, Instant};
use tautline_protocol::limits::FRAME_BYTES;
use tautline_protocol::message::session::{Laggard, Laggards, Tell};
use tautline_protocol::rights::Rights;

const MOST_TOLD: usize = 8;
/// An answer looks at every session, so a subscriber gets one no more often than this.
const INTERVAL: Duration = Duration::from_millis(250);

impl Shard {
    /// Who they are is told only to a subscriber with every right at the root.
    pub(super) fn tell_laggards(&mut self, link: LinkId, now: Instant) {
        let asker = &mut self.sessions[link];
        if asker.lacks_grant() || asker.laggards_at.is_some_and(|at| now < at + INTERVAL) {
            return;
        }
        asker.laggards_at = Some(now);
        // The control plane puts this right into a grant only for those who have every right.
        let is_trusted = asker.may(Rights::LIST, "/");
        let mut slow = self.slowest();
        let shards = self.common.registration().map(|own| own.with(|own| own.shards.clone()));
        // It never waits for another core. One that is busy is left out of this answer.
        for other in shards.iter().flat_map(|shards| shards.iter()) {
            slow.extend(other.try_with(|other| other.slowest()).unwrap_or_default());
        }
        slow.sort_by_key(|&(backlog, _)| Reverse(backlog));
        let laggard = |(backlog, client): (usize, Client)| Laggard {
            who: if is_trusted { client.to_string() } else { "a subscriber".into() },
            backlog: backlog as u64,
        };
        let slowest = slow.into_iter().take(MOST_TOLD).map(laggard).collect();
        self.tell(link, Tell::Laggards(Laggards { slowest, limit: self.backlogs.limit() as u64 }));
    }

    fn slowest(&self) -> Vec<(usize, Client)> {
        let all = self.sessions.iter().map(|(link, session)| (self.links.backlog(link), session));
        let slow = all.filter(|&(backlog, _)| backlog > FRAME_BYTES);
        slow.map(|(backlog, session)| (backlog, session.client.clone())).collect()
    }
}
