//! TLS with X.509 certificates, which is what the gateway's callers have. Nodes use raw public
//! keys.

use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, SliceReader, Tag, Tagged};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

const NOT_V3: &str =
    "is malformed or not X.509 version 3; issue it again with an extension, such as subjectAltName";

/// The gateway's certificate and key, and the authorities of its callers. A running gateway can
/// replace them.
pub struct Tls(RwLock<Arc<Loaded>>);

struct Loaded {
    config: ServerConfig,
    checks_clients: bool,
    validity: Option<Range<Duration>>,
}

/// What is wrong with a PEM file, worded to follow the file's name. It quotes nothing from the
/// file, which may hold a private key.
#[derive(Debug, thiserror::Error)]
pub enum BadTls {
    #[error("does not hold a certificate in PEM, which begins with -----BEGIN CERTIFICATE-----")]
    Chain,
    #[error("holds a certificate that {NOT_V3}")]
    Unusable,
    #[error("does not hold an unencrypted RSA, ECDSA or Ed25519 private key in PEM")]
    Key,
    #[error("is not the key of the certificate")]
    OtherKey,
    #[error("does not hold an authority's certificate in PEM")]
    ClientCa,
}

impl Tls {
    /// Takes the texts of PEM files. With `client_ca`, every caller needs a certificate from one of
    /// the authorities in that file.
    pub fn new(chain: &str, key: &str, client_ca: Option<&str>) -> Result<Self, BadTls> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let verifier = match client_ca {
            Some(pem) => {
                let roots = roots(pem).ok_or(BadTls::ClientCa)?;
                let builder = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
                builder.build().map_err(|_| BadTls::ClientCa)?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let chain = certificates(chain).ok_or(BadTls::Chain)?;
        let validity = validity(&chain[0]);
        let key = PrivateKeyDer::from_pem_slice(&unindented(key)).map_err(|_| BadTls::Key)?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
            });
        let config = config.map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => BadTls::OtherKey,
            rustls::Error::InvalidCertificate(_) => BadTls::Unusable,
            _ => BadTls::Key,
        })?;
        let loaded = Loaded { config, checks_clients: client_ca.is_some(), validity };
        Ok(Self(RwLock::new(Arc::new(loaded))))
    }

    fn loaded(&self) -> Arc<Loaded> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The cache of sessions goes with the old config, so a caller whose authority has been taken
    /// out cannot come back by resuming one.
    pub(crate) fn replace(&self, new: &Self) {
        let new = new.loaded();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = new;
    }

    pub(crate) fn checks_clients(&self) -> bool {
        self.loaded().checks_clients
    }

    /// When the served certificate is valid, since 1970.
    pub(crate) fn validity(&self) -> Option<Range<Duration>> {
        self.loaded().validity.clone()
    }

    /// For one handshake, since the next may need a newer certificate.
    pub(crate) fn acceptor(&self, protocols: &[&str]) -> TlsAcceptor {
        let mut config = self.loaded().config.clone();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Arc::new(config).into()
    }
}

/// Why a handshake failed; `None` if the caller just left, as a probe does.
pub(crate) fn explain(error: &std::io::Error) -> Option<String> {
    use rustls::CertificateError::{BadSignature, Other, UnknownIssuer};
    use rustls::Error::*;
    Some(match error.get_ref()?.downcast_ref()? {
        InvalidMessage(_) => "it does not speak TLS; give it an https:// address".into(),
        NoCertificatesPresented => "it has shown no certificate".into(),
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            "its certificate is not from the --client-ca".into()
        }
        InvalidCertificate(Other(_)) => {
            format!("its certificate is an authority's own, or {NOT_V3}")
        }
        AlertReceived(alert) => format!("it does not accept the gateway's certificate ({alert:?})"),
        other => other.to_string(),
    })
}

fn unindented(pem: &str) -> Vec<u8> {
    pem.lines().flat_map(|line| line.trim().bytes().chain(*b"\n")).collect()
}

fn certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&unindented(pem)).collect();
    found.ok().filter(|found| !found.is_empty())
}

fn roots(pem: &str) -> Option<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    certificates(pem)?.into_iter().try_for_each(|certificate| roots.add(certificate)).ok()?;
    Some(Arc::new(roots))
}

/// The `notBefore` and `notAfter` of RFC 5280, which rustls does not tell.
fn validity(certificate: &[u8]) -> Option<Range<Duration>> {
    fn element(sequence: AnyRef<'_>, index: usize) -> Option<AnyRef<'_>> {
        let mut reader = SliceReader::new(sequence.value()).ok()?;
        std::iter::from_fn(|| AnyRef::decode(&mut reader).ok()).nth(index)
    }
    let signed = element(AnyRef::from_der(certificate).ok()?, 0)?;
    // In version 3 it follows the version, the serial number, the algorithm and the issuer.
    let validity = element(signed, 4)?;
    let time = |index| {
        let time = element(validity, index)?;
        match time.tag() {
            Tag::UtcTime => time.decode_as().ok().map(|it: UtcTime| it.to_unix_duration()),
            _ => time.decode_as().ok().map(|it: GeneralizedTime| it.to_unix_duration()),
        }
    };
    Some(time(0).unwrap_or_default()..time(1)?)
}
