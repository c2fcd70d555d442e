//! Holding each session to its grants.

use super::session::{HeldGrant, Job};
use super::state::State;
use crate::route::LinkId;
use std::time::{Duration, Instant};
use tautline_protocol::message::session::Grant;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path_map::Walk;
use tautline_protocol::rights::Rights;

/// How long a session may stay without a grant.
const GRANT_WAIT: Duration = Duration::from_secs(10);
/// How often an expired grant is looked at again while the control plane is away.
const REPRIEVE: Duration = Duration::from_secs(1);

impl State {
    pub fn present(&mut self, link: LinkId, grant: &Grant, now: Instant) {
        let held =
            match self.registrar.verify(grant, &self.sessions[link].peer, &self.directory, now) {
                Ok((granted, expires)) => HeldGrant { root: grant.root.clone(), granted, expires },
                Err(cause) => return self.refuse(link, Refusal::new(Code::Denied, cause)),
            };
        self.sweep_by(held.expires);
        let session = &mut self.sessions[link];
        session.client.identify(&grant.principal);
        let grants = session.grants.get_or_insert_default();
        let earlier = grants
            .iter()
            .position(|other| other.root == held.root)
            .map(|at| grants.swap_remove(at));
        let changed = earlier.is_none_or(|earlier| earlier.granted != held.granted);
        grants.push(held);
        if changed && session.request_count > 0 {
            // What is lost goes at once. What is gained waits its turn, like any snapshot.
            session.jobs.push_back(Job::Many(Box::new(Walk::new("/**")), None));
            let lost: Vec<_> = session
                .held
                .iter()
                .filter(|&id| !session.may(Rights::SUBSCRIBE, self.table.path(id)))
                .collect();
            lost.into_iter().for_each(|id| self.reconcile(link, id));
        }
    }

    /// When to look at a session's grants again, or why it must end now.
    ///
    /// A grant outlives its expiry while the control plane is away, since nobody could renew it.
    pub fn check_grants(&self, link: LinkId, now: Instant) -> Result<Option<Instant>, Refusal> {
        let session = &self.sessions[link];
        let deny = |reason| Err(Refusal::new(Code::Denied, reason));
        let Some(grants) = &session.grants else {
            return if self.directory.needs_grants() && !self.is_uplink(link) {
                deny("the control plane now requires permissions")
            } else {
                Ok(None)
            };
        };
        if grants.is_empty() {
            let deadline = session.opened_at + GRANT_WAIT;
            return if now < deadline {
                Ok(Some(deadline))
            } else {
                deny("no grant was presented")
            };
        }
        let enforced = |grant: &HeldGrant| {
            self.directory.has_been_steady(self.directory.route(&grant.root), now)
        };
        if grants.iter().any(|grant| grant.expires <= now && enforced(grant)) {
            return deny("the grant has expired and was not renewed");
        }
        Ok(grants
            .iter()
            .map(|grant| if grant.expires <= now { now + REPRIEVE } else { grant.expires })
            .min())
    }
}
