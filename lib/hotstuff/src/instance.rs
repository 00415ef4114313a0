//! One run of consensus: who takes part, and what their signatures cover.
//!
//! An instance can outlive a raise of the cluster's version. Each version therefore has a range of views
//! of its own, and a vote or a timeout is signed for its view's version. A raise is one view change into
//! the new range, so agreement needs no further rule.

use rota_core::{
    ClusterId, ClusterVersion, Digest, PublicKey, Quorums, Seat, SecretKey, Signature,
};

use crate::types::{Claim, Said, View};

/// A view's bits from here up count the versions after the first. No instance times out 2^48 times.
const VERSION_SHIFT: u32 = 48;

#[derive(Clone, Debug)]
pub struct Instance {
    pub cluster: ClusterId,
    /// Unique to the epoch or group. Every signature covers it, and it prefixes every stored key.
    pub id: Digest,
    /// They lead in this order.
    pub members: Vec<PublicKey>,
    /// The cluster's when the instance began. Its first views are of this version.
    first_version: ClusterVersion,
    /// The cluster's, by this replica's own Config.
    version: ClusterVersion,
}

impl View {
    /// The version whose range it lies in.
    pub fn version(self) -> ClusterVersion {
        ClusterVersion(((self.0 >> VERSION_SHIFT) as u16).saturating_add(1))
    }
}

impl Instance {
    /// `version` is the cluster's when the instance began.
    pub fn new(
        cluster: ClusterId,
        id: Digest,
        members: Vec<PublicKey>,
        version: ClusterVersion,
    ) -> Self {
        Self { cluster, id, members, first_version: version, version }
    }

    pub fn raise(&mut self, version: ClusterVersion) {
        self.version = self.version.max(version);
    }

    pub(crate) fn quorums(&self) -> Quorums {
        Quorums::among(self.members.len())
    }

    pub(crate) fn seat(&self, key: PublicKey) -> Option<Seat> {
        self.members.iter().position(|&member| member == key).map(|seat| seat as Seat)
    }

    pub(crate) fn leader(&self, view: View) -> PublicKey {
        self.members[(view.0.saturating_sub(1) % self.members.len() as u64) as usize]
    }

    fn version_of(&self, view: View) -> ClusterVersion {
        view.version().max(self.first_version)
    }

    /// If `view` is of an earlier version than the cluster's: the view to time out of, so as to leave it
    /// and all like it. It is the same for every replica, and the first member leads the next.
    pub(crate) fn exit_from(&self, view: View) -> Option<View> {
        let first = u64::from(self.version.0.saturating_sub(1)) << VERSION_SHIFT;
        let is_outdated = self.version_of(view) < self.version;
        is_outdated.then(|| View(first.next_multiple_of(self.members.len() as u64)))
    }

    /// What the signatures of `view` cover. `None` if this replica's Config has yet to reach its version,
    /// so that nothing of that version gets onto a disk that an older binary may still open.
    pub(crate) fn scope(&self, view: View) -> Option<ClusterId> {
        let version = self.version_of(view);
        (version <= self.version).then(|| self.cluster.at(version))
    }

    pub fn sign(&self, key: &SecretKey, claim: Claim) -> Signature {
        key.sign(self.cluster.at(self.version_of(claim.view())), &Said(self.id, claim))
    }

    pub fn signed(&self, seat: Seat, claim: Claim, signature: &Signature) -> bool {
        let signer = self.members.get(usize::from(seat)).zip(self.scope(claim.view()));
        signer.is_some_and(|(key, scope)| key.signed(scope, &Said(self.id, claim), signature))
    }
}
