//! The record layer: frames of a 32-bit little-endian length, ciphertext and a tag.
//!
//! Nonces count frames, so a frame that is changed, dropped, repeated or moved fails to open.

use crate::limits::FRAME_BYTES;
use crate::{Malformed, copy, key};
use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

/// Bytes that a frame keeps free in front of its plaintext.
pub const HEADER: usize = 4;
/// Bytes that sealing appends.
pub const TAG: usize = 16;
/// Frames under one key: at most 2^35 bytes, well inside AES-GCM's bound.
const REKEY_FRAMES: u64 = 1 << 18;

/// How frames are sealed. The numbers are those of the hello.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Clear = 0,
    Aes256Gcm = 1,
    ChaCha20Poly1305 = 2,
}

impl Cipher {
    /// Through a broker. It is fast on the small devices that sit behind NAT too.
    pub const BROKERED: &[Self] = &[Self::ChaCha20Poly1305];

    /// The sealing ciphers that are fast on this processor, best first.
    pub fn sealed() -> &'static [Self] {
        #[cfg(target_arch = "x86_64")]
        let aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let aes = false;
        &[Self::Aes256Gcm, Self::ChaCha20Poly1305][usize::from(!aes)..]
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Clear => "clear",
            Self::Aes256Gcm => "AES-256-GCM",
            Self::ChaCha20Poly1305 => "ChaCha20-Poly1305",
        }
    }
}

/// The key of one direction, which both ends replace at the same frame.
struct Ratchet {
    algorithm: &'static aead::Algorithm,
    secret: Zeroizing<[u8; 32]>,
    key: LessSafeKey,
    frames: u64,
}

impl Ratchet {
    fn start(cipher: Cipher, secret: &[u8; 32]) -> Option<Box<Self>> {
        let algorithm = match cipher {
            Cipher::Clear => return None,
            Cipher::Aes256Gcm => &aead::AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        };
        Some(Box::new(Self::new(algorithm, secret)))
    }

    fn new(algorithm: &'static aead::Algorithm, secret: &[u8; 32]) -> Self {
        let key = UnboundKey::new(algorithm, &*key::derive(secret, "frame key"));
        let key = LessSafeKey::new(key.expect("both ciphers take 32 bytes"));
        Self { algorithm, secret: key::derive(secret, "next secret"), key, frames: 0 }
    }

    fn next_nonce(&mut self) -> Nonce {
        if self.frames == REKEY_FRAMES {
            *self = Self::new(self.algorithm, &self.secret);
        }
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.frames.to_le_bytes());
        self.frames += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

/// The sending half.
pub struct Sealer {
    ratchet: Option<Box<Ratchet>>,
    framed: bool,
}

impl Sealer {
    pub fn new(cipher: Cipher, secret: &[u8; 32]) -> Self {
        Self { ratchet: Ratchet::start(cipher, secret), framed: true }
    }

    /// For a stream without frames: it only takes the spare bytes off.
    pub fn bare() -> Self {
        Self { ratchet: None, framed: false }
    }

    pub fn is_bare(&self) -> bool {
        !self.framed
    }

    /// Seals in place. `frame` is [`HEADER`] spare bytes, then at most [`FRAME_BYTES`] of plaintext.
    pub fn seal(&mut self, frame: &mut Vec<u8>) {
        assert!(frame.len() <= HEADER + FRAME_BYTES);
        if !self.framed {
            return drop(frame.drain(..HEADER));
        }
        if let Some(ratchet) = &mut self.ratchet {
            let nonce = ratchet.next_nonce();
            let tag =
                ratchet.key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut frame[HEADER..]);
            frame.extend_from_slice(tag.expect("a frame is far below the cipher's limit").as_ref());
        }
        let length = (frame.len() - HEADER) as u32;
        frame[..HEADER].copy_from_slice(&length.to_le_bytes());
    }

    /// Seals a copy of `plaintext`, in as many frames as it takes, onto the end of `out`.
    pub fn seal_onto(&mut self, plaintext: &[u8], out: &mut Vec<u8>) {
        for piece in plaintext.chunks(FRAME_BYTES) {
            let mut frame = Vec::with_capacity(HEADER + piece.len() + TAG);
            frame.extend([0; HEADER]);
            frame.extend_from_slice(piece);
            self.seal(&mut frame);
            out.extend_from_slice(&frame);
        }
    }
}

/// The receiving half. It turns the bytes of a connection into contiguous plaintext, with one copy.
pub struct Opener {
    ratchet: Option<Box<Ratchet>>,
    /// Plaintext up to `opened`, then the start of the next frame's ciphertext.
    buffer: Vec<u8>,
    opened: usize,
    header: [u8; HEADER],
    header_filled: usize,
    framed: bool,
}

impl Opener {
    pub fn new(cipher: Cipher, secret: &[u8; 32]) -> Self {
        let ratchet = Ratchet::start(cipher, secret);
        Self {
            ratchet,
            buffer: Vec::new(),
            opened: 0,
            header: [0; HEADER],
            header_filled: 0,
            framed: true,
        }
    }

    pub fn bare() -> Self {
        Self { framed: false, ..Self::new(Cipher::Clear, &[0; 32]) }
    }

    /// Where the bytes of a bare stream can be appended directly. The next [`Opener::feed`] takes them in.
    pub fn unframed(&mut self) -> &mut Vec<u8> {
        assert!(!self.framed);
        &mut self.buffer
    }

    /// Takes in received bytes. After an error, the plaintext of earlier frames is still good.
    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<(), Malformed> {
        if !self.framed {
            self.buffer.extend_from_slice(bytes);
            return self.open();
        }
        while !bytes.is_empty() {
            if self.header_filled < HEADER {
                let (part, rest) = bytes.split_at(bytes.len().min(HEADER - self.header_filled));
                self.header[self.header_filled..][..part.len()].copy_from_slice(part);
                self.header_filled += part.len();
                bytes = rest;
                continue;
            }
            let length = u32::from_le_bytes(self.header) as usize;
            if length > FRAME_BYTES + TAG {
                return Err(Malformed("a frame is larger than the size limit"));
            }
            let missing = self.opened + length - self.buffer.len();
            let (part, rest) = bytes.split_at(bytes.len().min(missing));
            copy::extend(&mut self.buffer, part);
            bytes = rest;
            if part.len() == missing {
                self.open()?;
            }
        }
        Ok(())
    }

    fn open(&mut self) -> Result<(), Malformed> {
        if let Some(ratchet) = &mut self.ratchet {
            let nonce = ratchet.next_nonce();
            let opened =
                ratchet.key.open_in_place(nonce, Aad::empty(), &mut self.buffer[self.opened..]);
            opened.map_err(|_| {
                Malformed("a frame failed authentication: it was changed on the way")
            })?;
            self.buffer.truncate(self.buffer.len() - TAG);
        }
        self.opened = self.buffer.len();
        self.header_filled = 0;
        Ok(())
    }

    /// The plaintext that has not been consumed.
    pub fn plaintext(&self) -> &[u8] {
        &self.buffer[..self.opened]
    }

    /// Drops `length` bytes from the front of the plaintext.
    pub fn consume(&mut self, length: usize) {
        self.opened -= length;
        self.buffer.drain(..length);
    }

    /// Whether the bytes so far end inside a frame.
    pub fn is_mid_frame(&self) -> bool {
        self.header_filled > 0
    }

    /// Takes `spare` as its buffer if it has none. With [`Opener::give_back`], this lets all the
    /// connections of a core share one, and idle connections hold none.
    pub fn borrow(&mut self, spare: &mut Vec<u8>) {
        if self.buffer.capacity() == 0 {
            self.buffer = std::mem::take(spare);
        }
    }

    /// Lets go of whatever memory holds nothing.
    pub fn give_back(&mut self, spare: &mut Vec<u8>) {
        if self.buffer.capacity() > 8 * FRAME_BYTES.max(self.buffer.len()) {
            self.buffer.shrink_to(2 * FRAME_BYTES);
        }
        if self.buffer.is_empty() {
            *spare = std::mem::take(&mut self.buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_change_key_at_the_same_frame() {
        let mut sealer = Sealer::new(Cipher::ChaCha20Poly1305, &[1; 32]);
        let mut opener = Opener::new(Cipher::ChaCha20Poly1305, &[1; 32]);
        let mut first = Vec::new();
        sealer.seal_onto(b"same", &mut first);
        for ratchet in [&mut sealer.ratchet, &mut opener.ratchet] {
            ratchet.as_mut().unwrap().frames = REKEY_FRAMES;
        }
        let mut rekeyed = Vec::new();
        sealer.seal_onto(b"same", &mut rekeyed);
        assert_ne!(first, rekeyed, "nonce 0 comes again, so the key must differ");
        opener.feed(&rekeyed).unwrap();
        assert_eq!(opener.plaintext(), b"same");
    }
}
