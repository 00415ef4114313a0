//! The other end of a connection, and what a Config allows it.

use serde::{Deserialize, Serialize};

use crate::{
    Certificate, CertificateBody, ClusterId, ClusterVersion, Config, Grant, Limits, PublicKey,
    Refusal, Role, Signed, Statement, Support, Verified,
};

/// One connection. Replies go to a link and not to a key, because processes may share a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// The first frame that each end of a connection sends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub cluster: ClusterId,
    /// A client's credential or a joiner's admission. Members need none.
    pub certificate: Option<Certificate>,
}

#[derive(Clone, Debug)]
pub struct Peer {
    pub link: LinkId,
    pub key: PublicKey,
    /// Whether it greeted us as part of another cluster.
    pub foreign: bool,
    /// Whether we called it, and not it us.
    pub dialled: bool,
    /// `None` behind a proxy, which does not pass that on.
    pub support: Option<Support>,
    certificate: Option<Verified<CertificateBody>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A member, or a node that is leaving.
    Listed,
    /// Holds an admission that it can still use.
    Joiner,
    Client(Role),
    Stranger(Refusal),
}

/// The sender of a message, with what the receiver's current Config allows it.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    pub peer: &'a Peer,
    pub standing: Standing,
}

impl Peer {
    /// `key` is the one that the connection authenticated.
    pub fn new(link: LinkId, key: PublicKey, hello: Hello, cluster: ClusterId) -> Self {
        let certificate = hello.certificate.and_then(|certificate| certificate.verify(cluster));
        let foreign = hello.cluster != cluster;
        Self { link, key, foreign, dialled: false, support: None, certificate }
    }

    /// \[S33\] Whether it is a node whose binary cannot take part at `version`. A client of any release can.
    pub fn is_outdated_node(&self, version: ClusterVersion, config: &Config) -> bool {
        self.support.as_ref().is_some_and(|support| support.max_version < version)
            && matches!(self.standing(config), Standing::Listed | Standing::Joiner)
    }

    /// How to tell it that this node's disk is full. Release 1 has only a quota's word for that.
    pub fn refusal_for_a_full_disk(&self) -> Refusal {
        let is_newer = self.support.as_ref().is_some_and(|it| it.max_version > ClusterVersion::V1);
        if is_newer { Refusal::DiskFull } else { Refusal::OverQuota }
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        self.certificate.as_deref()
    }

    /// What its certificate says, whoever signed that.
    pub fn limits(&self) -> Limits {
        self.certificate.as_ref().map(|certificate| certificate.body.limits()).unwrap_or_default()
    }

    pub fn standing(&self, config: &Config) -> Standing {
        match &self.certificate {
            _ if self.foreign => Standing::Stranger(Refusal::Foreign),
            _ if config.lists(self.key) => Standing::Listed,
            _ if config.body().revoked.contains_key(&self.key) => {
                Standing::Stranger(Refusal::Revoked)
            }
            Some(certificate) => {
                config.standing_of(self.key, certificate).unwrap_or_else(Standing::Stranger)
            }
            None => Standing::Stranger(Refusal::Unknown),
        }
    }
}

impl Standing {
    pub fn require(self, needed: Role) -> Result<(), Refusal> {
        match self {
            Self::Client(role) if role >= needed => Ok(()),
            Self::Stranger(refusal) => Err(refusal),
            _ => Err(Refusal::LacksRole(needed)),
        }
    }
}

impl Config {
    /// Whether the authority signed `certificate`, and for this epoch.
    pub fn honours(&self, certificate: &Verified<CertificateBody>) -> Result<(), Refusal> {
        let (header, signer) = (self.header(), certificate.signer);
        if !header.is_or_was_authority(signer) {
            return Err(Refusal::Unknown);
        }
        // Clients need time to get new credentials. Revoking the former key ends that time.
        let is_credential = matches!(certificate.body.grant, Grant::Client { .. });
        let lives_on = is_credential && !self.body().revoked.contains_key(&signer);
        if signer != header.authority && !lives_on {
            return Err(Refusal::FormerAuthority);
        }
        certificate.body.check_epoch(self.epoch())
    }

    /// Whether a client that has the role has signed it.
    pub fn require_of_signer(
        &self,
        signed: &Signed<impl Statement>,
        credential: &Certificate,
        role: Role,
    ) -> Result<(), Refusal> {
        let credential =
            credential.clone().verify(self.cluster()).filter(|_| signed.is_genuine(self.cluster()));
        self.standing_of(signed.signer, &credential.ok_or(Refusal::Unknown)?)?.require(role)
    }

    /// What `certificate` makes of the holder of `key`.
    pub fn standing_of(
        &self,
        key: PublicKey,
        certificate: &Verified<CertificateBody>,
    ) -> Result<Standing, Refusal> {
        if self.body().revoked.contains_key(&key) {
            return Err(Refusal::Revoked);
        }
        self.honours(certificate)?;
        let certificate_body = &certificate.body;
        match &certificate_body.grant {
            Grant::Client { key: holder, role, .. } if *holder == key => {
                Ok(Standing::Client(*role))
            }
            Grant::Admit(admission) if admission.key == key => {
                match self.body().removed.get(&key) {
                    // [S4] An admission cannot bring back the node that it once brought in.
                    Some(removal) if certificate_body.first_epoch < removal.epoch => {
                        Err(Refusal::Spent)
                    }
                    _ => Ok(Standing::Joiner),
                }
            }
            _ => Err(Refusal::Unknown),
        }
    }
}
