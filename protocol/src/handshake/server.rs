//! The accepting side of the handshake.

use super::*;
use crate::message::hello::{Choice, Hello, Purpose};
use prost::Message;

/// What a server accepts.
pub struct Listen {
    pub purpose: Purpose,
    pub allow_clear: bool,
    pub key: SecretKey,
    pub verifier: Box<dyn Verifier>,
}

pub struct Server {
    listen: Listen,
    place: Vec<u8>,
    preamble: Preamble,
    state: State,
}

enum State {
    New,
    Chosen(Cipher, Box<snow::HandshakeState>),
    Verifying(Box<Keyed>),
    Finished,
}

fn describe(purpose: i32) -> &'static str {
    match Purpose::try_from(purpose) {
        Ok(Purpose::Session) => "a publisher",
        Ok(Purpose::Control) => "a control plane",
        Ok(Purpose::Tunnel) => "an exposed service",
        Ok(Purpose::Mirror | Purpose::Peer | Purpose::Feed) => "an edge",
        Err(_) => "some other server",
    }
}

/// What a connection that starts with these bytes is for, or `None` if more must arrive.
pub fn purpose_of(start: &[u8]) -> Result<Option<Purpose>, Refusal> {
    let Some(step) = (Preamble { bytes: start.into(), greeted: false }).next()? else {
        return Ok(None);
    };
    Ok(Some(item::parse::<Hello>(&step.terms)?.purpose()))
}

impl Server {
    pub fn new(listen: Listen) -> Self {
        Self { listen, place: Vec::new(), preamble: Preamble::default(), state: State::New }
    }

    /// Binds the handshake to where the server listens. Both ends must name the same place.
    pub fn at(self, place: &str) -> Self {
        Self { place: place.into(), ..self }
    }

    fn choose(&self, hello: &Hello) -> Result<Cipher, Refusal> {
        let unsupported = |reason: String| Err(Refusal::new(Code::Unsupported, reason));
        let (oldest, newest) = (hello.oldest_version, hello.newest_version);
        if !(oldest..=newest).contains(&VERSION) {
            return unsupported(format!(
                "the server speaks protocol version {VERSION}, the client {oldest} to {newest}"
            ));
        }
        if hello.purpose != self.listen.purpose as i32 {
            let (is, wanted) = (describe(self.listen.purpose.into()), describe(hello.purpose));
            return unsupported(format!("this address is {is}, not {wanted}"));
        }
        match Cipher::sealed().iter().find(|&&cipher| hello.ciphers.contains(&(cipher as u32))) {
            Some(&cipher) => Ok(cipher),
            None if hello.ciphers != [Cipher::Clear as u32] => {
                unsupported("no cipher in common".into())
            }
            None if self.listen.allow_clear => Ok(Cipher::Clear),
            None => {
                Err(Refusal::new(Code::Unauthenticated, "the server refuses clear connections"))
            }
        }
    }

    fn answer_hello(&self, step: &Step, output: &mut Vec<u8>) -> Result<State, Refusal> {
        let cipher = self.choose(&item::parse(&step.terms)?)?;
        let choice = Choice { version: VERSION, cipher: cipher as u32 }.encode_to_vec();
        if cipher == Cipher::Clear {
            item::put_message(output, &Step { terms: choice, ..Step::default() });
            return Ok(State::Verifying(Box::new(Keyed::new(cipher, None))));
        }
        let prologue = [&self.place[..], &step.terms].concat();
        let started = noise(&self.listen.key, &prologue).and_then(snow::Builder::build_responder);
        let mut noise = Box::new(started.map_err(noise_failed)?);
        noise_read(&mut noise, &step.noise)?;
        item::put_message(
            output,
            &Step { noise: noise_write(&mut noise, &choice)?, ..Step::default() },
        );
        Ok(State::Chosen(cipher, noise))
    }

    /// Whether the client is accepted.
    fn verify(
        &mut self,
        keyed: &mut Keyed,
        step: &Step,
        output: &mut Vec<u8>,
    ) -> Result<bool, Refusal> {
        let mechanism = Mechanism::try_from(step.mechanism)
            .map_err(|_| Refusal::new(Code::Unsupported, "unknown authentication mechanism"));
        let (key, binding) = (keyed.link.peer.key, &keyed.binding);
        let verdict = mechanism.and_then(|mechanism| {
            keyed.link.peer.mechanism = mechanism;
            self.listen.verifier.step(Proof { mechanism, token: &step.token, key, binding })
        });
        let mut reply = Step::default();
        match verdict {
            Ok(Verdict::Challenge(token)) => reply.token = token,
            Ok(Verdict::Accept(identity)) => {
                (keyed.link.peer.identity, reply.accepted) = (identity, true)
            }
            Err(refusal) => reply.refusal = Some(refusal),
        }
        keyed.send(&reply, output);
        reply.refusal.map_or(Ok(reply.accepted), Err)
    }
}

impl Handshake for Server {
    fn advance(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
    ) -> Result<Option<Established>, Refusal> {
        self.preamble.bytes.extend_from_slice(input);
        loop {
            let step = match &mut self.state {
                State::New | State::Chosen(..) => self.preamble.next()?,
                State::Verifying(keyed) => keyed.next(&mut self.preamble)?,
                State::Finished => return Err(FINISHED.into()),
            };
            let Some(step) = step else { return Ok(None) };
            self.state = match std::mem::replace(&mut self.state, State::Finished) {
                State::Chosen(cipher, mut noise) => {
                    noise_read(&mut noise, &step.noise)?;
                    State::Verifying(Box::new(Keyed::new(cipher, Some(&mut noise))))
                }
                State::Verifying(mut keyed) => match self.verify(&mut keyed, &step, output)? {
                    true => return Ok(Some(keyed.link)),
                    false => State::Verifying(keyed),
                },
                State::New | State::Finished => {
                    output.extend(MAGIC);
                    self.answer_hello(&step, output).inspect_err(|refusal| {
                        let refusal = Some(refusal.clone());
                        item::put_message(output, &Step { refusal, ..Step::default() });
                    })?
                }
            };
        }
    }
}
