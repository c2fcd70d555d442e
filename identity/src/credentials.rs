//! A client's credentials, and the rules that keep them from ever being weakened or misplaced.

use crate::settings::Settings;
use crate::{SettingsError, files, kerberos};
use tautline_protocol::handshake::{Dial, Prover};
use tautline_protocol::key::{PublicKey, SecretKey};
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::record::Cipher;

/// How a client knows a server. With neither field it does not.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ServerName {
    pub key: Option<PublicKey>,
    pub service_principal: Option<String>,
}

/// Makes what a client asks of each connection to one server.
pub type Terms = Box<dyn Fn() -> Dial + Send + Sync>;

/// Who a client is.
#[derive(Clone)]
pub struct Credentials {
    /// From the key file, or made for this run.
    pub key: SecretKey,
    method: Method,
}

#[derive(Clone)]
enum Method {
    Anonymous,
    Key,
    Kerberos,
    #[cfg(feature = "oidc")]
    Token(crate::oidc::Tokens),
}

impl Credentials {
    pub fn load(settings: &Settings) -> Result<Self, SettingsError> {
        let identity = &settings.identity;
        let refuse = |cause: &str| Err(SettingsError(cause.into()));
        let method = match (&identity.oidc, identity.kerberos) {
            (Some(_), true) => {
                return refuse("choose one of identity.kerberos and [identity.oidc]");
            }
            #[cfg(feature = "oidc")]
            (Some(oidc), false) => Method::Token(crate::oidc::Tokens::new(oidc)?),
            #[cfg(not(feature = "oidc"))]
            (Some(_), false) => return refuse("this build has no OIDC; enable the `oidc` feature"),
            (None, true) => kerberos::require().map(|()| Method::Kerberos)?,
            (None, false) if identity.key_file.is_some() => Method::Key,
            (None, false) => Method::Anonymous,
        };
        let key = identity
            .key_file
            .as_deref()
            .map_or_else(|| Ok(SecretKey::generate()), files::read_key)?;
        let credentials = Self { key, method };
        let home = ServerName::of_home(settings);
        if settings.clear && (credentials.is_named() || home != ServerName::default()) {
            return refuse("clear sessions cannot be used with [identity] or [trust]");
        }
        credentials.control_terms(&home).map(|_| credentials)
    }

    /// Whether this client is more than anonymous.
    pub fn is_named(&self) -> bool {
        !matches!(self.method, Method::Anonymous)
    }

    /// The terms for a control plane. A named client refuses one that it could not recognise.
    pub fn control_terms(&self, server: &ServerName) -> Result<Terms, SettingsError> {
        let refuse = |cause: &str| Err(SettingsError(cause.into()));
        match (&self.method, server.key, &server.service_principal) {
            (Method::Kerberos, _, None) => {
                refuse("Kerberos needs the control plane's principal, as trust.service_principal")
            }
            (Method::Anonymous, None, Some(_)) => {
                refuse("trust.service_principal can only be checked with identity.kerberos = true")
            }
            (Method::Kerberos | Method::Anonymous, ..) | (_, Some(_), _) => {
                Ok(self.terms(Purpose::Control, server.clone()))
            }
            _ => refuse("a client with an identity needs the control plane's key, as trust.key"),
        }
    }

    /// The terms for a peer that the control plane vouches for.
    pub fn peer_terms(&self, purpose: Purpose, key: PublicKey, service_principal: &str) -> Terms {
        let service_principal = (!service_principal.is_empty()).then(|| service_principal.into());
        self.terms(purpose, ServerName { key: Some(key), service_principal })
    }

    fn terms(&self, purpose: Purpose, server: ServerName) -> Terms {
        let Self { key, method } = self.clone();
        Box::new(move || {
            let prover: Box<dyn Prover> = match (&method, &server.service_principal) {
                (Method::Anonymous, _) => Box::new(Mechanism::Anonymous),
                (Method::Kerberos, Some(service)) => kerberos::prover(service),
                // A peer that saw a token could use it. The grant names the client instead.
                #[cfg(feature = "oidc")]
                (Method::Token(tokens), _) if purpose == Purpose::Control => {
                    Box::new(tokens.clone())
                }
                _ => Box::new(Mechanism::Key),
            };
            Dial {
                purpose,
                ciphers: Cipher::sealed(),
                key: key.clone(),
                server_key: server.key,
                prover,
            }
        })
    }

    /// The newest token, without blocking. Asking also starts a refresh if one is due.
    pub fn latest_token(&self) -> Option<String> {
        match &self.method {
            #[cfg(feature = "oidc")]
            Method::Token(tokens) => tokens.latest(),
            _ => None,
        }
    }
}

impl ServerName {
    /// The cluster that the settings point at.
    pub fn of_home(settings: &Settings) -> Self {
        Self {
            key: settings.trust.key.map(|key| key.0),
            service_principal: settings.trust.service_principal.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_client_refuses_unknown_servers_and_clear_sessions() {
        let dir = tempfile::tempdir().unwrap();
        let (file, key) = (dir.path().join("key"), SecretKey::generate());
        files::create(&file, &key.to_text(), true).unwrap();
        let mut settings = Settings::default();
        settings.identity.key_file = Some(file);
        assert!(Credentials::load(&settings).err().unwrap().0.contains("trust.key"));
        settings.trust.key = Some(crate::settings::Parsed(key.public()));
        assert!(Credentials::load(&settings).unwrap().is_named());
        settings.clear = true;
        assert!(Credentials::load(&settings).err().unwrap().0.contains("clear sessions"));
    }
}
