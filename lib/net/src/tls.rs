//! TLS 1.3 with raw Ed25519 public keys (RFC 7250) on both sides. Any key that the peer can prove
//! is accepted: a node is its key, and there are no names to check.

use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rota_core::{PublicKey, SecretKey};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use crate::greeting::Protocol;

/// The DER that precedes an Ed25519 key's 32 bytes (RFC 8410).
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_KEY_PREFIX: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The TLS configurations for accepting and for dialling as `key`.
pub fn configs(key: &SecretKey) -> Result<(QuicServerConfig, QuicClientConfig), Error> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let secret = PrivatePkcs8KeyDer::from([SECRET_KEY_PREFIX, key.seed()].concat());
    let public = CertificateDer::from([PUBLIC_KEY_PREFIX, &key.public().0].concat());
    let signer = provider.key_provider.load_private_key(secret.into())?;
    let identity = Arc::new(CertifiedKey::new(vec![public], signer));
    let verifier = Arc::new(AnyKey(provider.signature_verification_algorithms));

    let mut server = rustls::ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier.clone())
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity.clone())));
    server.alpn_protocols = Protocol::OFFERED.map(|protocol| protocol.alpn().to_vec()).into();
    // Every connection proves its keys afresh.
    server.send_tls13_tickets = 0;

    let mut client = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity)));
    client.alpn_protocols = server.alpn_protocols.clone();
    client.resumption = rustls::client::Resumption::disabled();

    let unusable = |_| Error::General("no cipher suite suits QUIC".into());
    Ok((server.try_into().map_err(unusable)?, client.try_into().map_err(unusable)?))
}

/// The key that the other end has proved.
pub fn peer_key(connection: &quinn::Connection) -> Option<PublicKey> {
    let identity = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    parse(identity.first()?).ok()
}

fn parse(der: &CertificateDer) -> Result<PublicKey, Error> {
    let key = der.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey).ok_or(CertificateError::BadEncoding.into())
}

/// A verifier that accepts any Ed25519 key whose holder has signed the handshake. The dialler
/// compares the key with the one that it expects afterwards.
#[derive(Debug)]
struct AnyKey(WebPkiSupportedAlgorithms);

/// rustls's two verifier traits ask the same of a raw key.
macro_rules! prove_possession {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyKey {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse(key).map(|_| ServerCertVerified::assertion())
    }

    prove_possession!();
}

impl ClientCertVerifier for AnyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse(key).map(|_| ClientCertVerified::assertion())
    }

    prove_possession!();
}
