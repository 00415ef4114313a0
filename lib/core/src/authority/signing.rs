//! How a certificate is signed, cosigned and verified.
//!
//! Nothing here depends on the kind of grant, except that a rotation also needs its new signers.
//! Only [`Certificate::verify`] and a sole key make a [`VerifiedCertificate`], and a Config honours
//! nothing else. So \[S65\] holds for every kind, and for any that is added.

use std::collections::BTreeMap;
use std::ops::Deref;

use serde::Serialize;

use super::certificate::{Certificate, CertificateBody, CredentialId, Grant};
use super::proof::{Cosignature, Joint, Proof};
use super::signers::Signers;
use crate::{
    ClusterId, ClusterVersion, Digest, PublicKey, SecretKey, Signature, Statement, all_signed,
    codec,
};

/// What each of several signers signs.
///
/// \[S65\] It names the authority. Otherwise the signatures of those who stay would make a replaced
/// authority's certificates good under the next.
#[derive(Serialize)]
struct Cosigned<'a>(PublicKey, &'a CertificateBody);

impl Statement for Cosigned<'_> {
    const PURPOSE: &'static str = "rota cosignature";
}

/// The signatures that a certificate still lacks. Its text completes the sentence "FILE …".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "has too few signatures: it needs {} more, which signers add with `rota authority cosign`",
    self.count()
)]
pub struct Shortfall {
    /// How many more of the present signers must sign.
    pub approvals: usize,
    /// The new signers of a rotation that have yet to sign it.
    pub newcomers: Vec<PublicKey>,
}

impl Shortfall {
    pub fn count(&self) -> usize {
        self.approvals + self.newcomers.len()
    }
}

impl Certificate {
    /// Makes a certificate with its first signature. `key` is one of the `signers`, or with `None`
    /// the whole authority.
    pub fn start(
        key: &SecretKey,
        cluster: ClusterId,
        signers: Option<&Signers>,
        body: CertificateBody,
    ) -> Self {
        if signers.is_none() && body.grant.new_signers().is_none() {
            return VerifiedCertificate::sign(key, cluster, body).into_signed();
        }
        let signer = signers.map_or_else(|| key.public(), Signers::id);
        let joint = Joint { signers: signers.cloned(), signatures: Vec::new() };
        let mut certificate = Self { signer, signature: Proof::Joint(Box::new(joint)), body };
        certificate.cosign(key, cluster);
        certificate
    }

    /// Adds a signature, unless the key has signed already or the certificate has a sole signature.
    /// The caller has checked [`Certificate::may_be_signed_by`].
    pub fn cosign(&mut self, key: &SecretKey, cluster: ClusterId) {
        let signature = key.sign(cluster, &self.cosigned());
        if let Proof::Joint(joint) = &mut self.signature
            && let Err(at) = joint.signatures.binary_search_by_key(&key.public(), |it| it.key)
        {
            joint.signatures.insert(at, Cosignature { key: key.public(), signature });
        }
    }

    fn cosigned(&self) -> Cosigned<'_> {
        Cosigned(self.signer, &self.body)
    }

    fn joint(&self) -> Option<&Joint> {
        let Proof::Joint(joint) = &self.signature else { return None };
        Some(joint)
    }

    /// Whether it has a list of signatures, and not a sole one.
    pub fn is_joint(&self) -> bool {
        self.joint().is_some()
    }

    /// The lowest cluster version whose binaries can read the certificate and do what it says.
    pub fn version(&self) -> ClusterVersion {
        let of_form = if self.is_joint() { ClusterVersion::V2 } else { ClusterVersion::V1 };
        self.body.grant.version().max(of_form)
    }

    /// The size of its scopes and its list of signatures, which travel with all that a client signs.
    pub fn extra_bytes(&self) -> usize {
        self.body.scopes().map_or(0, codec::size) + self.joint().map_or(0, codec::size)
    }

    /// The name of this statement, which does not depend on who has signed it so far.
    pub fn id(&self) -> CredentialId {
        CredentialId { issuer: self.signer, digest: Digest::of("rota credential", &self.body) }
    }

    /// The keys of the authority that the certificate names, and how many of them must sign.
    pub fn authority(&self) -> (&[PublicKey], usize) {
        match self.joint().and_then(|joint| joint.signers.as_ref()) {
            Some(signers) => (signers.keys(), signers.threshold()),
            None => (std::slice::from_ref(&self.signer), 1),
        }
    }

    /// The keys that a rotation brings in. Each has to sign it, or a mistyped key could lock the
    /// authority for good.
    pub fn newcomers(&self) -> impl Iterator<Item = PublicKey> {
        let (present, _) = self.authority();
        let next = self.body.grant.new_signers().map(Signers::keys).unwrap_or_default();
        next.iter().copied().filter(move |key| !present.contains(key))
    }

    pub fn may_be_signed_by(&self, key: PublicKey) -> bool {
        self.authority().0.contains(&key) || self.newcomers().any(|newcomer| newcomer == key)
    }

    /// Whether it bears a signature under this key, good or not.
    pub fn lists_signature_of(&self, key: PublicKey) -> bool {
        self.joint().map_or(key == self.signer, |it| it.signatures.iter().any(|it| it.key == key))
    }

    /// Succeeds if it bears enough signatures, good or not.
    pub fn check_complete(&self) -> Result<(), Shortfall> {
        let (keys, threshold) = self.authority();
        // [S65] Keys are counted, and only the present ones. [S67] A newcomer must sign, but approves
        // nothing.
        let approved = keys.iter().filter(|&&key| self.lists_signature_of(key)).count();
        let shortfall = Shortfall {
            approvals: threshold.saturating_sub(approved),
            newcomers: self.newcomers().filter(|&key| !self.lists_signature_of(key)).collect(),
        };
        if shortfall.count() == 0 { Ok(()) } else { Err(shortfall) }
    }

    /// Whether the signatures that it has so far are good.
    pub fn is_intact(&self, cluster: ClusterId) -> bool {
        let Joint { signers, signatures } = match &self.signature {
            Proof::Sole(signature) => return self.signer.signed(cluster, &self.body, signature),
            Proof::Joint(joint) => &**joint,
        };
        let has_true_terms = match signers {
            // [S65] Or one signer could write a lower threshold into the certificate.
            Some(signers) => signers.id() == self.signer,
            None => self.body.grant.new_signers().is_some(),
        };
        let pairs: Vec<_> = signatures.iter().map(|it| (it.key, it.signature)).collect();
        has_true_terms
            && signatures.is_sorted_by(|a, b| a.key < b.key)
            && signatures.iter().all(|it| self.may_be_signed_by(it.key))
            && all_signed(cluster, &self.cosigned(), &pairs)
    }

    /// \[S65\] Whether the authority that it names has signed it.
    pub fn is_genuine(&self, cluster: ClusterId) -> bool {
        self.check_complete().is_ok() && self.is_intact(cluster)
    }

    pub fn verify(self, cluster: ClusterId) -> Option<VerifiedCertificate> {
        self.is_genuine(cluster).then(|| VerifiedCertificate::new(self))
    }
}

/// A certificate that the authority which it names did sign. Whether that is the cluster's authority
/// is for [`Config::honours`](crate::Config::honours) to judge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifiedCertificate {
    certificate: Certificate,
    id: CredentialId,
}

impl VerifiedCertificate {
    fn new(certificate: Certificate) -> Self {
        Self { id: certificate.id(), certificate }
    }

    /// Signs as a sole authority.
    pub fn sign(key: &SecretKey, cluster: ClusterId, body: CertificateBody) -> Self {
        let signature = Proof::Sole(key.sign(cluster, &body));
        Self::new(Certificate { signer: key.public(), signature, body })
    }

    /// [`Certificate::id`], without hashing again for each message of a connection.
    pub fn id(&self) -> CredentialId {
        self.id
    }

    pub fn into_signed(self) -> Certificate {
        self.certificate
    }
}

impl Deref for VerifiedCertificate {
    type Target = Certificate;

    fn deref(&self) -> &Certificate {
        &self.certificate
    }
}

impl Grant {
    /// The signers to whom the grant hands the authority, if it is such a rotation.
    pub fn new_signers(&self) -> Option<&Signers> {
        let Self::Rotate { signers, .. } = self else { return None };
        Some(signers)
    }
}

/// Spares checking the same credential's signatures with every write.
#[derive(Default)]
pub struct CertificateCache(BTreeMap<Signature, VerifiedCertificate>);

impl CertificateCache {
    const CAPACITY: usize = 4096;

    /// The certificate, if it is genuine. `cluster` must be the same in every call, since the cache
    /// does not record it.
    pub fn verify(
        &mut self,
        certificate: &Certificate,
        cluster: ClusterId,
    ) -> Option<&VerifiedCertificate> {
        let signature = certificate.signature.first()?;
        // The whole certificate is compared, or a known signature could be attached to another
        // body, or stand for a list that has been cut short.
        if self.0.get(&signature).is_none_or(|known| **known != *certificate) {
            let verified = certificate.clone().verify(cluster)?;
            if self.0.len() >= Self::CAPACITY {
                self.0.pop_first();
            }
            self.0.insert(signature, verified);
        }
        self.0.get(&signature)
    }
}
