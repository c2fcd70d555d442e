//! Static X25519 keys, and the system's randomness.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hkdf;
use ring::rand::SystemRandom;
use snow::params::DHChoice;
use snow::resolvers::{CryptoResolver, DefaultResolver};
use std::{fmt, str::FromStr};
use zeroize::Zeroizing;

/// The public half of a static key. As text it is 44 characters of base64.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PublicKey(pub(crate) [u8; 32]);

/// A static key: what a party proves that it holds in the handshake.
#[derive(Clone)]
pub struct SecretKey {
    pub(crate) secret: Zeroizing<[u8; 32]>,
    public: PublicKey,
}

/// Text that should be a key is not one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a key is 32 bytes written as 44 characters of base64")]
#[non_exhaustive]
pub struct KeyError;

/// Bytes from the system's random number generator.
pub fn random<const N: usize>() -> [u8; N] {
    ring::rand::generate(&SystemRandom::new()).expect("the system has no randomness").expose()
}

/// A key for one `purpose`, from HKDF-SHA-256.
pub fn derive(secret: &[u8], purpose: &str) -> Zeroizing<[u8; 32]> {
    let mut key = Zeroizing::new([0; 32]);
    hkdf::Salt::new(hkdf::HKDF_SHA256, b"tautline")
        .extract(secret)
        .expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)
        .and_then(|output| output.fill(&mut *key))
        .expect("32 bytes is one block of HKDF-SHA-256");
    key
}

fn from_base64(text: &str) -> Result<[u8; 32], KeyError> {
    let bytes = Zeroizing::new(BASE64_STANDARD.decode(text.trim()).map_err(|_| KeyError)?);
    bytes.as_slice().try_into().map_err(|_| KeyError)
}

impl SecretKey {
    pub fn generate() -> Self {
        Self::from_bytes(random())
    }

    fn from_bytes(secret: [u8; 32]) -> Self {
        let mut curve = DefaultResolver.resolve_dh(&DHChoice::Curve25519).expect("a build feature");
        curve.set(&secret);
        let public = PublicKey::from_bytes(curve.pubkey()).expect("X25519 keys have 32 bytes");
        Self { secret: Zeroizing::new(secret), public }
    }

    pub fn from_text(text: &str) -> Result<Self, KeyError> {
        from_base64(text).map(Self::from_bytes)
    }

    pub fn to_text(&self) -> Zeroizing<String> {
        Zeroizing::new(BASE64_STANDARD.encode(*self.secret))
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// A symmetric key that only the holders of this key can compute.
    pub fn derive(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&*self.secret, purpose)
    }
}

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;
    fn from_str(text: &str) -> Result<Self, KeyError> {
        from_base64(text).map(Self)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(for {})", self.public)
    }
}
