//! Finding out who a client is: by its key, a Kerberos ticket or an OIDC token. All of it may block.

use crate::accounts::system_groups;
use crate::permissions::{Caller, Permissions};
use anyhow::{Result, ensure};
use parking_lot::Mutex;
use std::sync::Arc;
use tautline_identity::files;
use tautline_identity::kerberos::Acceptor;
use tautline_identity::oidc::{Queue, TokenChecker};
use tautline_identity::settings::{OidcServer, Settings};
use tautline_protocol::handshake::{Identity, Listen, Peer, Proof, Server, UnknownGroups};
use tautline_protocol::handshake::{Verdict, Verifier};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::printable::Printable;

/// The server's own credentials, and the kinds that it accepts.
pub struct Gate {
    pub key: SecretKey,
    is_secure: bool,
    service_principal: Option<String>,
    tokens: Mutex<Option<Arc<TokenChecker>>>,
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
        let tokens = server.oidc.as_ref().map(TokenChecker::new).transpose()?;
        Ok(Self {
            key: identity
                .key_file
                .as_deref()
                .map_or_else(|| Ok(SecretKey::generate()), files::read_key)?,
            tokens: Mutex::new(tokens.map(Arc::new)),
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

    pub fn tokens(&self) -> Option<Arc<TokenChecker>> {
        self.tokens.lock().clone()
    }

    /// Whether a handshake can hold a Kerberos ticket or an OIDC token.
    pub fn takes_tokens(&self) -> bool {
        self.service_principal.is_some() || self.tokens().is_some()
    }

    /// Takes new settings for tokens. With the same ones it keeps its keys until it has newer.
    pub fn reload(&self, oidc: Option<&OidcServer>) -> Result<()> {
        ensure!(self.is_secure || oidc.is_none(), "server.oidc needs server.permissions too");
        if self.tokens().as_deref().map(TokenChecker::settings) != oidc {
            *self.tokens.lock() = oidc.map(TokenChecker::new).transpose()?.map(Arc::new);
            tracing::info!("the new server.oidc is in force");
        }
        if let Some(tokens) = self.tokens() {
            tokens.refresh();
        }
        Ok(())
    }

    pub fn caller(&self, peer: &Peer) -> Caller {
        self.with_system_groups(Caller::new(peer.identity.clone(), peer.mechanism, peer.key))
    }

    /// A token names its own groups. Key holders and Kerberos users get those of their account.
    pub fn with_system_groups(&self, caller: Caller) -> Caller {
        if !self.system_groups || !matches!(caller.mechanism, Mechanism::Key | Mechanism::Kerberos)
        {
            return caller;
        }
        match system_groups(&caller.principal, self.service_principal.as_deref()) {
            Ok(groups) => Caller { groups, unknown_groups: None, ..caller },
            Err(cause) => {
                let reason = format!("the system cannot look up the account's groups: {cause}");
                tracing::warn!("{}: {reason}", Printable(&caller.principal));
                let unknown_groups = Some(UnknownGroups::any(reason));
                Caller { groups: Vec::new(), unknown_groups, ..caller }
            }
        }
    }

    /// The same caller, as a newer token describes it.
    pub fn renew(&self, caller: &Caller, token: &str) -> Result<Caller, Refusal> {
        let identity = self.check_token(token.as_bytes(), Queue::Own)?;
        if caller.mechanism != Mechanism::Token || identity.principal != caller.principal {
            return Err(refuse("the new token is for another principal"));
        }
        Ok(Caller::new(identity, caller.mechanism, caller.key))
    }

    pub fn check_token(&self, token: &[u8], queue: Queue) -> Result<Identity, Refusal> {
        let tokens = self.tokens();
        tokens
            .ok_or_else(|| refuse("the control plane does not accept OIDC tokens"))?
            .check(token, queue)
    }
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
            (Mechanism::Token, Some(permissions)) => {
                let identity = self.gate.check_token(proof.token, Queue::Own)?;
                permissions.check_groups(&Caller::new(identity.clone(), Mechanism::Token, None))?;
                return Ok(Verdict::Accept(identity));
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
