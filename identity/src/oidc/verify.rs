//! Checks access tokens against the issuer's published keys.

use super::Issuer;
use crate::SettingsError;
use crate::settings::OidcServer;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use parking_lot::Mutex;
use serde_json::Value;
use std::time::{Duration, Instant, UNIX_EPOCH};
use tautline_protocol::handshake::Identity;
use tautline_protocol::message::{Code, Refusal};

/// How long a key that the issuer has withdrawn can still be believed, while the issuer answers.
const KEYS_LIFETIME: Duration = Duration::from_secs(300);
/// Made-up key ids must not turn the control plane against the issuer.
const FETCH_INTERVAL: Duration = Duration::from_secs(2);
/// For clocks that disagree.
const LEEWAY_SECONDS: u64 = 5;

pub struct TokenChecker {
    settings: OidcServer,
    algorithms: Vec<Algorithm>,
    issuer: Issuer,
    keys: Mutex<Keys>,
    /// When the last fetch ended. Held during a fetch, which must not hold up known keys.
    fetched: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Keys {
    keys: Vec<(Option<String>, DecodingKey)>,
    fresh_until: Option<Instant>,
}

impl TokenChecker {
    pub fn new(settings: &OidcServer) -> Result<Self, SettingsError> {
        let signed = |name: &String| {
            let algorithm =
                name.parse::<Algorithm>().ok().filter(|a| a.family() != AlgorithmFamily::Hmac);
            algorithm
                .ok_or_else(|| SettingsError(format!("{name:?} is not a public-key JWT algorithm")))
        };
        let algorithms = match &settings.algorithms {
            Some(names) => names.0.iter().map(signed).collect::<Result<_, _>>()?,
            None => vec![Algorithm::RS256, Algorithm::PS256, Algorithm::ES256, Algorithm::EdDSA],
        };
        let (issuer, (keys, fetched)) = (Issuer::new(&settings.issuer)?, Default::default());
        Ok(Self { settings: settings.clone(), algorithms, issuer, keys, fetched })
    }

    pub fn check(&self, token: &[u8]) -> Result<Identity, Refusal> {
        self.identify(token)
            .map_err(|cause| Refusal::new(Code::Unauthenticated, format!("OIDC: {cause}")))
    }

    fn identify(&self, token: &[u8]) -> Result<Identity, String> {
        let header =
            jsonwebtoken::decode_header(token).map_err(|_| "the token is not a signed JWT")?;
        if !self.algorithms.contains(&header.alg) {
            return Err(format!("the token's algorithm, {:?}, is not allowed", header.alg));
        }
        let mut rules = Validation::new(header.alg);
        rules.set_required_spec_claims(&["exp", "iss", "aud"]);
        rules.set_issuer(&[&self.settings.issuer]);
        rules.set_audience(&[&self.settings.audience]);
        (rules.leeway, rules.validate_nbf) = (LEEWAY_SECONDS, true);
        let decoded =
            jsonwebtoken::decode::<Value>(token, &self.key(header.kid.as_deref())?, &rules);
        let claims = decoded.map_err(|error| self.explain(error.kind()))?.claims;

        let claim = self.settings.principal_claim.as_deref().unwrap_or("sub");
        let name = claims[claim].as_str().filter(|name| !name.is_empty());
        let groups = match &claims[self.settings.groups_claim.as_deref().unwrap_or("groups")] {
            Value::Array(groups) => {
                groups.iter().filter_map(Value::as_str).map(Into::into).collect()
            }
            group => group.as_str().map(Into::into).into_iter().collect(),
        };
        let expiry = (claims["exp"].as_f64().unwrap_or(0.0) as u32).into();
        Ok(Identity {
            // The prefix keeps an issuer from naming the holder of a key or a Kerberos principal.
            principal: format!(
                "oidc:{}",
                name.ok_or_else(|| format!("the token has no `{claim}` claim"))?
            ),
            groups,
            expires: Some(
                UNIX_EPOCH + Duration::from_secs(expiry) + Duration::from_secs(LEEWAY_SECONDS),
            ),
        })
    }

    fn explain(&self, error: &ErrorKind) -> String {
        match error {
            ErrorKind::ExpiredSignature => "the token has expired".into(),
            ErrorKind::ImmatureSignature => "the token is not valid yet".into(),
            ErrorKind::InvalidIssuer => {
                format!("the token's issuer is not {}", self.settings.issuer)
            }
            ErrorKind::InvalidAudience => {
                format!("the token's audience is not {}", self.settings.audience)
            }
            ErrorKind::MissingRequiredClaim(claim) => format!("the token has no `{claim}` claim"),
            _ => "the token's signature or form is not valid".into(),
        }
    }

    /// The key with this id, and whether the list is still fresh.
    fn cached(&self, id: Option<&str>) -> (Option<DecodingKey>, bool) {
        let Keys { keys, fresh_until } = &*self.keys.lock();
        let found =
            keys.iter().find(|(own, _)| own.as_deref() == id || id.is_none() && keys.len() == 1);
        (found.map(|(_, key)| key.clone()), fresh_until.is_some_and(|until| Instant::now() < until))
    }

    fn key(&self, id: Option<&str>) -> Result<DecodingKey, String> {
        if let (Some(key), true) = self.cached(id) {
            return Ok(key);
        }
        let mut fetched = self.fetched.lock();
        let mut outcome = Ok(());
        if fetched.is_none_or(|at| at.elapsed() >= FETCH_INTERVAL) {
            outcome = self
                .fetch()
                .inspect_err(|cause| tracing::warn!("cannot fetch the OIDC keys: {cause}"));
            *fetched = Some(Instant::now());
        }
        let unknown = || {
            outcome
                .err()
                .unwrap_or("the token is signed with a key that the issuer does not list".into())
        };
        self.cached(id).0.ok_or_else(unknown)
    }

    fn fetch(&self) -> Result<(), String> {
        let set: Value = self.issuer.get(&self.issuer.discover()?.jwks_uri)?;
        // One key of an unknown kind must not spoil the others.
        let signing =
            set["keys"].as_array().into_iter().flatten().filter(|key| key["use"] != "enc");
        let keys = signing.filter_map(|key| {
            let key: Jwk = serde_json::from_value(key.clone()).ok()?;
            Some((key.common.key_id.clone(), DecodingKey::from_jwk(&key).ok()?))
        });
        *self.keys.lock() =
            Keys { keys: keys.collect(), fresh_until: Some(Instant::now() + KEYS_LIFETIME) };
        Ok(())
    }
}
