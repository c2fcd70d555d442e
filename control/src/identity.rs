//! Finding out who a client is: by its key, a Kerberos ticket or an OIDC token. All of it may block.

use crate::permissions::{Caller, Permissions};
use anyhow::{Result, ensure};
use std::sync::Arc;
use tautline_identity::files;
use tautline_identity::kerberos::Acceptor;
use tautline_identity::oidc::TokenChecker;
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Identity, Listen, Peer, Proof, Server, Verdict, Verifier};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::message::{Code, Refusal};

/// The server's own credentials, and the kinds that it accepts.
pub struct Gate {
    pub key: SecretKey,
    is_secure: bool,
    service_principal: Option<String>,
    tokens: Option<TokenChecker>,
    system_groups: bool,
}

impl Gate {
    pub fn new(settings: &Settings) -> Result<Self> {
        let (identity, server) = (&settings.identity, &settings.server);
        let is_secure = server.permissions.is_some();
        let asks_for_security = identity.key_file.is_some()
            || identity.service_principal.is_some()
            || server.oidc.is_some();
        ensure!(
            is_secure || !asks_for_security,
            "a control plane with an identity needs server.permissions too"
        );
        ensure!(
            !is_secure || identity.key_file.is_some(),
            "a control plane with permissions needs identity.key_file; `taut key new` makes one"
        );
        let service_principal = identity.service_principal.clone();
        service_principal.iter().try_for_each(|service| Acceptor::new(service).check())?;
        Ok(Self {
            key: identity
                .key_file
                .as_deref()
                .map_or_else(|| Ok(SecretKey::generate()), files::read_key)?,
            tokens: server.oidc.as_ref().map(TokenChecker::new).transpose()?,
            system_groups: server.system_groups,
            is_secure,
            service_principal,
        })
    }

    /// A secret that all replicas share. Without permissions they have no key in common, and are
    /// as open as their clients.
    pub fn shared_secret(&self, purpose: &str) -> zeroize::Zeroizing<[u8; 32]> {
        if self.is_secure { self.key.derive(purpose) } else { Default::default() }
    }

    pub fn handshake(self: &Arc<Self>, permissions: Option<Arc<Permissions>>) -> Server {
        let kerberos = self.service_principal.as_deref().map(Acceptor::new);
        let verifier = Box::new(Doorman { gate: self.clone(), permissions, kerberos });
        Server::new(Listen {
            purpose: Purpose::Control,
            allow_clear: false,
            key: self.key.clone(),
            verifier,
        })
    }

    pub fn caller(&self, peer: &Peer) -> Caller {
        let Identity { principal, groups, expires } = peer.identity.clone();
        let (mechanism, key) = (peer.mechanism, peer.key);
        let mut caller = Caller { principal, groups, expires, mechanism, key };
        self.look_up_groups(&mut caller);
        caller
    }

    /// A token names its own groups. Key holders and Kerberos users get those of their account.
    pub fn look_up_groups(&self, caller: &mut Caller) {
        if self.system_groups && matches!(caller.mechanism, Mechanism::Key | Mechanism::Kerberos) {
            caller.groups = system_groups(&caller.principal, self.service_principal.as_deref());
        }
    }

    /// Takes a newer token for the same principal.
    pub fn renew(&self, caller: &mut Caller, token: &str) -> Result<(), Refusal> {
        let identity = self.check_token(token.as_bytes())?;
        if caller.mechanism != Mechanism::Token || identity.principal != caller.principal {
            return Err(refuse("the new token is for another principal"));
        }
        (caller.groups, caller.expires) = (identity.groups, identity.expires);
        Ok(())
    }

    pub fn check_token(&self, token: &[u8]) -> Result<Identity, Refusal> {
        self.tokens
            .as_ref()
            .ok_or_else(|| refuse("the control plane does not accept OIDC tokens"))?
            .check(token)
    }
}

/// The groups of the account with a principal's name. The realm is left out only if it is the
/// server's own, so that `root@ELSEWHERE` is not `root`.
pub fn system_groups(principal: &str, service_principal: Option<&str>) -> Vec<String> {
    let own_realm =
        service_principal.and_then(|service| service.rfind('@').map(|at| &service[at..]));
    let account = own_realm.and_then(|realm| principal.strip_suffix(realm)).unwrap_or(principal);
    let groups = uzers::get_user_by_name(account).and_then(|user| user.groups());
    let mut names: Vec<_> =
        groups.iter().flatten().map(|group| group.name().to_string_lossy().into_owned()).collect();
    names.sort();
    names.dedup();
    names
}

struct Doorman {
    gate: Arc<Gate>,
    permissions: Option<Arc<Permissions>>,
    kerberos: Option<Acceptor>,
}

impl Verifier for Doorman {
    fn step(&mut self, proof: Proof<'_>) -> Result<Verdict, Refusal> {
        let principal = match (proof.mechanism, &self.permissions) {
            (Mechanism::Anonymous, None) => String::new(),
            (_, None) => {
                return Err(refuse(
                    "the control plane has no permissions, so it cannot keep a client with an identity secure",
                ));
            }
            (Mechanism::Anonymous, Some(permissions)) => {
                permissions.admit_anonymous().map(|()| String::new())?
            }
            (Mechanism::Key, Some(permissions)) => permissions.holder_of(proof.key)?.into(),
            (Mechanism::Password, _) => {
                return Err(refuse("passwords are for the clients of an edge"));
            }
            (Mechanism::Token, _) => {
                return self.gate.check_token(proof.token).map(Verdict::Accept);
            }
            (Mechanism::Kerberos, _) => {
                return self
                    .kerberos
                    .as_mut()
                    .ok_or_else(|| refuse("the control plane does not accept Kerberos"))?
                    .step(&proof);
            }
        };
        Ok(Verdict::Accept(Identity { principal, ..Identity::default() }))
    }
}

fn refuse(reason: &str) -> Refusal {
    Refusal::new(Code::Unauthenticated, reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_own_realm_maps_to_accounts() {
        let service = Some("taut/host@HOME.TEST");
        assert!(!system_groups("root@HOME.TEST", service).is_empty());
        assert_eq!(system_groups("root", service), system_groups("root@HOME.TEST", service));
        assert!(system_groups("root@ELSEWHERE.TEST", service).is_empty());
    }
}
