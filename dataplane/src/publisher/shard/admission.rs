//! What sessions may make a publisher hold: little before they show a grant, and a share after that.

use super::Shard;
use super::session::Session;
use crate::route::LinkId;
use tautline_identity::quota::{Hold, Quota};
use tautline_identity::settings::Settings;
use tautline_protocol::message::{Code, Refusal};

/// Sessions on one core that have yet to show a grant. The oldest gives way to a new one.
const MAX_STRANGERS: usize = 1024;
/// What a session may ask before it shows a grant, and hold of a message that has not fully arrived.
const STRANGER_BYTES: usize = 4 << 10;
/// For all the grants that are longer than that, while they arrive.
const LARGE_GRANT_BYTES: usize = 16 << 20;
/// Memory is counted in steps of this, so that most sessions never take a quota's lock.
const STEP_BYTES: usize = 64 << 10;

/// For all cores together.
pub(in crate::publisher) struct Quotas {
    sessions: Quota,
    bytes: Quota,
    large_grants: Quota,
}

impl Quotas {
    pub fn new(settings: &Settings) -> Self {
        Self {
            sessions: Quota::new(settings.publisher.max_subscribers, settings.principal_share),
            bytes: Quota::new(settings.publisher.max_bytes, settings.principal_share),
            large_grants: Quota::new(LARGE_GRANT_BYTES, 1.0),
        }
    }

    pub(super) fn for_stranger(&self) -> Allowance {
        Allowance { seat: None, bytes: self.large_grants.hold(None), asked_bytes: 0 }
    }
}

/// What one session holds of the quotas.
pub(super) struct Allowance {
    /// Absent until it has been admitted.
    seat: Option<Hold>,
    bytes: Hold,
    /// What it has asked before that.
    asked_bytes: usize,
}

impl Shard {
    pub(super) fn wait_for_grant(&mut self, link: LinkId) {
        self.strangers.push_back(link);
        if self.strangers.len() <= MAX_STRANGERS {
            return;
        }
        self.strangers.retain(|&link| self.sessions.get(link).is_some_and(Session::lacks_grant));
        if self.strangers.len() > MAX_STRANGERS
            && let Some(oldest) = self.strangers.pop_front()
        {
            let reason = "too many sessions have yet to present a grant";
            self.refuse(oldest, Refusal::new(Code::Limit, reason));
        }
    }

    /// Gives a session its seat, or ends it. Says whether it goes on.
    pub(super) fn seat(&mut self, link: LinkId, principal: Option<&str>) -> bool {
        let allowance = &mut self.sessions[link].allowance;
        if allowance.seat.is_some() {
            return true;
        }
        let quotas = &self.common.quotas;
        let mut seat = quotas.sessions.hold(principal);
        if let Err(cause) = seat.grow(1) {
            let reason = format!("the publisher has as many subscribers as it allows: {cause}");
            self.refuse(link, Refusal::new(Code::Limit, reason));
            return false;
        }
        allowance.seat = Some(seat);
        allowance.bytes = quotas.bytes.hold(principal);
        true
    }

    /// A session has asked something of this length, and still has no grant.
    pub(super) fn count_strangers_request(&mut self, link: LinkId, length: usize) {
        let allowance = &mut self.sessions[link].allowance;
        allowance.asked_bytes += length;
        if allowance.asked_bytes > STRANGER_BYTES {
            self.refuse(link, Refusal::new(Code::Denied, "no grant was presented"));
        }
    }

    /// Counts what a session holds, and ends it if that is too much. Says whether it goes on.
    pub(super) fn charge(&mut self, link: LinkId) -> bool {
        let session = &mut self.sessions[link];
        let bytes = if session.lacks_grant() {
            session.partial_bytes.saturating_sub(STRANGER_BYTES)
        } else {
            session.requested_bytes() / STEP_BYTES * STEP_BYTES
        };
        let Err(cause) = session.allowance.bytes.resize(bytes) else { return true };
        if session.held.iter().next().is_some() {
            tracing::warn!(subscriber = %session.client, "evicted a subscriber that holds too much");
            self.common.count_evictions(1);
        }
        let reason = format!("the publisher's subscribers hold too many bytes: {cause}");
        self.refuse(link, Refusal::new(Code::Limit, reason));
        false
    }
}
