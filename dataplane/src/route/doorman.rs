//! The accepting side of a handshake between two clients of a control plane.

use super::Handshakes;
use crate::{Error, Result};
use std::sync::Arc;
use tautline_identity::kerberos::Acceptor;
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Identity, Listen, Proof, Server, Verdict, Verifier};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::message::{Code, Refusal};

/// Lets anyone prove a key. What the key may do is for its grant to say.
struct Doorman(Option<Acceptor>);

impl Verifier for Doorman {
    fn step(&mut self, proof: Proof<'_>) -> Result<Verdict, Refusal> {
        match (proof.mechanism, &mut self.0) {
            (Mechanism::Anonymous | Mechanism::Key, _) => Ok(Verdict::Accept(Identity::default())),
            (Mechanism::Kerberos, Some(acceptor)) => acceptor.step(&proof),
            _ => Err(Refusal::new(
                Code::Unauthenticated,
                "the other end does not accept this kind of credential",
            )),
        }
    }
}

pub(crate) fn handshakes(
    settings: &Settings,
    purpose: Purpose,
    key: SecretKey,
) -> Result<Handshakes> {
    handshakes_at(String::new(), settings, purpose, key)
}

/// These succeed only with a client that has dialled `place`.
pub(crate) fn handshakes_at(
    place: String,
    settings: &Settings,
    purpose: Purpose,
    key: SecretKey,
) -> Result<Handshakes> {
    let (service, allow_clear) = (
        settings.identity.service_principal.clone(),
        settings.clear && matches!(purpose, Purpose::Session | Purpose::Mirror),
    );
    service.iter().try_for_each(|service| Acceptor::new(service).check()).map_err(Error::from)?;
    Ok(Arc::new(move || {
        let verifier = Box::new(Doorman(service.as_deref().map(Acceptor::new)));
        Box::new(
            Server::new(Listen { purpose, allow_clear, key: key.clone(), verifier }).at(&place),
        )
    }))
}
