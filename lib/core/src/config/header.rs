//! The signed part of a Config. Curve points stay bytes here; `rota-threshold` reads them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use crate::encoding::hex_array::hex_array;
use crate::{
    Attestors, ClusterId, ClusterVersion, Contact, Digest, Epoch, Extensions, PublicKey, Quorums,
    Seat, Settings, Statement,
};

pub const MAX_FORMER_AUTHORITIES: usize = 256;

hex_array!(
    /// A compressed point of BLS12-381's G2.
    ServiceKey,
    96
);

hex_array!(
    /// A compressed point of BLS12-381's G1: a signature by the service key or by a share of it.
    ServiceSignature,
    48
);

/// A Feldman commitment: the public halves of a polynomial's coefficients, lowest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commitment(pub Vec<ServiceKey>);

/// A big-endian scalar: a share, or a value of a dealer's polynomial. Secret unless revealed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point(#[serde(with = "crate::encoding::hex_array")] pub [u8; 32]);

impl fmt::Debug for Point {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Point(..)")
    }
}

impl Drop for Point {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// All that a committee member needs, besides the points it was dealt, to derive its share.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    pub attempt: u8,
    pub public: Commitment,
    pub dealers: Vec<ChosenDealer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChosenDealer {
    /// In the previous committee.
    pub seat: Seat,
    /// The points of the members that did not acknowledge theirs.
    pub reveals: BTreeMap<Seat, Point>,
}

/// Its encoding is in `version::frozen`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    pub authority: PublicKey,
    /// Oldest first. Their credentials hold until their keys are revoked, and nothing else of theirs does.
    pub former_authorities: Vec<PublicKey>,
    pub settings: Settings,
    pub committee: Vec<Contact>,
    pub sharing: Sharing,
    /// What drew this committee. The genesis names the first one.
    pub coin: Option<ServiceSignature>,
    pub attestors: Option<Box<Attestors>>,
    /// The replicas of the mobile registers.
    pub keepers: Vec<Contact>,
    /// The digest of the keys of all members and leavers.
    pub roster: Digest,
    pub body: Digest,
    /// Empty at version 1. Each committee passes on those that it does not know.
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

    /// `None` in epoch 0.
    pub fn service_key(&self) -> Option<ServiceKey> {
        self.sharing.public.0.first().copied()
    }

    pub fn is_or_was_authority(&self, key: PublicKey) -> bool {
        key == self.authority || self.former_authorities.contains(&key)
    }

    pub fn quorums(&self) -> Quorums {
        Quorums::among(self.committee.len())
    }

    /// All that it gives a role.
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedHeader {
    pub header: Header,
    pub signature: ServiceSignature,
}
