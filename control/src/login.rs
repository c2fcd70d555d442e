//! Logins for the clients of edges, and the tokens with which any edge lets them back in.
//!
//! A token is the sealed identity, not a reference to it, so replicas store nothing. Rights are
//! worked out afresh each time that one is shown.

use crate::identity::Gate;
use crate::permissions::{Caller, Permissions};
use ahash::AHashMap;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::Mutex;
use prost::Message;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_identity::oidc::Queue;
use tautline_protocol::envelope::Envelopes;
use tautline_protocol::handshake::{Identity, UnknownGroups};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::control::{Credential, LoggedIn};
use tautline_protocol::message::hello::Mechanism;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::rights::Access;

/// How long a token lets its holder back in. Each use gives a new one.
const TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
/// Wrong passwords for one name, after which it must wait out the window.
const MAX_FAILURES: u32 = 5;
const FAILURE_WINDOW: Duration = Duration::from_secs(60);

/// For the `[passwords]` table.
pub fn hash_password(password: &str) -> anyhow::Result<String> {
    Ok(Argon2::default()
        .hash_password(password.as_bytes())
        .map_err(|cause| anyhow::anyhow!("cannot hash it: {cause}"))?
        .to_string())
}

pub fn is_password_hash(text: &str) -> bool {
    text.starts_with("$argon2") && PasswordHash::new(text).is_ok()
}

#[derive(Clone, PartialEq, prost::Message)]
struct Sealed {
    #[prost(string, tag = "1")]
    principal: String,
    #[prost(string, repeated, tag = "2")]
    groups: Vec<String>,
    #[prost(enumeration = "Mechanism", tag = "3")]
    mechanism: i32,
    #[prost(bytes = "vec", tag = "4")]
    key: Vec<u8>,
    /// In seconds since 1970: when the credential ends, or 0, and when this token does.
    #[prost(uint64, tag = "5")]
    credential_ends: u64,
    #[prost(uint64, tag = "6")]
    token_ends: u64,
    #[prost(message, optional, tag = "7")]
    unknown_groups: Option<UnknownGroups>,
}

pub struct Logins {
    tokens: Envelopes,
    /// By name, whether or not it exists: the start of the window, and the failures in it.
    failures: Mutex<AHashMap<String, (Instant, u32)>>,
}

fn refuse(reason: &str) -> Refusal {
    Refusal::new(Code::Unauthenticated, reason)
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Logins {
    pub fn new(gate: &Gate) -> Self {
        Self {
            tokens: Envelopes::new(&*gate.shared_secret("logins"), "login tokens"),
            failures: Mutex::default(),
        }
    }

    /// `asker` may log in as itself, and only an edge on behalf of others.
    pub fn log_in(
        &self,
        credential: Credential,
        asker: &Caller,
        gate: &Gate,
        permissions: Option<&Permissions>,
    ) -> Result<LoggedIn, Refusal> {
        let anonymous = || Caller::new(Identity::default(), Mechanism::Anonymous, None);
        let caller = match (credential, permissions) {
            (Credential::Own(_), _) => asker.clone(),
            (_, Some(permissions)) if !permissions.may_join(asker, "edge") => {
                return Err(asker.deny("only an edge may log others in"));
            }
            (Credential::Anonymous(_), _) => anonymous(),
            (Credential::Token(token), _) => {
                let caller = self.open(&token);
                // Each use gives a new token, so an account's groups would otherwise never change.
                gate.with_system_groups(
                    caller.ok_or_else(|| refuse("the token is not valid, or has expired"))?,
                )
            }
            (_, None) => {
                return Err(refuse("the cluster has no users; log in with a null payload"));
            }
            (Credential::Oidc(token), _) => Caller::new(
                gate.check_token(token.as_bytes(), Queue::Shared)?,
                Mechanism::Token,
                None,
            ),
            (Credential::Password(given), Some(permissions)) => {
                let key = Some(self.check_password(&given.user, &given.password, permissions)?);
                Caller { principal: given.user, mechanism: Mechanism::Password, key, ..anonymous() }
            }
        };
        let access = match permissions.map(|permissions| permissions.access(&caller)) {
            None => Access::unrestricted(),
            // An edge would take this for an outage, and let the client keep its earlier rights.
            Some(Err(refusal)) if refusal.code() == Code::Other => {
                return Err(Refusal::new(Code::Denied, refusal.reason));
            }
            Some(access) => access?,
        };
        Ok(LoggedIn {
            token: self.seal(&caller),
            rules: access.to_rules(),
            principal: caller.principal,
        })
    }

    /// Gives the fingerprint of the hash, so that changing the password ends its tokens.
    fn check_password(
        &self,
        user: &str,
        password: &str,
        permissions: &Permissions,
    ) -> Result<PublicKey, Refusal> {
        // An unknown name takes as long as a known one.
        static NOBODY: LazyLock<String> = LazyLock::new(|| hash_password("").unwrap_or_default());
        let mut failures = self.failures.lock();
        let now = Instant::now();
        failures.retain(|_, (since, _)| now < *since + FAILURE_WINDOW);
        let (_, count) = failures.entry(user.chars().take(256).collect()).or_insert((now, 0));
        if *count >= MAX_FAILURES {
            return Err(Refusal::new(
                Code::Limit,
                "too many wrong passwords for this user; wait a minute",
            ));
        }
        *count += 1;
        drop(failures);
        let known = permissions.password_of(user);
        let hash = PasswordHash::new(known.map_or(&NOBODY, |(hash, _)| hash));
        let matches = hash.is_ok_and(|hash| {
            Argon2::default().verify_password(password.as_bytes(), &hash).is_ok()
        });
        let &(_, fingerprint) =
            known.filter(|_| matches).ok_or_else(|| refuse("the user or the password is wrong"))?;
        self.failures.lock().remove(user);
        Ok(fingerprint)
    }

    fn seal(&self, caller: &Caller) -> String {
        let sealed = Sealed {
            principal: caller.principal.clone(),
            groups: caller.groups.clone(),
            unknown_groups: caller.unknown_groups.clone(),
            mechanism: caller.mechanism.into(),
            key: caller.key.map(|key| key.as_bytes().to_vec()).unwrap_or_default(),
            credential_ends: caller.expires.map_or(0, seconds),
            token_ends: seconds(SystemTime::now() + TOKEN_LIFETIME),
        };
        BASE64_URL_SAFE_NO_PAD.encode(self.tokens.seal(&sealed.encode_to_vec()))
    }

    fn open(&self, token: &str) -> Option<Caller> {
        let sealed =
            Sealed::decode(&*self.tokens.open(&BASE64_URL_SAFE_NO_PAD.decode(token).ok()?)?)
                .ok()?;
        let ends = Some(sealed.credential_ends).filter(|&ends| ends != 0);
        if seconds(SystemTime::now()) >= sealed.token_ends.min(ends.unwrap_or(u64::MAX)) {
            return None;
        }
        Some(Caller {
            mechanism: sealed.mechanism(),
            key: PublicKey::from_bytes(&sealed.key),
            // Nobody but a replica can seal one, unless the cluster is open.
            expires: ends.and_then(|ends| UNIX_EPOCH.checked_add(Duration::from_secs(ends))),
            principal: sealed.principal,
            groups: sealed.groups,
            unknown_groups: sealed.unknown_groups,
        })
    }
}
