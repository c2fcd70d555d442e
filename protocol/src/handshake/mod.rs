//! The handshake that opens every connection: hello, Noise XX, then proof of identity.
//!
//! A step may block, because a mechanism may have to ask a KDC or a token issuer. Run it off the
//! threads that carry data.

mod brokered;
mod client;
mod server;

pub use brokered::{Bare, Brokered};
pub use client::{Client, Dial};
pub use server::{Listen, Server, purpose_of};

use crate::Malformed;
use crate::item;
use crate::key::{PublicKey, SecretKey};
use crate::limits::HANDSHAKE_BYTES;
use crate::message::hello::{Mechanism, Step};
use crate::message::{Code, Refusal};
use crate::record::{Cipher, Opener, Sealer};
use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use std::time::SystemTime;
use zeroize::Zeroizing;

/// The first bytes in each direction.
const MAGIC: &[u8; 4] = b"TAUT";
/// The protocol version that this build speaks.
pub const VERSION: u32 = 1;

/// Who a server has found its client to be.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    /// Empty for an anonymous client.
    pub principal: String,
    /// The groups that the credential itself names.
    pub groups: Vec<String>,
    pub unknown_groups: Option<Box<UnknownGroups>>,
    pub expires: Option<SystemTime>,
}

/// A client may be in groups beyond those that are known.
#[derive(Clone, PartialEq, prost::Message)]
pub struct UnknownGroups {
    #[prost(string, tag = "1")]
    pub reason: String,
    /// The groups that are in question. With none, any is.
    #[prost(string, repeated, tag = "2")]
    pub among: Vec<String>,
}

impl UnknownGroups {
    pub fn any(reason: String) -> Self {
        Self { reason, among: Vec::new() }
    }

    pub fn may_include(&self, group: &str) -> bool {
        self.among.is_empty() || self.among.iter().any(|name| name == group)
    }
}

/// The client's side of a mechanism.
pub trait Prover: Send {
    fn mechanism(&self) -> Mechanism;

    /// Answers the server's last token (empty at first). `binding` is the hash of the handshake.
    fn step(&mut self, binding: &[u8], token: &[u8]) -> Result<Vec<u8>, Refusal>;

    /// Whether the server has proved all that this mechanism demands of it.
    fn is_satisfied(&self) -> bool {
        true
    }
}

/// For the mechanisms that need no token: the static key says it all, or there is nothing to say.
impl Prover for Mechanism {
    fn mechanism(&self) -> Mechanism {
        *self
    }

    fn step(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Refusal> {
        Ok(Vec::new())
    }
}

/// The server's side of all the mechanisms that it accepts, for one connection.
pub trait Verifier: Send {
    fn step(&mut self, proof: Proof<'_>) -> Result<Verdict, Refusal>;
}

/// One message of a client's proof.
pub struct Proof<'a> {
    pub mechanism: Mechanism,
    pub token: &'a [u8],
    /// The client's static key; `None` on a clear connection.
    pub key: Option<PublicKey>,
    pub binding: &'a [u8],
}

pub enum Verdict {
    Challenge(Vec<u8>),
    Accept(Identity),
}

/// Either side of a handshake.
pub trait Handshake: Send {
    /// Takes the bytes received and appends those to send, which must go out even after an error.
    /// A client starts with an empty `input`.
    fn advance(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
    ) -> Result<Option<Established>, Refusal>;

    /// Whether it ends with its first step, which needs no input and does not block.
    fn is_instant(&self) -> bool {
        false
    }
}

/// The other end of an established connection.
#[derive(Clone, Debug)]
pub struct Peer {
    pub cipher: Cipher,
    /// `None` on a clear connection.
    pub key: Option<PublicKey>,
    pub mechanism: Mechanism,
    /// Known to the server only.
    pub identity: Identity,
}

/// A finished handshake. The opener may already hold plaintext.
pub struct Established {
    pub sealer: Sealer,
    pub opener: Opener,
    pub peer: Peer,
}

/// Reads the steps that come before the record layer.
#[derive(Default)]
struct Preamble {
    bytes: Vec<u8>,
    greeted: bool,
}

impl Preamble {
    fn next(&mut self) -> Result<Option<Step>, Refusal> {
        if !self.greeted {
            if self.bytes.iter().zip(MAGIC).any(|(got, expected)| got != expected) {
                return Err(Refusal::new(Code::Invalid, "the other end does not speak Tautline"));
            } else if self.bytes.len() < MAGIC.len() {
                return Ok(None);
            }
            self.bytes.drain(..MAGIC.len());
            self.greeted = true;
        }
        let Some((step, length)) = item::next_message(&self.bytes, HANDSHAKE_BYTES)? else {
            return Ok(None);
        };
        self.bytes.drain(..length);
        unless_refused(step)
    }
}

fn unless_refused(step: Step) -> Result<Option<Step>, Refusal> {
    match step.refusal {
        Some(refusal) => Err(Refusal { reason: refusal.to_string(), ..refusal }),
        None => Ok(Some(step)),
    }
}

/// A connection whose keys are agreed, and whose client is still proving who it is.
struct Keyed {
    link: Established,
    binding: Vec<u8>,
}

impl Keyed {
    fn new(cipher: Cipher, noise: Option<&mut snow::HandshakeState>) -> Self {
        let (mut sending, mut receiving) = (Zeroizing::new([0; 32]), Zeroizing::new([0; 32]));
        let (mut key, mut binding) = (None, Vec::new());
        if let Some(noise) = noise {
            (*sending, *receiving) = noise.dangerously_get_raw_split();
            if !noise.is_initiator() {
                std::mem::swap(&mut sending, &mut receiving);
            }
            key = noise.get_remote_static().and_then(PublicKey::from_bytes);
            binding = noise.get_handshake_hash().to_vec();
        }
        let peer =
            Peer { cipher, key, mechanism: Mechanism::Anonymous, identity: Identity::default() };
        let (sealer, opener) = (Sealer::new(cipher, &sending), Opener::new(cipher, &receiving));
        Self { link: Established { sealer, opener, peer }, binding }
    }

    fn next(&mut self, preamble: &mut Preamble) -> Result<Option<Step>, Refusal> {
        let opener = &mut self.link.opener;
        opener.feed(&std::mem::take(&mut preamble.bytes))?;
        let Some((step, length)) = item::next_message(opener.plaintext(), HANDSHAKE_BYTES)? else {
            return Ok(None);
        };
        opener.consume(length);
        unless_refused(step)
    }

    fn send(&mut self, step: &Step, output: &mut Vec<u8>) {
        let mut plaintext = Zeroizing::new(Vec::new());
        item::put_message(&mut plaintext, step);
        self.link.sealer.seal_onto(&plaintext, output);
    }
}

fn noise<'a>(key: &'a SecretKey, hello: &'a [u8]) -> Result<snow::Builder<'a>, snow::Error> {
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    snow::Builder::with_resolver("Noise_XX_25519_ChaChaPoly_SHA256".parse()?, Box::new(resolver))
        .local_private_key(&*key.secret)?
        .prologue(hello)
}

fn noise_write(noise: &mut snow::HandshakeState, payload: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut message = vec![0; payload.len() + 128];
    let length = noise.write_message(payload, &mut message).map_err(noise_failed)?;
    message.truncate(length);
    Ok(message)
}

fn noise_read(noise: &mut snow::HandshakeState, message: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut payload = vec![0; message.len()];
    let length = noise.read_message(message, &mut payload).map_err(noise_failed)?;
    payload.truncate(length);
    Ok(payload)
}

fn noise_failed(error: snow::Error) -> Refusal {
    Refusal::new(Code::Unauthenticated, format!("the key exchange failed: {error}"))
}

const FINISHED: Malformed = Malformed("the handshake is over");
