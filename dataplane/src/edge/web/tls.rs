//! The certificate of the web port.

use crate::route::address;
use crate::{Error, ErrorKind, Result};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::net::SocketAddr;
use std::sync::Arc;
use tautline_identity::files;
use tautline_identity::settings::{self, Settings};

/// Without TLS, passwords and values would cross the network in clear.
pub(in crate::edge) fn check_exposure(
    settings: &Settings,
    address: SocketAddr,
) -> Result<SocketAddr> {
    if settings.edge.certificate.is_none()
        && !address.ip().to_canonical().is_loopback()
        && !settings.insecure
    {
        let cause = format!(
            "serving {address} without TLS needs `--insecure`; give it --certificate and --private-key"
        );
        return Err(Error::new(ErrorKind::Config, cause));
    }
    address::check_exposure(settings, address)
}

/// Reads the certificate and its key, if the settings name them.
#[allow(deprecated, reason = "the other provider would add a second cryptography library")]
pub fn load_tls(settings: &settings::Edge) -> Result<Option<Arc<rustls::ServerConfig>>> {
    let (certificate, key) = match (&settings.certificate, &settings.private_key) {
        (None, None) => return Ok(None),
        (Some(certificate), Some(key)) => (certificate, key),
        _ => {
            let cause = "TLS needs both edge.certificate and edge.private_key";
            return Err(Error::new(ErrorKind::Config, cause));
        }
    };
    let text = files::read_text(certificate)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let Some(chain) = chain.ok().filter(|chain| !chain.is_empty()) else {
        return Err(files::in_file(certificate, "it is not a chain of PEM certificates").into());
    };
    let secret = PrivateKeyDer::from_pem_slice(files::read_secret(key)?.as_bytes())
        .map_err(|_| files::in_file(key, "it is not a PEM private key"))?;
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret));
    match config {
        Ok(config) => Ok(Some(Arc::new(config))),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(files::in_file(key, "it is not the key of the certificate").into())
        }
        Err(cause) => Err(files::in_file(certificate, cause).into()),
    }
}
