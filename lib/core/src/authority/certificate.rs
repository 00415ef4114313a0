//! Certificates: the authority's admissions, credentials, revocations and changes of settings.
//!
//! The authority is offline and has no clock in common with the cluster, so a certificate holds for
//! a range of epochs. A node or a client shows its own when it connects. An admin submits the
//! others to the committee.

use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::proof::Proof;
use super::scope::{Access, Need, Scopes};
use super::signers::Signers;
use crate::{
    Address, ClusterId, ClusterVersion, Digest, Domain, Epoch, Extension, PublicKey, SecretKey,
    Setting, Signed, Statement,
};

/// How many earlier credentials one rotation can keep.
pub const MAX_KEPT: usize = 1024;

/// A certificate whose signatures have yet to be checked. Its `signer` is the authority's key, or
/// the id of its [`Signers`]. [`Config::honours`](crate::Config::honours) says whether it counts.
pub type Certificate = Signed<CertificateBody, Proof>;

/// Names one credential, whichever of its authority's keys have signed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CredentialId {
    pub issuer: PublicKey,
    /// The digest of its body.
    pub digest: Digest,
}

/// A grant, and the epochs in which it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CertificateBody {
    pub first_epoch: Epoch,
    /// The last epoch in which the grant holds; `None` for no end.
    pub last_epoch: Option<Epoch>,
    pub grant: Grant,
}

impl Statement for CertificateBody {
    const PURPOSE: &'static str = "rota certificate";
}

impl CertificateBody {
    /// The limits of a client's credential. Any other certificate has none.
    pub fn limits(&self) -> Limits {
        self.grant.credential().map(|credential| credential.limits).unwrap_or_default()
    }

    /// The scopes of a client's credential, if it is confined to any.
    pub fn scopes(&self) -> Option<&Scopes> {
        self.grant.credential()?.scopes
    }
}

/// What a client's credential grants, whichever form it has.
#[derive(Clone, Copy, Debug)]
pub struct Credential<'a> {
    pub key: PublicKey,
    pub role: Role,
    pub limits: Limits,
    /// `None` if the role holds everywhere.
    pub scopes: Option<&'a Scopes>,
}

impl Credential<'_> {
    /// Whether both the role and the scopes meet `need`.
    pub fn allows(&self, need: Need) -> bool {
        self.role >= Role::needed_for(need.access) && self.scopes.is_none_or(|it| it.cover(need))
    }
}

/// What a certificate allows or orders.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Grant {
    /// An admission: lets a node join.
    Admit(Admission),
    /// A credential: gives a client's key a role.
    Client { key: PublicKey, name: String, role: Role, limits: Limits },
    /// Revokes the key of a node or a client, for good.
    Revoke { key: PublicKey },
    /// Changes settings, but only if `serial` is higher than that of the last change, so it cannot
    /// be replayed.
    Set {
        serial: u64,
        #[serde(deserialize_with = "crate::codec::at_most::<256, _, _>")]
        settings: Vec<Setting>,
    },
    /// Gives a member another address. It shares its serials with `Set`.
    Move { serial: u64, key: PublicKey, address: Address },
    /// Hands the authority to another key.
    Authority { key: PublicKey },
    /// The fence, the authority's last resort: ends the cluster for good, so that one made from its
    /// disks can take its place.
    Fence {},
    /// A kind of certificate that came after version 2.
    Extension(Extension),
    /// A credential whose role holds only within its scopes.
    ///
    /// \[S52\] It is a kind of its own, and no addition to `Client`. So release 1 cannot decode it,
    /// and the signature fits nothing that is left when the scopes are taken out.
    ScopedClient { key: PublicKey, name: CompactString, role: Role, limits: Limits, scopes: Scopes },
    /// An admission that also gives the node its domain.
    AdmitTo { domain: Domain, admission: Box<Admission> },
    /// Gives a member a domain, or another. It shares its serials with `Set`.
    Label { serial: u64, key: PublicKey, domain: Domain },
    /// Hands the authority to k of n keys. \[S66\] Of all earlier credentials, only those in `keep`
    /// stay valid.
    Rotate {
        signers: Signers,
        #[serde(deserialize_with = "crate::codec::at_most::<MAX_KEPT, _, _>")]
        keep: Vec<CredentialId>,
    },
    /// Lifts the member's suspension, if that had begun by the certificate's first epoch.
    Pardon { key: PublicKey },
}

impl Grant {
    /// `None` unless this is a client's credential.
    pub fn credential(&self) -> Option<Credential<'_>> {
        match *self {
            Self::Client { key, role, limits, .. } => {
                Some(Credential { key, role, limits, scopes: None })
            }
            // [S52] What an admin does reaches every store, so no scope can hold it.
            Self::ScopedClient { key, role, limits, ref scopes, .. } => {
                Some(Credential { key, role: role.min(Role::Writer), limits, scopes: Some(scopes) })
            }
            _ => None,
        }
    }

    /// The terms of an admission of either form, and the domain that it gives; `None` for any other
    /// grant.
    pub fn admission(&self) -> Option<(&Admission, Option<&Domain>)> {
        match self {
            Self::Admit(admission) => Some((admission, None)),
            Self::AdmitTo { domain, admission } => Some((admission, Some(domain))),
            _ => None,
        }
    }

    /// The lowest cluster version whose binaries can read the grant and do what it says.
    pub fn version(&self) -> ClusterVersion {
        match self {
            Self::Set { settings, .. } => {
                settings.iter().map(Setting::version).max().unwrap_or_default()
            }
            Self::Extension(_) | Self::ScopedClient { .. } => ClusterVersion::V2,
            Self::AdmitTo { .. } | Self::Label { .. } => ClusterVersion::V2,
            Self::Rotate { .. } => ClusterVersion::V2,
            Self::Pardon { .. } => ClusterVersion::V2,
            Self::Admit(_)
            | Self::Client { .. }
            | Self::Revoke { .. }
            | Self::Move { .. }
            | Self::Authority { .. }
            | Self::Fence {} => ClusterVersion::V1,
        }
    }

    /// The cluster version that the grant asks for, if any.
    pub fn raise(&self) -> Option<ClusterVersion> {
        let Self::Set { settings, .. } = self else { return None };
        Setting::version_among(settings)
    }
}

/// The terms on which one node may join.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admission {
    pub key: PublicKey,
    pub address: Address,
    /// Decides the node's place on the ring, which the node therefore cannot choose.
    pub randomness: Digest,
    /// Whether the coin may draw the node into a committee.
    pub eligible: bool,
}

/// How much of the cluster one client may use. `None` is no limit but its fair share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    /// The limit on the client's blobs, objects and rows on each node, and on its additions to the
    /// items of each group.
    pub quota_bytes: Option<u64>,
    /// The limit on the client's data traffic with each node, in each direction.
    pub bytes_per_second: Option<u64>,
}

/// A client as the signer of writes, which carry its credential to those who check them.
#[derive(Clone)]
pub struct Author {
    pub cluster: ClusterId,
    pub key: SecretKey,
    pub credential: Certificate,
}

/// What a client may do. Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Role {
    Reader,
    Writer,
    Admin,
}

impl Role {
    /// The least role that has this access to data.
    pub fn needed_for(access: Access) -> Self {
        match access {
            Access::Read => Self::Reader,
            Access::Write => Self::Writer,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Reader => "reader",
            Self::Writer => "writer",
            Self::Admin => "admin",
        })
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Reader, Self::Writer, Self::Admin]
            .into_iter()
            .find(|role| role.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or("a role is reader, writer or admin")
    }
}

impl TryFrom<String> for Role {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Role> for String {
    fn from(role: Role) -> Self {
        role.to_string()
    }
}
