//! A client's access token, kept fresh. It is fetched on a thread of its own, so that a slow issuer
//! outlasts the handshake that asked.

use super::exchange::{Exchange, Issued};
use super::{Failure, HANDSHAKE_WAIT};
use crate::settings::OidcClient;
use crate::{SettingsError, files};
use parking_lot::{Condvar, Mutex};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_protocol::handshake::Prover;
use tautline_protocol::message::Refusal;
use tautline_protocol::message::hello::Mechanism;
use zeroize::Zeroizing;

#[derive(Clone)]
pub struct Tokens(Arc<Shared>);

struct Shared {
    source: Mutex<Source>,
    state: Mutex<State>,
    fetched: Condvar,
}

enum Source {
    Issuer(Box<Exchange>),
    /// Something else keeps a fresh token there, as Kubernetes does.
    File(PathBuf),
}

#[derive(Default)]
struct State {
    token: Option<Token>,
    is_fetching: bool,
    /// Why the last fetch failed.
    failure: Option<Failure>,
}

struct Token {
    text: Zeroizing<String>,
    refresh_at: Instant,
    expires: Instant,
}

impl Source {
    fn fetch(&mut self) -> Result<Token, Failure> {
        match self {
            Self::Issuer(exchange) => {
                let Issued { token, life } = exchange.fetch()?;
                let now = Instant::now();
                Ok(Token { text: token, refresh_at: now + life / 3, expires: now + life })
            }
            Self::File(path) => read_token(path),
        }
    }
}

/// The file is read for each use. What it held serves for a moment more, in case it is being replaced.
fn read_token(path: &Path) -> Result<Token, Failure> {
    let text = files::read_token(path)?;
    if text.is_empty() {
        return Err(Failure::Outage(files::in_file(path, "it is empty").0));
    }
    let now = Instant::now();
    Ok(Token { text, refresh_at: now, expires: now + Duration::from_secs(60) })
}

impl Tokens {
    pub fn new(settings: &OidcClient) -> Result<Self, SettingsError> {
        let fetches =
            settings.client_secret_file.is_some() || settings.refresh_token_file.is_some();
        let source = match &settings.token_file {
            Some(_) if fetches => {
                return Err(SettingsError(
                    "[identity.oidc] takes token_file instead of a secret or a refresh token"
                        .into(),
                ));
            }
            Some(path) => Source::File(path.clone()),
            None => Source::Issuer(Box::new(Exchange::new(settings)?)),
        };
        let source = Mutex::new(source);
        Ok(Self(Arc::new(Shared { source, state: Mutex::default(), fetched: Condvar::new() })))
    }

    /// It does not block.
    pub(crate) fn latest(&self) -> Option<String> {
        let mut state = self.0.state.lock();
        let text = state.token.as_ref()?.text.to_string();
        self.fetch_if_due(&mut state);
        Some(text)
    }

    fn fetch_if_due(&self, state: &mut State) {
        let is_fresh = state.token.as_ref().is_some_and(|token| Instant::now() < token.refresh_at);
        if is_fresh || state.is_fetching {
            return;
        }
        let shared = self.0.clone();
        match std::thread::Builder::new().name("taut-token".into()).spawn(move || shared.fetch()) {
            Ok(_) => state.is_fetching = true,
            Err(cause) => {
                state.failure = Some(Failure::Outage(format!("cannot start a thread: {cause}")));
            }
        }
    }
}

impl State {
    fn usable_token(&self) -> Option<&Token> {
        self.token.as_ref().filter(|token| Instant::now() < token.expires)
    }
}

impl Shared {
    fn fetch(&self) {
        let fetched = self.source.lock().fetch();
        let mut state = self.state.lock();
        match fetched {
            Ok(token) => {
                state.token = Some(token);
                state.failure = None;
            }
            Err(failure) => {
                if state.token.is_some() {
                    tracing::warn!("cannot refresh the OIDC token yet: {failure}");
                }
                state.failure = Some(failure);
            }
        }
        state.is_fetching = false;
        self.fetched.notify_all();
    }
}

impl Prover for Tokens {
    fn mechanism(&self) -> Mechanism {
        Mechanism::Token
    }

    fn step(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Refusal> {
        let mut state = self.0.state.lock();
        self.fetch_if_due(&mut state);
        let wait = if state.usable_token().is_some() { HANDSHAKE_WAIT / 4 } else { HANDSHAKE_WAIT };
        self.0.fetched.wait_while_for(&mut state, |state| state.is_fetching, wait);
        if let Some(token) = state.usable_token() {
            return Ok(token.text.as_bytes().into());
        }
        let failure = state.failure.clone().filter(|_| !state.is_fetching);
        let slow = || Failure::Outage("the issuer has not answered yet".into());
        Err(failure.unwrap_or_else(slow).into())
    }
}
