//! Holding the subscriptions to an edge's mirror until the edge has their current values.

use super::Shard;
use super::session::weight;
use crate::publisher::inbox::Occurred;
use crate::route::LinkId;
use crate::{Error, Pattern};
use tautline_protocol::message::session::Subscribe;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::pattern;
use tautline_protocol::rights::Rights;

/// The [`weight`] that one subscriber's patterns may have at an edge.
pub(crate) const MAX_GATED_BYTES: usize = 256 << 20;

impl Shard {
    /// A mirror holds a subscription until its edge has caught up with the pattern. Says whether it does.
    pub(super) fn gate(
        &mut self,
        link: LinkId,
        pattern: &Pattern,
        Subscribe { request, conflate, .. }: &Subscribe,
    ) -> bool {
        let session = &mut self.sessions[link];
        let usable = |granted: &tautline_protocol::grant::Granted| {
            granted.allows_within(pattern::stem(pattern), Rights::SUBSCRIBE)
        };
        let (code, reason) = match session.gated.get_mut(pattern) {
            Some(None) => return false,
            Some(Some(held)) if held.len() < 16 => {
                held.push((*request, *conflate));
                return true;
            }
            None if session
                .grants
                .as_ref()
                .is_some_and(|grants| !grants.iter().any(|grant| usable(&grant.granted))) =>
            {
                (Code::Denied, "permission to subscribe is denied")
            }
            None if session.gated_bytes < MAX_GATED_BYTES => {
                session.gated_bytes += weight(pattern);
                session.gated.insert(pattern.clone(), Some(vec![(*request, *conflate)]));
                let client = session.client.clone();
                let event = Occurred::Interest(self.session_id(link), client, pattern.clone());
                self.common.inbox.push(event, &mut self.links);
                return true;
            }
            _ => (Code::Limit, "this subscriber holds as many subscriptions as the edge allows"),
        };
        self.answer(link, *request, Some(Refusal::new(code, reason)));
        true
    }

    pub(super) fn ungate(&mut self, link: LinkId, pattern: &Pattern) {
        let session = &mut self.sessions[link];
        if session.gated.remove(pattern).is_some() {
            session.gated_bytes -= weight(pattern);
            let event = Occurred::Disinterest(self.session_id(link), pattern.clone());
            self.common.inbox.push(event, &mut self.links);
        }
    }

    pub fn admit(&mut self, link: LinkId, pattern: &Pattern) {
        let gate = self.sessions.get_mut(link).and_then(|session| session.gated.get_mut(pattern));
        let Some(held) = gate.and_then(Option::take) else { return };
        for (request, conflate) in held {
            self.accept_subscription(link, pattern.clone(), request, conflate);
        }
        self.schedule(link);
    }

    /// Says whether the pattern was still held.
    pub fn turn_down(&mut self, link: LinkId, pattern: &Pattern, cause: &Error) -> bool {
        let gate = self.sessions.get_mut(link).and_then(|session| session.gated.get_mut(pattern));
        let Some(gate) = gate else { return true };
        let Some(held) = gate.take() else { return false };
        self.ungate(link, pattern);
        for (request, _) in held {
            self.answer(link, request, Some(cause.to_refusal()));
        }
        true
    }
}
