//! Checks access tokens against the issuer's published keys.

use super::keys::{Keys, Queue};
use super::{Failure, claims, groups};
use crate::SettingsError;
use crate::settings::OidcServer;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, AlgorithmFamily, Validation};
use serde_json::Value;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tautline_protocol::handshake::Identity;
use tautline_protocol::message::Refusal;

/// For clocks that disagree.
const LEEWAY: Duration = Duration::from_secs(5);
const GOOGLE: &str = "https://accounts.google.com";

pub struct TokenChecker {
    algorithms: Vec<Algorithm>,
    keys: Arc<Keys>,
}

fn refuse(reason: impl Into<String>) -> Failure {
    Failure::Refused(reason.into())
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
        Ok(Self { algorithms, keys: Keys::new(settings)? })
    }

    pub fn settings(&self) -> &OidcServer {
        &self.keys.settings
    }

    /// Has the issuer's keys fetched when that is due. It must be called often, and does not block.
    pub fn keep_fresh(&self) {
        self.keys.keep_fresh();
    }

    /// Has the issuer's keys fetched now.
    pub fn refresh(&self) {
        self.keys.refresh();
    }

    /// Whether no token can be checked, because the issuer has never given its keys.
    pub fn lacks_keys(&self) -> bool {
        self.keys.are_missing()
    }

    pub fn check(&self, token: &[u8], queue: Queue) -> Result<Identity, Refusal> {
        let claims = self.verify(token, queue)?;
        let expires = Some(check_times(&claims)?);
        let claim = self.settings().principal_claim.as_deref().unwrap_or("sub");
        let name = claims::find(&claims, claim)
            .and_then(claims::name)
            .filter(|name| !name.is_empty())
            .ok_or_else(|| refuse(format!("the token has no `{claim}` claim")))?;
        let (groups, unknown_groups) = groups::read(&claims, self.settings());
        let unknown_groups = unknown_groups.map(Box::new);
        // The prefix keeps an issuer from naming the holder of a key or a Kerberos principal.
        Ok(Identity { principal: format!("oidc:{name}"), groups, unknown_groups, expires })
    }

    /// The claims, once the signature, the issuer and the audience are right.
    fn verify(&self, token: &[u8], queue: Queue) -> Result<Value, Failure> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| refuse("the token is not a signed JWT"))?;
        if !self.algorithms.contains(&header.alg) {
            return Err(refuse(format!("the token's algorithm, {:?}, is not allowed", header.alg)));
        }
        let mut rules = Validation::new(header.alg);
        rules.set_required_spec_claims(&["iss", "aud"]);
        rules.set_issuer(&spellings(&self.settings().issuer));
        rules.set_audience(&[&self.settings().audience]);
        // The library takes no time that is in quotes, so `check_times` looks at them.
        rules.validate_exp = false;
        let key = self.keys.get(header.kid.as_deref(), queue)?;
        match jsonwebtoken::decode(token, &key, &rules) {
            Ok(decoded) => Ok(decoded.claims),
            Err(error) => Err(refuse(self.explain(error.kind()))),
        }
    }

    fn explain(&self, error: &ErrorKind) -> String {
        let OidcServer { issuer, audience, .. } = self.settings();
        match error {
            ErrorKind::InvalidIssuer => format!("the token's issuer is not {issuer}"),
            ErrorKind::InvalidAudience => format!("the token's audience is not {audience}"),
            ErrorKind::MissingRequiredClaim(claim) => format!("the token has no `{claim}` claim"),
            _ => "the token's signature or form is not valid".into(),
        }
    }
}

/// Auth0 ends its name with a slash, and Google sometimes leaves out the scheme.
fn spellings(issuer: &str) -> Vec<String> {
    let bare = issuer.trim_end_matches('/');
    let mut spellings = vec![issuer.into(), bare.into(), format!("{bare}/")];
    if bare == GOOGLE {
        spellings.push(GOOGLE.replace("https://", ""));
    }
    spellings
}

/// Gives the time until which the token is accepted.
fn check_times(claims: &Value) -> Result<SystemTime, Failure> {
    let time = |name: &str| {
        let Some(value) = claims::find(claims, name) else { return Ok(None) };
        let seconds = claims::seconds(value)
            .ok_or_else(|| refuse(format!("the token's `{name}` is not a time")))?;
        let seconds = seconds.clamp(0.0, u32::MAX.into());
        Ok::<_, Failure>(Some(UNIX_EPOCH + Duration::from_secs_f64(seconds)))
    };
    let now = SystemTime::now();
    let expires = time("exp")?.ok_or_else(|| refuse("the token has no `exp` claim"))? + LEEWAY;
    if expires <= now {
        return Err(refuse("the token has expired"));
    }
    if time("nbf")?.is_some_and(|start| start > now + LEEWAY) {
        return Err(refuse("the token is not valid yet"));
    }
    Ok(expires)
}
