//! Who may connect to a publisher, and what their grants allow.

use super::session::{HeldGrant, Job};
use super::state::State;
use crate::route::{Handshakes, LinkId};
use crate::{Error, Result};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_identity::kerberos::Acceptor;
use tautline_identity::settings::Settings;
use tautline_protocol::grant::GrantKey;
use tautline_protocol::handshake::{Identity, Listen, Proof, Server, Verdict, Verifier};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::message::session::Grant;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path_map::Walk;
use tautline_protocol::rights::Rights;

/// How long a session may stay without a grant.
const GRANT_WAIT: Duration = Duration::from_secs(10);
/// How often an expired grant is looked at again while the control plane is away.
const REPRIEVE: Duration = Duration::from_secs(1);

/// Lets anyone prove a key. What the key may do is for its grant to say.
struct Doorman(Option<Acceptor>);

impl Verifier for Doorman {
    fn step(&mut self, proof: Proof<'_>) -> Result<Verdict, Refusal> {
        match (proof.mechanism, &mut self.0) {
            (Mechanism::Anonymous | Mechanism::Key, _) => Ok(Verdict::Accept(Identity::default())),
            (Mechanism::Kerberos, Some(acceptor)) => acceptor.step(&proof),
            _ => Err(Refusal::new(
                Code::Unauthenticated,
                "the publisher does not accept this kind of credential",
            )),
        }
    }
}

pub(super) fn handshakes(settings: &Settings, key: SecretKey) -> Result<Handshakes> {
    let (service, allow_clear) = (settings.identity.service_principal.clone(), settings.clear);
    service.iter().try_for_each(|service| Acceptor::new(service).check()).map_err(Error::from)?;
    Ok(Arc::new(move || {
        let verifier = Box::new(Doorman(service.as_deref().map(Acceptor::new)));
        Box::new(Server::new(Listen {
            purpose: Purpose::Session,
            allow_clear,
            key: key.clone(),
            verifier,
        }))
    }))
}

impl State {
    /// Whether subscribers need grants.
    pub fn is_guarded(&self) -> bool {
        self.directory.credentials.is_named()
            || self.directory.clusters().any(|(_, cluster)| cluster.grant_lifetime.is_some())
    }

    pub fn present(&mut self, link: LinkId, grant: &Grant, now: Instant) {
        let held = match self.verify(link, grant, now) {
            Ok(held) => held,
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

    fn verify(&self, link: LinkId, grant: &Grant, now: Instant) -> Result<HeldGrant, String> {
        let peer = &self.sessions[link].peer;
        let key = peer.key.ok_or("a grant is good only on a sealed session")?;
        let issuer = self
            .directory
            .clusters()
            .find(|(_, cluster)| cluster.root.as_ref() == Some(&grant.root));
        let lifetime = issuer
            .and_then(|(_, cluster)| cluster.grant_lifetime)
            .ok_or("the grant is from an unknown cluster")?;
        let wall_ms =
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let grants = GrantKey::new(self.registrar.id, &*self.registrar.secret(&grant.root));
        let granted = grants.verify(grant, key, wall_ms).map_err(|cause| cause.to_string())?;
        if peer.mechanism == Mechanism::Kerberos && peer.identity.principal != grant.principal {
            return Err("the grant names another principal than the Kerberos ticket".into());
        }
        let expires = now + lifetime.min(Duration::from_millis(grant.expires_ms - wall_ms));
        Ok(HeldGrant { root: grant.root.clone(), granted, expires })
    }

    /// When to look at a session's grants again, or why it must end now.
    ///
    /// A grant outlives its expiry while the control plane is away, since nobody could renew it.
    pub fn check_grants(&self, link: LinkId, now: Instant) -> Result<Option<Instant>, Refusal> {
        let session = &self.sessions[link];
        let deny = |reason| Err(Refusal::new(Code::Denied, reason));
        let Some(grants) = &session.grants else {
            return if self.is_guarded() {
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
