//! The dialling side of the handshake.

use super::*;
use crate::message::hello::{Choice, Hello, Purpose};
use prost::Message;

/// What a client asks of a connection.
pub struct Dial {
    pub purpose: Purpose,
    /// Best first. Either [`Cipher::Clear`] alone or only sealing ciphers, so nothing can downgrade.
    pub ciphers: &'static [Cipher],
    pub key: SecretKey,
    /// The key that the server must prove, if it is known.
    pub server_key: Option<PublicKey>,
    pub prover: Box<dyn Prover>,
}

pub struct Client {
    dial: Dial,
    place: Vec<u8>,
    preamble: Preamble,
    state: State,
}

enum State {
    New,
    Offered(Option<Box<snow::HandshakeState>>),
    Proving(Keyed),
    Finished,
}

impl Client {
    pub fn new(dial: Dial) -> Self {
        Self { dial, place: Vec::new(), preamble: Preamble::default(), state: State::New }
    }

    /// Binds the handshake to where the server listens. Both ends must name the same place.
    pub fn at(self, place: &str) -> Self {
        Self { place: place.into(), ..self }
    }

    fn offer(&self, output: &mut Vec<u8>) -> Result<State, Refusal> {
        let hello = Hello {
            oldest_version: VERSION,
            newest_version: VERSION,
            purpose: self.dial.purpose.into(),
            ciphers: self.dial.ciphers.iter().map(|&cipher| cipher as u32).collect(),
        };
        let mut step = Step { terms: hello.encode_to_vec(), ..Step::default() };
        let mut state: Option<Box<_>> = None;
        if self.dial.ciphers != [Cipher::Clear] {
            let prologue = [&self.place[..], &step.terms].concat();
            let started = noise(&self.dial.key, &prologue).and_then(snow::Builder::build_initiator);
            let noise = state.insert(Box::new(started.map_err(noise_failed)?));
            step.noise = noise_write(noise, &[])?;
        }
        output.extend(MAGIC);
        item::put_message(output, &step);
        Ok(State::Offered(state))
    }

    fn agree(
        &self,
        mut noise: Option<&mut snow::HandshakeState>,
        step: &Step,
        output: &mut Vec<u8>,
    ) -> Result<Keyed, Refusal> {
        // On a sealed connection the choice travels inside Noise, where nobody can change it.
        let choice: Choice = match &mut noise {
            Some(noise) => item::parse(&noise_read(noise, &step.noise)?)?,
            None => item::parse(&step.terms)?,
        };
        let cipher = self.dial.ciphers.iter().find(|&&cipher| cipher as u32 == choice.cipher);
        let (Some(&cipher), VERSION) = (cipher, choice.version) else {
            return Err(
                Malformed("the server chose a version or cipher that was not offered").into()
            );
        };
        let proved =
            noise.as_ref().and_then(|n| n.get_remote_static()).and_then(PublicKey::from_bytes);
        if let Some(expected) = self.dial.server_key.filter(|&expected| Some(expected) != proved) {
            let proved = proved.map_or("none".into(), |key| key.to_string());
            let reason = format!("the server's key is {proved}, not the expected {expected}");
            return Err(Refusal::new(Code::Unauthenticated, reason));
        }
        if let Some(noise) = &mut noise {
            item::put_message(output, &Step { noise: noise_write(noise, &[])?, ..Step::default() });
        }
        Ok(Keyed::new(cipher, noise))
    }

    fn prove(
        &mut self,
        keyed: &mut Keyed,
        token: &[u8],
        output: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let mechanism = self.dial.prover.mechanism();
        let token = self.dial.prover.step(&keyed.binding, token)?;
        keyed.link.peer.mechanism = mechanism;
        keyed.send(&Step { mechanism: mechanism.into(), token, ..Step::default() }, output);
        Ok(())
    }
}

impl Handshake for Client {
    fn advance(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
    ) -> Result<Option<Established>, Refusal> {
        self.preamble.bytes.extend_from_slice(input);
        loop {
            let step = match &mut self.state {
                State::New => Some(Step::default()),
                State::Offered(_) => self.preamble.next()?,
                State::Proving(keyed) => keyed.next(&mut self.preamble)?,
                State::Finished => return Err(FINISHED.into()),
            };
            let Some(step) = step else { return Ok(None) };
            let mut keyed = match std::mem::replace(&mut self.state, State::Finished) {
                State::Offered(mut noise) => self.agree(noise.as_deref_mut(), &step, output)?,
                State::Proving(keyed) if !step.accepted => keyed,
                State::Proving(keyed) if self.dial.prover.is_satisfied() => {
                    return Ok(Some(keyed.link));
                }
                State::Proving(_) => {
                    return Err(Refusal::new(
                        Code::Unauthenticated,
                        "the server did not prove who it is",
                    ));
                }
                State::New | State::Finished => {
                    self.state = self.offer(output)?;
                    continue;
                }
            };
            self.prove(&mut keyed, &step.token, output)?;
            self.state = State::Proving(keyed);
        }
    }
}
