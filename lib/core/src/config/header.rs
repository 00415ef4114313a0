//! The header: the small part of a Config that the service key signs, and that every client fetches
//! in every epoch.

use serde::{Deserialize, Serialize};

use crate::{
    Attestors, ClusterId, ClusterVersion, Contact, Digest, Epoch, Extensions, PublicKey, Quorums,
    Seat, ServiceKey, ServiceSignature, Settings, Sharing, Statement,
};

pub const MAX_FORMER_AUTHORITIES: usize = 256;

/// An epoch's settings and committee, and the digests of the rest of its Config. The encoding is in
/// `frozen`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    /// The authority's key, or the id of its [`Signers`](crate::Signers).
    pub authority: PublicKey,
    /// The authority's earlier keys, oldest first. Their credentials hold until they are revoked,
    /// and nothing else of theirs does.
    pub former_authorities: Vec<PublicKey>,
    pub settings: Settings,
    /// This epoch's committee, by seat.
    pub committee: Vec<Contact>,
    /// How the service key is shared among that committee.
    pub sharing: Sharing,
    /// The common coin that drew this committee; `None` for the first, which the genesis names.
    pub coin: Option<ServiceSignature>,
    pub attestors: Option<Box<Attestors>>,
    /// The replicas of the mobile registers.
    pub keepers: Vec<Contact>,
    /// The digest of the keys of all members and leavers.
    pub roster: Digest,
    /// The digest of the body.
    pub body: Digest,
    /// What later versions have added; empty at version 1. Each committee passes on those that it
    /// does not know.
    pub extensions: Extensions,
}

impl Statement for Header {
    const PURPOSE: &'static str = "rota header";

    /// \[S36\] Release 1's clients ignore every extension. So a header with one that must not be ignored
    /// is signed under a purpose that they do not know, and so are the leases that name its digest.
    fn digest(&self, cluster: ClusterId) -> Digest {
        let is_for_release_1 = !self.extensions.has_required();
        Digest::of(if is_for_release_1 { Self::PURPOSE } else { "rota header 2" }, &(cluster, self))
    }
}

impl Header {
    pub fn version(&self) -> ClusterVersion {
        self.extensions.version_at(self.epoch)
    }

    /// Whether the setting `domains` is on, so that groups and draws keep within their caps.
    pub fn has_domains(&self) -> bool {
        self.extensions.has_domains()
    }

    /// The service key, which is the same in every epoch; `None` in epoch 0, while it is being
    /// generated.
    pub fn service_key(&self) -> Option<ServiceKey> {
        self.sharing.public.0.first().copied()
    }

    pub fn is_or_was_authority(&self, key: PublicKey) -> bool {
        key == self.authority || self.former_authorities.contains(&key)
    }

    /// The quorums of the committee.
    pub fn quorums(&self) -> Quorums {
        Quorums::among(self.committee.len())
    }

    /// Every node to which the header gives a role: the committee, the attestors and the keepers.
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        let attestors = self.attestors.iter().flat_map(|attestors| &attestors.members);
        self.committee.iter().chain(attestors).chain(&self.keepers)
    }

    pub fn committee_keys(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.committee.iter().map(|member| member.id.key)
    }

    pub fn seat(&self, key: PublicKey) -> Option<Seat> {
        self.committee_keys().position(|member| member == key).map(|seat| seat as Seat)
    }
}

/// A header with a service signature, which may not have been checked yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedHeader {
    pub header: Header,
    pub signature: ServiceSignature,
}
