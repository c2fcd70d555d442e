//! Holding each session to its grants.

use super::Shard;
use super::session::{HeldGrant, Job, Session};
use crate::resolver::Directory;
use crate::route::LinkId;
use std::time::{Duration, Instant};
use tautline_protocol::message::session::Grant;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path_map::Walk;
use tautline_protocol::rights::Rights;
use tautline_session::table::Table;

/// How long a session may stay without a grant.
const GRANT_WAIT: Duration = Duration::from_secs(10);
/// How often an expired grant is looked at again while the control plane is away.
const REPRIEVE: Duration = Duration::from_secs(1);
/// When to try again if another thread has the registration.
const RETRY: Duration = Duration::from_millis(1);

impl Shard {
    pub(super) fn present(&mut self, link: LinkId, grant: &Grant, now: Instant) {
        let Some(registration) = self.common.registration() else { return };
        let peer = &self.sessions[link].peer;
        let verified =
            registration.with(|own| own.registrar.verify(grant, peer, &own.directory, now));
        let held = match verified {
            Ok((granted, expires)) => HeldGrant { root: grant.root.clone(), granted, expires },
            Err(cause) => return self.refuse(link, Refusal::new(Code::Denied, cause)),
        };
        if !self.seat(link, Some(&grant.principal)) {
            return;
        }
        self.sweep_by(held.expires);
        let session = &mut self.sessions[link];
        session.client.identify(&grant.principal);
        let grants = session.grants.get_or_insert_default();
        let earlier = grants.iter().position(|other| other.root == held.root);
        let earlier = earlier.map(|at| grants.swap_remove(at));
        let has_changed = earlier.is_none_or(|earlier| earlier.granted != held.granted);
        grants.push(held);
        // Ids stay held for a while after the last request for them has been dropped.
        let is_subscribed = session.request_count > 0 || session.held.iter().next().is_some();
        if has_changed && is_subscribed {
            // What is lost goes at once. What is gained waits its turn, like any snapshot.
            session.jobs.push_back(Job::Many(Box::new(Walk::new("/**")), None));
            self.with_table(|shard, table| shard.revoke(link, table));
        }
    }

    fn revoke(&mut self, link: LinkId, table: &Table) {
        let Some(session) = self.sessions.get(link) else { return };
        let is_lost = |&id: &u32| !session.may(Rights::SUBSCRIBE, table.path(id));
        for id in session.held.iter().filter(is_lost).collect::<Vec<_>>() {
            self.reconcile(link, id, table.path(id), table.last.current(id));
        }
    }

    pub(super) fn enforce_grants(&mut self, now: Instant) {
        let Some(registration) = self.common.registration() else { return };
        let verdicts = registration.try_with(|registration| {
            let sessions = self.sessions.iter().filter(|&(link, _)| self.edge != Some(link));
            let verdict =
                |(link, session)| (link, check_grants(session, &registration.directory, now));
            sessions.map(verdict).collect::<Vec<_>>()
        });
        let Some(verdicts) = verdicts else { return self.sweep_by(now + RETRY) };
        for (link, verdict) in verdicts {
            match verdict {
                Ok(Some(again)) => self.sweep_by(again),
                Ok(None) => {}
                Err(refusal) => self.refuse(link, refusal),
            }
        }
    }
}

/// When to look at a session's grants again, or why it must end now.
///
/// A grant outlives its expiry while the control plane is away, since nobody could renew it.
fn check_grants(
    session: &Session,
    directory: &Directory,
    now: Instant,
) -> Result<Option<Instant>, Refusal> {
    let deny = |reason| Err(Refusal::new(Code::Denied, reason));
    let Some(grants) = &session.grants else {
        if directory.needs_grants() {
            return deny("the control plane now requires permissions");
        }
        return Ok(None);
    };
    if grants.is_empty() {
        let deadline = session.opened_at + GRANT_WAIT;
        return if now < deadline { Ok(Some(deadline)) } else { deny("no grant was presented") };
    }
    let is_enforced =
        |grant: &HeldGrant| directory.has_been_steady(directory.route(&grant.root), now);
    if grants.iter().any(|grant| grant.expires <= now && is_enforced(grant)) {
        return deny("the grant has expired and was not renewed");
    }
    let next_look =
        |grant: &HeldGrant| if grant.expires <= now { now + REPRIEVE } else { grant.expires };
    Ok(grants.iter().map(next_look).min())
}
