//! The files that pass between a node's operator, the authority and clients.

use serde::{Deserialize, Serialize};

use crate::document::Document;
use crate::{
    Address, Certificate, ClusterId, ClusterVersion, Digest, Domain, Founder, Genesis, Grant,
    PublicKey, SecretKey, ServiceKey, Signature, Signers, Statement,
};

const BAD_SIGNATURE: &str = "its signature does not match its contents";

fn ensure(holds: bool, otherwise: &str) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

/// The format of a file that needs this cluster version. Format 2 has extensions, so later versions
/// need no other.
fn format_for(version: ClusterVersion) -> i64 {
    if version == ClusterVersion::V1 { 1 } else { 2 }
}

/// A node's request to found or join a cluster, signed with its own key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequestFile {
    signature: Signature,
    /// The domain that the node asks to be in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub domain: Option<Domain>,
    pub node: Founder,
}

/// What a node signs if it asks for a domain, so that nobody can change or strip that on the way.
#[derive(Serialize)]
struct InDomain<'a>(&'a Founder, &'a Domain);

impl Statement for InDomain<'_> {
    const PURPOSE: &'static str = "rota request in a domain";
}

impl Statement for Founder {
    const PURPOSE: &'static str = "rota request";
}

impl RequestFile {
    /// A request is older than any cluster that it may join.
    const NO_CLUSTER: ClusterId = ClusterId([0; 32]);

    pub fn new(key: &SecretKey, node: Founder) -> Self {
        Self::in_domain(key, node, None)
    }

    pub fn in_domain(key: &SecretKey, node: Founder, domain: Option<Domain>) -> Self {
        let signature = match &domain {
            Some(domain) => key.sign(Self::NO_CLUSTER, &InDomain(&node, domain)),
            None => key.sign(Self::NO_CLUSTER, &node),
        };
        Self { signature, domain, node }
    }
}

impl Document for RequestFile {
    const KIND: &'static str = "request";
    const NEWEST_FORMAT: i64 = 2;

    fn format(&self) -> i64 {
        format_for(self.domain.as_ref().map_or(ClusterVersion::V1, |_| ClusterVersion::V2))
    }
    const IS_MAILED: bool = true;

    fn check(&self) -> Result<(), String> {
        let Self { signature, domain, node } = self;
        let is_genuine = match domain {
            Some(domain) => node.key.signed(Self::NO_CLUSTER, &InDomain(node, domain), signature),
            None => node.key.signed(Self::NO_CLUSTER, node, signature),
        };
        ensure(is_genuine, BAD_SIGNATURE)
    }
}

/// A genesis, signed by its authority, or for one of several keys by whoever has drawn it up.
///
/// The signature only shows damage. A genesis gets its force from the founders, who each choose to
/// run it, so it needs no cosigners.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GenesisFile {
    /// The key that has signed, unless that is the genesis's authority.
    signer: Option<PublicKey>,
    signature: Signature,
    pub genesis: Genesis,
}

impl GenesisFile {
    pub fn new(key: &SecretKey, genesis: Genesis) -> Self {
        let signer = genesis.extensions.signers().map(|_| key.public());
        Self { signer, signature: key.sign(genesis.cluster(), &genesis), genesis }
    }
}

impl Document for GenesisFile {
    const KIND: &'static str = "genesis";
    const IS_MAILED: bool = true;
    const NEWEST_FORMAT: i64 = 2;

    fn format(&self) -> i64 {
        format_for(self.genesis.version)
    }

    fn is_understood(&self) -> bool {
        self.genesis.version <= ClusterVersion::NEWEST && self.genesis.extensions.are_understood()
    }

    fn check(&self) -> Result<(), String> {
        let Self { signer, signature, genesis } = self;
        let signer = genesis.extensions.signers().and(*signer).unwrap_or(genesis.authority);
        ensure(signer.signed(genesis.cluster(), genesis, signature), BAD_SIGNATURE)?;
        genesis.check().map_err(|error| error.to_string())
    }
}

/// A running cluster's identity, and where it was last seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterFile {
    pub id: ClusterId,
    pub authority: PublicKey,
    pub service_key: ServiceKey,
    /// The digest of the three fields above, which catches a slip in copying. The seeds may be
    /// edited.
    checksum: Digest,
    pub seeds: Vec<Address>,
    /// The terms that `authority` is the id of, if it is not a sole key.
    pub signers: Option<Signers>,
}

impl ClusterFile {
    pub fn new(
        id: ClusterId,
        authority: PublicKey,
        service_key: ServiceKey,
        seeds: Vec<Address>,
    ) -> Self {
        let checksum = Digest::of("rota cluster file", &(id, authority, service_key));
        Self { id, authority, service_key, checksum, seeds, signers: None }
    }

    /// Whether `key` is the authority, or one of its signers.
    pub fn has_signer(&self, key: PublicKey) -> bool {
        self.signers.as_ref().map_or(key == self.authority, |it| it.keys().contains(&key))
    }
}

impl Document for ClusterFile {
    const KIND: &'static str = "cluster";
    const IS_MAILED: bool = true;
    const NEWEST_FORMAT: i64 = 2;

    fn format(&self) -> i64 {
        if self.signers.is_some() { 2 } else { 1 }
    }

    fn check(&self) -> Result<(), String> {
        let expected = Self::new(self.id, self.authority, self.service_key, Vec::new()).checksum;
        let has_true_signers = self.signers.as_ref().is_none_or(|it| it.id() == self.authority);
        ensure(has_true_signers, "its signers do not match its authority")?;
        ensure(self.checksum == expected, "the cluster's id and keys do not match their checksum")
    }
}

/// A certificate, with the cluster that it is signed for. It may still lack signatures.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CertificateFile {
    pub cluster: ClusterId,
    pub certificate: Certificate,
    /// The credentials that a rotation keeps. It names them only by their digests, which would tell
    /// its signers nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kept: Vec<Certificate>,
}

impl CertificateFile {
    pub fn new(cluster: ClusterId, certificate: Certificate) -> Self {
        Self { cluster, certificate, kept: Vec::new() }
    }
}

impl Document for CertificateFile {
    const KIND: &'static str = "certificate";
    const IS_MAILED: bool = true;
    const NEWEST_FORMAT: i64 = 2;

    fn format(&self) -> i64 {
        format_for(self.certificate.version())
    }

    fn is_understood(&self) -> bool {
        self.certificate.version() <= ClusterVersion::NEWEST
    }

    fn check(&self) -> Result<(), String> {
        ensure(self.certificate.is_intact(self.cluster), BAD_SIGNATURE)?;
        let listed = match &self.certificate.body.grant {
            Grant::Rotate { keep, .. } => &keep[..],
            _ => &[],
        };
        let shown = self.kept.iter().map(|it| it.body.grant.credential().map(|_| it.id()));
        let is_true = shown.eq(listed.iter().copied().map(Some));
        ensure(is_true, "the credentials that it shows are not those that it keeps")?;
        // A half-signed one could be completed later, with a key that has been replaced by then.
        let are_issued = self.kept.iter().all(|it| it.is_genuine(self.cluster));
        ensure(are_issued, "it keeps a credential that too few have signed")
    }
}

/// A profile: all that a client needs to connect, its secret key included. Its credential may still
/// lack signatures.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProfileFile {
    pub secret_key: SecretKey,
    pub cluster: ClusterFile,
    pub credential: Certificate,
}

impl Document for ProfileFile {
    const KIND: &'static str = "profile";
    const IS_MAILED: bool = true;
    const NEWEST_FORMAT: i64 = 2;

    fn format(&self) -> i64 {
        format_for(self.credential.version()).max(self.cluster.format())
    }

    fn check(&self) -> Result<(), String> {
        self.cluster.check()?;
        let credential = &self.credential;
        ensure(credential.is_intact(self.cluster.id), BAD_SIGNATURE)?;
        let ours = self.secret_key.public();
        let is_ours = credential.body.grant.credential().is_some_and(|it| it.key == ours);
        ensure(is_ours, "its secret key does not match its credential")
    }
}
