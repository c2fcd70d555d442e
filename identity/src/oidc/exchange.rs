//! Getting one access token from the issuer, with client credentials or a refresh token.

use super::issuer::{self, Issuer, REQUEST_TIME};
use super::refresh_file::RefreshFile;
use super::{Failure, claims};
use crate::settings::{LONGEST, OidcClient};
use crate::{SettingsError, files};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use std::time::{Duration, UNIX_EPOCH};
use zeroize::Zeroizing;

/// A refresh token may be spent once the request is sent, so its reply is waited for this long.
const REFRESH_TIME: Duration = Duration::from_secs(120);
/// For a token that does not say how long it lasts.
const ASSUMED_LIFE_SECONDS: f64 = 60.0;

pub(super) struct Exchange {
    settings: OidcClient,
    refresh_file: Option<RefreshFile>,
}

pub(super) struct Issued {
    pub token: Zeroizing<String>,
    pub life: Duration,
}

impl Exchange {
    pub fn new(settings: &OidcClient) -> Result<Self, SettingsError> {
        if settings.client_secret_file.is_none() && settings.refresh_token_file.is_none() {
            return Err(SettingsError(
                "[identity.oidc] needs client_secret_file or refresh_token_file, or token_file"
                    .into(),
            ));
        }
        if settings.issuer.is_empty() || settings.client_id.is_empty() {
            return Err(SettingsError("[identity.oidc] needs issuer and client_id".into()));
        }
        Issuer::new(&settings.issuer, settings.ca_file.as_deref())?;
        let refresh_file = settings.refresh_token_file.clone().map(RefreshFile::new);
        Ok(Self { settings: settings.clone(), refresh_file })
    }

    pub fn fetch(&mut self) -> Result<Issued, Failure> {
        let settings = &self.settings;
        let secret = settings.client_secret_file.as_deref().map(files::read_secret).transpose()?;
        let issuer = Issuer::new(&settings.issuer, settings.ca_file.as_deref())?;
        let discovery = issuer.discover()?;
        let endpoint = issuer::endpoint(&discovery, "token_endpoint")?;

        let secret = secret.as_ref().map(|secret| secret.as_str());
        let basic = secret
            .filter(|_| takes_basic(&discovery))
            .map(|secret| basic_credentials(&settings.client_id, secret));
        let ask = |grant: &str, refresh_token: Option<&str>, allowed| {
            let fields = [
                ("grant_type", Some(grant)),
                ("refresh_token", refresh_token),
                ("client_id", basic.is_none().then_some(&settings.client_id)),
                ("client_secret", secret.filter(|_| basic.is_none())),
                ("scope", settings.scope.as_deref()),
                ("resource", settings.resource.as_deref()),
                ("audience", settings.audience.as_deref()),
            ];
            let form = fields.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
            issuer.post(endpoint, basic.as_deref(), form, allowed)
        };
        let Some(file) = &mut self.refresh_file else {
            return read_reply(&ask("client_credentials", None, REQUEST_TIME)?);
        };
        // The successor is saved first, whatever is wrong with the rest of the reply.
        let reply = file.spend(|token| {
            let reply = ask("refresh_token", Some(token), REFRESH_TIME);
            let successor = reply.as_ref().ok().and_then(|reply| text(reply, "refresh_token"));
            (reply, successor)
        })?;
        read_reply(&reply?)
    }
}

fn text(reply: &Value, name: &str) -> Option<Zeroizing<String>> {
    reply[name].as_str().filter(|text| !text.is_empty()).map(|text| Zeroizing::new(text.into()))
}

fn read_reply(reply: &Value) -> Result<Issued, Failure> {
    // Google's access tokens mean something only to Google, but its ID tokens can be checked.
    let token = ["access_token", "id_token"]
        .into_iter()
        .filter_map(|name| text(reply, name))
        .min_by_key(|token| claims::unverified(token).is_none())
        .ok_or_else(|| Failure::Refused("the issuer's reply has no `access_token`".into()))?;
    let own = claims::unverified(&token).unwrap_or_default();
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let stated = claims::seconds(&reply["expires_in"]);
    let left = claims::seconds(&own["exp"]).map(|expiry| expiry - now);
    let seconds = stated.into_iter().chain(left).filter(|&time| time > 0.0).reduce(f64::min);
    let seconds = seconds.unwrap_or(ASSUMED_LIFE_SECONDS).clamp(1.0, LONGEST.as_secs_f64());
    Ok(Issued { token, life: Duration::from_secs_f64(seconds) })
}

/// It is the standard's default. Some issuers take the secret only in the form.
fn takes_basic(discovery: &Value) -> bool {
    let methods = discovery["token_endpoint_auth_methods_supported"].as_array();
    let lists = |name: &str| methods.into_iter().flatten().any(|method| method == name);
    lists("client_secret_basic") || !lists("client_secret_post")
}

/// RFC 6749 has both halves form-encoded first.
fn basic_credentials(client_id: &str, secret: &str) -> String {
    let pair = format!("{}:{}", form_encode(client_id), form_encode(secret));
    format!("Basic {}", BASE64_STANDARD.encode(pair))
}

fn form_encode(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.bytes()
        .map(|b| if plain(b) { char::from(b).to_string() } else { format!("%{b:02X}") })
        .collect()
}
