//! Requests to the issuer.

use super::{Failure, proxy};
use crate::{SettingsError, files};
use serde_json::Value;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tautline_protocol::printable::Printable;
use ureq::RequestBuilder;
use ureq::http::{Response, StatusCode, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig};
use zeroize::Zeroizing;

const ANSWER_BYTES: u64 = 1 << 20;
/// It is shared among a name's addresses, so one that swallows packets costs at most 2 s.
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// For a request that can be made again at no cost.
pub(super) const REQUEST_TIME: Duration = Duration::from_secs(15);

/// It is made anew for each attempt, so names are looked up and certificates are read again.
pub(super) struct Issuer<'a> {
    url: &'a str,
    agent: ureq::Agent,
    bearer: Option<Zeroizing<String>>,
}

/// Secrets and signing keys travel over TLS, or do not leave the host.
pub(super) fn require_private(url: &str) -> Result<Uri, String> {
    let uri: Uri = url.parse().map_err(|_| format!("`{}` is not a URL", Printable(url)))?;
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    match uri.scheme_str() {
        Some("https") => Ok(uri),
        Some("http") if local => Ok(uri),
        _ => Err(format!("`{}` must use https, unless it is on loopback", Printable(url))),
    }
}

fn read_authorities(file: &Path) -> Result<RootCerts, SettingsError> {
    let mut certificates = Vec::new();
    for item in ureq::tls::parse_pem(files::read_text(file)?.as_bytes()) {
        if let PemItem::Certificate(found) = item.map_err(|cause| files::in_file(file, cause))? {
            certificates.push(found);
        }
    }
    if certificates.is_empty() {
        return Err(files::in_file(file, "it holds no certificate in PEM form"));
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

impl<'a> Issuer<'a> {
    pub fn new(url: &'a str, ca_file: Option<&Path>) -> Result<Self, SettingsError> {
        require_private(url).map_err(|cause| SettingsError(format!("the OIDC issuer {cause}")))?;
        let authorities = ca_file.map_or(Ok(RootCerts::PlatformVerifier), read_authorities)?;
        #[allow(deprecated, reason = "the other provider would add a second cryptography library")]
        let tls = TlsConfig::builder()
            .root_certs(authorities)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .timeout_resolve(Some(REQUEST_TIME))
            .timeout_connect(Some(CONNECT_TIME))
            .max_redirects(0)
            .http_status_as_error(false);
        Ok(Self { url, agent: config.build().into(), bearer: None })
    }

    /// For an issuer that shows its keys only to those whom it knows.
    #[cfg(feature = "oidc-server")]
    pub fn with_bearer(self, bearer: Option<Zeroizing<String>>) -> Self {
        Self { bearer, ..self }
    }

    /// The issuer's description of itself.
    pub fn discover(&self) -> Result<Value, Failure> {
        let own = self.url.trim_end_matches('/');
        let found = self.get(&format!("{own}/.well-known/openid-configuration"))?;
        let name = found["issuer"].as_str().unwrap_or_default();
        if name.trim_end_matches('/') != own {
            let cause = format!("the issuer {} calls itself `{}`", self.url, Printable(name));
            return Err(Failure::Refused(cause));
        }
        Ok(found)
    }

    pub fn get(&self, url: &str) -> Result<Value, Failure> {
        let (mut request, place) = prepare(url, self.agent.get(url), REQUEST_TIME)?;
        if let Some(bearer) = &self.bearer {
            request = request.header("authorization", format!("Bearer {}", **bearer));
        }
        read_json(&place, request.call())
    }

    pub fn post(
        &self,
        url: &str,
        authorization: Option<&str>,
        form: Vec<(&str, &str)>,
        allowed: Duration,
    ) -> Result<Value, Failure> {
        let (mut request, place) = prepare(url, self.agent.post(url), allowed)?;
        if let Some(authorization) = authorization {
            request = request.header("authorization", authorization);
        }
        read_json(&place, request.send_form(form))
    }
}

/// One of the addresses in what [`Issuer::discover`] gave.
pub(super) fn endpoint<'a>(discovery: &'a Value, name: &str) -> Result<&'a str, Failure> {
    discovery[name].as_str().ok_or_else(|| Failure::Refused(format!("the issuer has no `{name}`")))
}

/// Gives the request its proxy and its time, and says where it goes.
fn prepare<B>(
    url: &str,
    request: RequestBuilder<B>,
    allowed: Duration,
) -> Result<(RequestBuilder<B>, String), Failure> {
    let uri = require_private(url).map_err(Failure::Refused)?;
    let proxy = proxy::for_uri(&uri).map_err(Failure::Refused)?;
    let place = match &proxy {
        Some(proxy) => format!("{url} (through the proxy {}:{})", proxy.host(), proxy.port()),
        None => url.into(),
    };
    let request = request.config().proxy(proxy).timeout_global(Some(allowed)).build();
    Ok((request, Printable(&place).to_string()))
}

fn unreachable(place: &str, cause: &ureq::Error) -> Failure {
    let tls = match cause {
        ureq::Error::Rustls(tls) => Some(tls),
        ureq::Error::Io(cause) => cause.get_ref().and_then(|inner| inner.downcast_ref()),
        _ => None,
    };
    match tls {
        Some(rustls::Error::InvalidCertificate(_) | rustls::Error::General(_)) => {
            Failure::Refused(format!(
                "cannot trust {place}: {cause}; name a private CA with `ca_file` or SSL_CERT_FILE"
            ))
        }
        _ => Failure::Outage(format!("cannot reach {place}: {}", Printable(&cause.to_string()))),
    }
}

fn read_json(
    place: &str,
    response: Result<Response<ureq::Body>, ureq::Error>,
) -> Result<Value, Failure> {
    let mut response = response.map_err(|cause| unreachable(place, &cause))?;
    let body = response.body_mut().with_config().limit(ANSWER_BYTES).read_to_vec();
    let body = body.map_err(|cause| Failure::Outage(format!("cannot read {place}: {cause}")))?;
    // The parser's own message could quote a token.
    let answer: Value = serde_json::from_slice(&Zeroizing::new(body)).unwrap_or_default();
    let status = response.status();
    // Some issuers report an error with status 200, and some send an empty one with a token.
    let has_error = answer["error"].as_str().is_some_and(|error| !error.is_empty());
    if status.is_success() && (!has_error || answer["access_token"].is_string()) {
        if !answer.is_object() {
            return Err(Failure::Refused(format!("{place} did not answer with the expected JSON")));
        }
        return Ok(answer);
    }
    let text = |name: &str| Printable(answer[name].as_str().unwrap_or_default());
    let cause =
        format!("{place} answered {status}: {} {}", text("error"), text("error_description"));
    let is_busy = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status);
    if status.is_server_error() || is_busy {
        Err(Failure::Outage(cause))
    } else {
        Err(Failure::Refused(cause))
    }
}
