//! A client's access tokens: fetched with client credentials or a refresh token, and kept fresh.

use super::{Issuer, read_json, require_private};
use crate::settings::{LONGEST, OidcClient};
use crate::{SettingsError, files};
use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde::Deserialize;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_protocol::handshake::Prover;
use tautline_protocol::message::hello::Mechanism;
use tautline_protocol::message::{Code, Refusal};
use zeroize::Zeroizing;

#[derive(Clone)]
pub struct Tokens(Arc<Source>);

struct Source {
    settings: OidcClient,
    issuer: Issuer,
    current: Mutex<Option<Token>>,
    /// Held while talking to the issuer.
    fetching: Mutex<()>,
}

#[derive(Clone)]
struct Token {
    text: Zeroizing<String>,
    refresh_at: Instant,
    expires: Instant,
}

#[derive(Deserialize)]
struct Issued {
    access_token: String,
    expires_in: Option<u64>,
    refresh_token: Option<String>,
}

impl Tokens {
    pub fn new(settings: &OidcClient) -> Result<Self, SettingsError> {
        if settings.client_secret_file.is_none() && settings.refresh_token_file.is_none() {
            return Err(SettingsError(
                "[identity.oidc] needs client_secret_file or refresh_token_file".into(),
            ));
        }
        let issuer = Issuer::new(&settings.issuer)?;
        let (current, fetching) = Default::default();
        Ok(Self(Arc::new(Source { settings: settings.clone(), issuer, current, fetching })))
    }

    pub(crate) fn latest(&self) -> Option<String> {
        let token = self.0.current.lock().clone()?;
        if Instant::now() >= token.refresh_at && !self.0.fetching.is_locked() {
            let source = self.0.clone();
            // If no thread can be had, the next renewal tries again.
            let _ =
                std::thread::Builder::new().name("taut-token".into()).spawn(move || source.fresh());
        }
        Some(token.text.to_string())
    }
}

impl Source {
    fn fresh(&self) -> Result<Token, String> {
        let _alone = self.fetching.lock();
        let held = self.current.lock().clone().filter(|token| Instant::now() < token.expires);
        match held {
            Some(token) if Instant::now() < token.refresh_at => Ok(token),
            _ => match self.fetch() {
                Ok(token) => Ok(self.current.lock().insert(token).clone()),
                Err(cause) => held
                    .inspect(|_| tracing::warn!("cannot refresh the OIDC token yet: {cause}"))
                    .ok_or(cause),
            },
        }
    }

    fn fetch(&self) -> Result<Token, String> {
        let settings = &self.settings;
        let read =
            |file: &Option<_>| file.as_deref().map(files::read_secret).transpose().map_err(|e| e.0);
        let endpoint = self.issuer.discover()?.token_endpoint;
        require_private(&endpoint)?;
        let _alone = settings.refresh_token_file.as_deref().map(lock_beside);
        let (secret, refresh) =
            (read(&settings.client_secret_file)?, read(&settings.refresh_token_file)?);

        let grant = if refresh.is_some() { "refresh_token" } else { "client_credentials" };
        let form = [
            ("grant_type", Some(grant)),
            ("refresh_token", refresh.as_ref().map(|token| token.as_str())),
            ("client_id", secret.is_none().then_some(&settings.client_id)),
            ("scope", settings.scope.as_deref()),
            ("resource", settings.resource.as_deref()),
            ("audience", settings.audience.as_deref()),
        ];
        let mut request = self.issuer.agent.post(&endpoint);
        if let Some(secret) = &secret {
            let pair = format!("{}:{}", form_encode(&settings.client_id), form_encode(secret));
            request =
                request.header("authorization", format!("Basic {}", BASE64_STANDARD.encode(pair)));
        }
        let asked = Instant::now();
        let form = form.into_iter().filter_map(|(key, value)| Some((key, value?)));
        let issued: Issued = read_json(&endpoint, request.send_form(form))?;

        if let (Some(file), Some(old), Some(new)) =
            (&settings.refresh_token_file, refresh, &issued.refresh_token)
            && *old != *new
            && let Err(cause) = replace_secret(file, new)
        {
            tracing::error!(
                "the issuer rotated the refresh token, and the new one cannot be saved: {cause}"
            );
        }
        let life = Duration::from_secs(issued.expires_in.unwrap_or(60)).min(LONGEST);
        Ok(Token {
            text: issued.access_token.into(),
            refresh_at: asked + life / 3,
            expires: asked + life,
        })
    }
}

/// A rotated refresh token works once, so the processes that share its file take turns.
/// The folder is locked because the file itself is replaced.
fn lock_beside(file: &Path) -> std::io::Result<std::fs::File> {
    let folder = std::fs::File::open(file.with_file_name("."))?;
    folder.lock().map(|()| folder)
}

fn replace_secret(file: &Path, secret: &str) -> Result<(), SettingsError> {
    let draft = file.with_added_extension("new");
    let _ = std::fs::remove_file(&draft);
    files::create(&draft, secret, true)?;
    std::fs::rename(&draft, file).map_err(|cause| files::in_file(file, cause))
}

/// RFC 6749 has both halves of the Basic credentials form-encoded first.
fn form_encode(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.bytes()
        .map(|b| if plain(b) { char::from(b).to_string() } else { format!("%{b:02X}") })
        .collect()
}

impl Prover for Tokens {
    fn mechanism(&self) -> Mechanism {
        Mechanism::Token
    }

    fn step(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Refusal> {
        let token = self
            .0
            .fresh()
            .map_err(|cause| Refusal::new(Code::Unauthenticated, format!("OIDC: {cause}")));
        Ok(token?.text.as_bytes().into())
    }
}
