//! The ids and keys of the relay route.
//!
//! Each node that others send to shares a secret with the control plane. The key of a hop comes
//! from that secret and the other node's id: the one derives it, and the other is given it.

use crate::key::{self, PublicKey};
use crate::ticket::listener_id;

/// An id that only the holder of `key` can claim. It is never 0.
pub fn id(key: PublicKey, nonce: u64) -> u64 {
    let digest = listener_id("node", &[&key.as_bytes()[..], &nonce.to_le_bytes()].concat());
    (u128::from_le_bytes(digest) as u64).max(1)
}

pub fn hop_key(secret: &[u8], client: u64) -> [u8; 16] {
    *key::derive(secret, &format!("hop from {client}"))
        .first_chunk()
        .expect("a derived key has 32 bytes")
}
