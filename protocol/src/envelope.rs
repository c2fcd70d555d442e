//! Sealing for single messages that belong to no connection: ChaCha20-Poly1305 under a one-time key.

use crate::key;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

/// Random bytes that open an envelope, and make its key.
pub const SALT: usize = 24;

/// Seals and opens envelopes for one purpose. Any number of parties may share the secret, for any
/// number of messages: a random salt makes each key, so no nonce can repeat.
#[derive(Clone)]
pub struct Envelopes(zeroize::Zeroizing<[u8; 32]>);

impl Envelopes {
    pub fn new(secret: &[u8], purpose: &str) -> Self {
        Self(key::derive(secret, purpose))
    }

    fn cipher(&self, salt: &[u8]) -> (LessSafeKey, Nonce) {
        let key = key::derive(&zeroize::Zeroizing::new([&self.0[..], salt].concat()), "envelope");
        let key = UnboundKey::new(&CHACHA20_POLY1305, &*key).expect("the cipher takes 32 bytes");
        (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
    }

    pub fn seal(&self, plaintext: &[u8]) -> Vec<u8> {
        let salt = key::random::<SALT>();
        let (key, nonce) = self.cipher(&salt);
        let mut envelope = [&salt, plaintext].concat();
        let tag = key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut envelope[SALT..]);
        envelope
            .extend_from_slice(tag.expect("a message is far below the cipher's limit").as_ref());
        envelope
    }

    /// The plaintext, if `envelope` was sealed with the same secret and purpose.
    pub fn open(&self, envelope: &[u8]) -> Option<Vec<u8>> {
        let (salt, sealed) = envelope.split_at_checked(SALT)?;
        let (key, nonce) = self.cipher(salt);
        let mut plaintext = sealed.to_vec();
        let length = key.open_in_place(nonce, Aad::empty(), &mut plaintext).ok()?.len();
        plaintext.truncate(length);
        Some(plaintext)
    }
}
