//! The TLS that QUIC cannot do without. It protects QUIC's own frames and authenticates nobody:
//! the session inside has its own handshake, as on every route.

use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn_proto::{
    AckFrequencyConfig, ClientConfig, EndpointConfig, ServerConfig, TransportConfig,
};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{DigitallySignedStruct, Error, SignatureScheme};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Bytes on their way in each direction. Beyond them the session's own backlog applies.
const WINDOW_BYTES: u32 = 2 << 20;

pub(super) struct Configs {
    pub endpoint: Arc<EndpointConfig>,
    pub client: ClientConfig,
    pub server: Arc<ServerConfig>,
}

pub(super) static CONFIGS: LazyLock<Configs> =
    LazyLock::new(|| configs().expect("ring has all that TLS 1.3 needs"));

#[allow(deprecated, reason = "the other provider would add a second cryptography library")]
fn configs() -> Option<Configs> {
    let (provider, versions) =
        (Arc::new(rustls::crypto::ring::default_provider()), [&rustls::version::TLS13]);
    let pair =
        ring::signature::Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new()).ok()?;
    let key = rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(pair.as_ref()))
        .ok()?;
    let certificate =
        SingleCertAndKey::from(CertifiedKey::new(vec![b"unused".to_vec().into()], key));
    let server = rustls::ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)
        .ok()?;
    let mut server = server.with_no_client_auth().with_cert_resolver(Arc::new(certificate));
    server.send_tls13_tickets = 0;
    let client = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .ok()?;
    let client =
        client.dangerous().with_custom_certificate_verifier(Arc::new(Anyone)).with_no_client_auth();

    let (mut transport, mut acks) = (TransportConfig::default(), AckFrequencyConfig::default());
    acks.max_ack_delay(Some(Duration::from_millis(2)));
    // Packets stay at QUIC's minimum size, which every path carries. Probes decide when a peer is dead.
    transport
        .mtu_discovery_config(None)
        .max_idle_timeout(None)
        .ack_frequency_config(Some(acks))
        .initial_rtt(Duration::from_millis(50));
    transport
        .max_concurrent_bidi_streams(1u8.into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None);
    transport.stream_receive_window(WINDOW_BYTES.into()).send_window(WINDOW_BYTES.into());
    let transport = Arc::new(transport);
    let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(client).ok()?));
    let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server).ok()?));
    client.transport_config(transport.clone());
    server.transport_config(transport);
    Some(Configs { endpoint: Arc::default(), client, server: Arc::new(server) })
}

#[derive(Debug)]
struct Anyone;

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(Error::General("QUIC has no TLS 1.2".into()))
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
