//! Grants: the resolver's word, to one publisher, on what one subscriber may do.

use crate::envelope::Envelopes;
use crate::key::PublicKey;
use crate::message::control::Rules;
use crate::message::session::Grant;
use crate::path::is_within;
use crate::rights::{Access, Rights};
use prost::Message;
use ring::hmac;

/// Who holds a grant: a principal, and the static key with which it authenticated.
#[derive(Clone, Copy)]
pub struct Holder<'a> {
    pub principal: &'a str,
    pub key: PublicKey,
}

/// Why a grant is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum GrantError {
    #[error("the grant was not issued to this subscriber for this publisher")]
    Forged,
    #[error("the grant has expired; if it is new, the clocks of the hosts disagree")]
    Expired,
}

/// What a checked grant allows.
#[derive(Clone, Debug, PartialEq)]
pub struct Granted {
    root: String,
    access: Access,
}

impl Granted {
    pub fn allows(&self, path: &str, right: Rights) -> bool {
        is_within(path, &self.root) && self.access.allows(path, right)
    }

    /// Whether there is such a right at `root` or anywhere below it.
    pub fn allows_within(&self, root: &str, right: Rights) -> bool {
        self.access.allows_within(root, right)
    }
}

/// The secret that one publisher shares with the resolvers of one cluster.
#[derive(Clone)]
pub struct GrantKey {
    publisher: u64,
    mac: hmac::Key,
    /// The subscriber carries the grant, and must not learn which paths it is denied.
    permissions: Envelopes,
}

impl GrantKey {
    pub fn new(publisher: u64, secret: &[u8]) -> Self {
        let permissions = Envelopes::new(secret, "grant permissions");
        Self { publisher, mac: hmac::Key::new(hmac::HMAC_SHA512, secret), permissions }
    }

    /// Grants `access` within the subtree at `root`, until `expires_ms` after 1970.
    pub fn issue(&self, holder: Holder<'_>, root: &str, access: &Access, expires_ms: u64) -> Grant {
        let mut grant = Grant {
            principal: holder.principal.into(),
            root: root.into(),
            permissions: self.permissions.seal(&Rules { rules: access.to_rules() }.encode_to_vec()),
            expires_ms,
            mac: Vec::new(),
        };
        grant.mac = hmac::sign(&self.mac, &self.signed(&grant, holder.key)).as_ref().into();
        grant
    }

    /// Checks, in constant time, a grant from the peer that proved `key`.
    pub fn verify(
        &self,
        grant: &Grant,
        key: PublicKey,
        now_ms: u64,
    ) -> Result<Granted, GrantError> {
        hmac::verify(&self.mac, &self.signed(grant, key), &grant.mac)
            .map_err(|_| GrantError::Forged)?;
        if grant.expires_ms <= now_ms {
            return Err(GrantError::Expired);
        }
        let rules = self.permissions.open(&grant.permissions).ok_or(GrantError::Forged)?;
        let rules = Rules::decode(&*rules).map_err(|_| GrantError::Forged)?.rules;
        Ok(Granted { root: grant.root.clone(), access: Access::from_rules(&rules) })
    }

    fn signed(&self, grant: &Grant, key: PublicKey) -> Vec<u8> {
        let fields: [&[u8]; 6] = [
            grant.principal.as_bytes(),
            key.as_bytes(),
            &self.publisher.to_le_bytes(),
            grant.root.as_bytes(),
            &grant.permissions,
            &grant.expires_ms.to_le_bytes(),
        ];
        let mut text = Vec::new();
        for field in fields {
            text.extend((field.len() as u32).to_le_bytes());
            text.extend_from_slice(field);
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::SecretKey;

    #[test]
    fn only_the_grant_as_issued_is_accepted() {
        let (alice, mallory) = (SecretKey::generate().public(), SecretKey::generate().public());
        let key = GrantKey::new(7, &[1; 32]);
        let access = [("/".into(), Rights::SUBSCRIBE), ("/a/secret".into(), Rights::NONE)];
        let holder = Holder { principal: "alice", key: alice };
        let grant = key.issue(holder, "/a", &access.into_iter().collect(), 1000);
        assert!(!grant.encode_to_vec().windows(6).any(|bytes| bytes == b"secret"));

        let granted = key.verify(&grant, alice, 999).unwrap();
        assert!(granted.allows("/a/x", Rights::SUBSCRIBE));
        assert!(!granted.allows("/a/x", Rights::WRITE));
        assert!(!granted.allows("/b", Rights::SUBSCRIBE));
        assert!(!granted.allows("/a/secret/x", Rights::SUBSCRIBE));

        assert_eq!(key.verify(&grant, alice, 1000), Err(GrantError::Expired));
        assert_eq!(key.verify(&grant, mallory, 0), Err(GrantError::Forged));
        assert_eq!(GrantKey::new(8, &[1; 32]).verify(&grant, alice, 0), Err(GrantError::Forged));
        let wider = key.issue(holder, "/a", &Access::unrestricted(), 1000).permissions;
        for changed in [
            Grant { principal: "root".into(), ..grant.clone() },
            Grant { root: "/".into(), ..grant.clone() },
            Grant { expires_ms: 2000, ..grant.clone() },
            Grant { permissions: wider, ..grant.clone() },
        ] {
            assert_eq!(key.verify(&changed, alice, 0), Err(GrantError::Forged));
        }
    }
}
