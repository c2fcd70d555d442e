//! OAuth 2 and OpenID Connect: talking to the issuer.

mod tokens;
#[cfg(feature = "oidc-server")]
mod verify;

pub use tokens::Tokens;
#[cfg(feature = "oidc-server")]
pub use verify::TokenChecker;

use crate::SettingsError;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use tautline_protocol::printable::Printable;
use ureq::http::{Response, Uri};
use ureq::tls::{RootCerts, TlsConfig};

const ANSWER_BYTES: u64 = 1 << 20;

struct Issuer {
    url: String,
    agent: ureq::Agent,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    #[serde(default)]
    token_endpoint: String,
    #[cfg(feature = "oidc-server")]
    jwks_uri: String,
}

/// Secrets and signing keys travel over TLS, or do not leave the host.
fn require_private(url: &str) -> Result<(), String> {
    let uri: Uri = url.parse().map_err(|_| format!("`{}` is not a URL", Printable(url)))?;
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    match uri.scheme_str() {
        Some("https") => Ok(()),
        Some("http") if local => Ok(()),
        _ => Err(format!("`{}` must use https, unless it is on loopback", Printable(url))),
    }
}

impl Issuer {
    fn new(url: &str) -> Result<Self, SettingsError> {
        require_private(url).map_err(|cause| SettingsError(format!("the OIDC issuer {cause}")))?;
        #[allow(deprecated, reason = "the other provider would add a second cryptography library")]
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let mut config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .timeout_global(Some(Duration::from_secs(4)))
            .max_redirects(0)
            .http_status_as_error(false);
        if url.starts_with("http:") {
            config = config.proxy(None);
        }
        Ok(Self { url: url.into(), agent: config.build().into() })
    }

    fn discover(&self) -> Result<Discovery, String> {
        let url = format!("{}/.well-known/openid-configuration", self.url.trim_end_matches('/'));
        let found: Discovery = self.get(&url)?;
        if found.issuer != self.url {
            return Err(format!(
                "the issuer {} calls itself {}",
                self.url,
                Printable(&found.issuer)
            ));
        }
        Ok(found)
    }

    fn get<T: DeserializeOwned>(&self, url: &str) -> Result<T, String> {
        require_private(url)?;
        read_json(url, self.agent.get(url).call())
    }
}

fn read_json<T: DeserializeOwned>(
    url: &str,
    response: Result<Response<ureq::Body>, ureq::Error>,
) -> Result<T, String> {
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Failure {
        error: String,
        error_description: String,
    }
    let url = Printable(url);
    let mut response = response.map_err(|cause| format!("cannot reach {url}: {cause}"))?;
    let body = response.body_mut().with_config().limit(ANSWER_BYTES).read_to_vec();
    let body =
        zeroize::Zeroizing::new(body.map_err(|cause| format!("cannot read {url}: {cause}"))?);
    if !response.status().is_success() {
        let Failure { error, error_description } =
            serde_json::from_slice(&body).unwrap_or_default();
        let (error, description) = (Printable(&error), Printable(&error_description));
        return Err(format!("{url} answered {}: {error} {description}", response.status()));
    }
    // The parser's own message could quote a token.
    serde_json::from_slice(&body)
        .map_err(|_| format!("{url} did not answer with the expected JSON"))
}
