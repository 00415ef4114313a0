//! Authentication and authorisation of a connection's other end.
//!
//! The connection proves a key, and the greeting may bring a certificate. Together they make a
//! [`Peer`], which lasts as long as the connection. Its [`Standing`] is worked out against the
//! current Config each time, so a revocation or an expiry takes effect on connections that are
//! already open.

use serde::{Deserialize, Serialize};

use crate::{
    Certificate, CertificateBody, ClusterId, ClusterVersion, Config, CredentialId, Domain, Epoch,
    Extension, Limits, Need, PublicKey, Refusal, Role, Scopes, Signed, Statement, Support,
    VerifiedCertificate,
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

/// The other end of a connection: what it has proved, and what it has said of itself.
#[derive(Clone, Debug)]
pub struct Peer {
    pub link: LinkId,
    pub key: PublicKey,
    /// Whether the peer greeted us as part of another cluster.
    pub foreign: bool,
    /// Whether this end opened the connection.
    pub dialled: bool,
    /// The peer's release and highest version; `None` behind a proxy, which does not pass that on.
    pub support: Option<Support>,
    /// The certificate from the greeting. Its signature is good, but its signer may be anybody.
    certificate: Option<VerifiedCertificate>,
}

/// What a Config makes of a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A member, or a node that is leaving.
    Listed,
    /// A node with an admission that it can still use.
    Joiner,
    /// A client with a valid credential, whose role holds everywhere.
    Client(Role),
    /// A client with a valid credential that has scopes. [`Standing::require`] always refuses it, so
    /// it gets data only where a handler has said which scope that takes.
    Scoped(Role),
    /// Anyone else, with the reason to give it.
    Stranger(Refusal),
}

/// The sender of a message, with what the receiver's current Config allows it.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    pub peer: &'a Peer,
    pub standing: Standing,
}

impl Caller<'_> {
    /// Succeeds for a client whose role and scopes meet `need`.
    pub fn permit(&self, need: Need) -> Result<(), Refusal> {
        self.standing.permit(self.peer.scopes(), need)
    }
}

impl Peer {
    /// `key` is the one that the connection authenticated.
    pub fn new(link: LinkId, key: PublicKey, hello: Hello, cluster: ClusterId) -> Self {
        let certificate = hello.certificate.and_then(|certificate| certificate.verify(cluster));
        let foreign = hello.cluster != cluster;
        Self { link, key, foreign, dialled: false, support: None, certificate }
    }

    /// \[S33\] Whether the peer is a node whose binary cannot take part at `version`. A client of
    /// any release can.
    pub fn is_outdated_node(&self, version: ClusterVersion, config: &Config) -> bool {
        self.support.as_ref().is_some_and(|support| support.max_version < version)
            && matches!(self.standing(config), Standing::Listed | Standing::Joiner)
    }

    /// The refusal that tells the peer that this node's disk is full. Release 1 cannot decode
    /// `DiskFull`, and is told that it is over its quota.
    pub fn refusal_for_a_full_disk(&self) -> Refusal {
        let is_newer = self.support.as_ref().is_some_and(|it| it.max_version > ClusterVersion::V1);
        if is_newer { Refusal::DiskFull } else { Refusal::OverQuota }
    }

    /// Whether the peer is known to run release 1.
    pub fn is_of_release_1(&self) -> bool {
        self.support.as_ref().is_some_and(|it| it.max_version == ClusterVersion::V1)
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        self.certificate.as_deref()
    }

    /// The name of the peer's certificate, by which to tell later whether it has ended.
    pub fn credential_id(&self) -> Option<CredentialId> {
        self.certificate.as_ref().map(VerifiedCertificate::id)
    }

    /// The limits that the peer's certificate states. Check the peer's standing first, since
    /// anybody may have signed that.
    pub fn limits(&self) -> Limits {
        self.certificate.as_ref().map(|certificate| certificate.body.limits()).unwrap_or_default()
    }

    /// The scopes that the peer's certificate states, with the same caveat as for its limits.
    pub fn scopes(&self) -> Option<&Scopes> {
        self.certificate.as_ref()?.body.scopes()
    }

    /// What `config` allows the peer.
    pub fn standing(&self, config: &Config) -> Standing {
        match &self.certificate {
            _ if self.foreign => Standing::Stranger(Refusal::Foreign),
            // A revoked member is listed until it has handed its data over, and must be served
            // until then.
            _ if config.lists(self.key) => Standing::Listed,
            // [S36] Release 1 could verify no header and no lease, and would wait for its timeout.
            // Of the reasons that it can decode, this one is true: a newer certificate did it.
            _ if self.is_of_release_1() && config.header().extensions.has_required() => {
                Standing::Stranger(Refusal::Superseded)
            }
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
    /// Succeeds for a client that has at least the role `needed` everywhere. A node has no role.
    pub fn require(self, needed: Role) -> Result<(), Refusal> {
        match self {
            Self::Client(role) if role >= needed => Ok(()),
            Self::Scoped(role) if role >= needed => Err(Refusal::OutOfScope),
            Self::Stranger(refusal) => Err(refusal),
            _ => Err(Refusal::LacksRole(needed)),
        }
    }

    /// Succeeds for a client that may do what `need` says. `scopes` are those of the credential that
    /// has given this standing.
    pub fn permit(self, scopes: Option<&Scopes>, need: Need) -> Result<(), Refusal> {
        let needed = Role::needed_for(need.access);
        match self {
            Self::Scoped(role) if scopes.is_some_and(|scopes| scopes.cover(need)) => {
                Self::Client(role).require(needed)
            }
            Self::Scoped(_) => Err(Refusal::OutOfScope),
            _ => self.require(needed),
        }
    }

    /// Whether this is a client with a valid credential, of any role and scopes.
    pub fn is_client(self) -> bool {
        matches!(self, Self::Client(_) | Self::Scoped(_))
    }

    pub fn is_scoped(self) -> bool {
        matches!(self, Self::Scoped(_))
    }
}

impl CertificateBody {
    /// Whether the certificate holds in `epoch`.
    pub fn check_epoch(&self, epoch: Epoch) -> Result<(), Refusal> {
        if epoch < self.first_epoch {
            return Err(Refusal::NotYetValid);
        }
        if self.last_epoch.is_some_and(|last| epoch > last) {
            return Err(Refusal::Expired);
        }
        Ok(())
    }
}

impl Config {
    /// \[S4\] Whether the authority signed `certificate`, and for this epoch.
    pub fn honours(&self, certificate: &VerifiedCertificate) -> Result<(), Refusal> {
        let (header, signer) = (self.header(), certificate.signer);
        if !header.is_or_was_authority(signer) {
            return Err(Refusal::Unknown);
        }
        // [S31] Release 1 may still be among the nodes, and could not read it.
        if certificate.is_joint() && self.version() < ClusterVersion::V2 {
            return Err(Refusal::NeedsRaise);
        }
        // [S67] Signers come by a rotation alone, and not by their id in the place of a sole key.
        if certificate.authority().0.len() > 1
            && header.extensions.get(Extension::SIGNERS).is_none()
        {
            return Err(Refusal::Unknown);
        }
        // Clients need time to get new credentials. Revoking the former key ends that time, and
        // [S66] so does a rotation to several keys, but for the credentials that it keeps.
        let is_credential = certificate.body.grant.credential().is_some();
        let lives_on = || is_credential && !self.has_ended(certificate.id());
        if signer != header.authority && !lives_on() {
            return Err(Refusal::FormerAuthority);
        }
        certificate.body.check_epoch(self.epoch())
    }

    /// Whether only a later Config could honour `credential`: one that knows its signer, or
    /// \[S52\] one of the version that it needs.
    pub fn is_behind(&self, credential: &Certificate) -> bool {
        !self.header().is_or_was_authority(credential.signer)
            || credential.version() > self.version()
    }

    /// Succeeds if `signed` is genuine, and `credential` gives its signer at least `role`.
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

    /// The standing that `certificate` gives the holder of `key`.
    pub fn standing_of(
        &self,
        key: PublicKey,
        certificate: &VerifiedCertificate,
    ) -> Result<Standing, Refusal> {
        if self.body().revoked.contains_key(&key) {
            return Err(Refusal::Revoked);
        }
        self.honours(certificate)?;
        let certificate_body = &certificate.body;
        let grant = &certificate_body.grant;
        if let Some(credential) = grant.credential().filter(|credential| credential.key == key) {
            return match credential.scopes {
                None => Ok(Standing::Client(credential.role)),
                // [S52] Release 1 may still be among the replicas, and could not read what it signs.
                Some(_) if grant.version() > self.version() => Err(Refusal::NeedsRaise),
                Some(_) => Ok(Standing::Scoped(credential.role)),
            };
        }
        match grant.admission() {
            Some((admission, domain)) if admission.key == key => {
                match self.body().removed.get(&key) {
                    // [S4] An admission cannot bring back the node that it once brought in.
                    Some(removal) if certificate_body.first_epoch < removal.epoch => {
                        Err(Refusal::Spent)
                    }
                    _ if grant.version() > self.version() => Err(Refusal::NeedsRaise),
                    // The committee has taken it already.
                    _ if self.body().joiner_domains.contains_key(&key) => Ok(Standing::Joiner),
                    _ => self.takes_joiner_of(domain).map(|()| Standing::Joiner),
                }
            }
            _ => Err(Refusal::Unknown),
        }
    }

    /// \[S61\] With domains on, a joiner needs one. While the caps cannot be kept, it must also
    /// fill a place that is empty within them, since any other would only add to its domain's weight.
    fn takes_joiner_of(&self, domain: Option<&Domain>) -> Result<(), Refusal> {
        if !self.header().has_domains() || !self.is_whole() {
            return Ok(());
        }
        let domain = domain.ok_or(Refusal::LacksDomain)?;
        let shortfall = self.census().shortfall(self.settings());
        if shortfall == 0 {
            return Ok(());
        }
        let mut after = self.census().clone();
        after.add(Some(domain), true);
        let helps = after.shortfall(self.settings()) < shortfall;
        helps.then_some(()).ok_or(Refusal::TooFewDomains)
    }
}
