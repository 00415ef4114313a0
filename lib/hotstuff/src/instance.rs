//! One run of consensus: its members, its round-robin leader election, and what its signatures
//! cover.
//!
//! An instance can outlive a raise of the cluster's version. Each version therefore has a range of
//! views of its own, and a vote or a timeout is signed for its view's version. A raise is one view
//! change into the new range, so agreement needs no further rule.

use std::collections::BTreeMap;

use rota_core::{
    ClusterId, ClusterVersion, Digest, PublicKey, Quorums, Seat, SecretKey, Signature, all_signed,
};

use crate::types::{Claim, Position, Qc, ScopedClaim, Tc, View};

/// A view's bits from here up count the versions after the first. No instance times out 2^48 times.
const VERSION_SHIFT: u32 = 48;

/// The identity and the fixed membership of one run of consensus.
#[derive(Clone, Debug)]
pub struct Instance {
    pub cluster: ClusterId,
    /// Unique to the epoch or group. Every signature covers it, and it prefixes every stored key.
    pub id: Digest,
    /// The members in the order in which they lead. A member's index here is its [`Seat`].
    pub members: Vec<PublicKey>,
    /// The cluster version when the instance began. Views start at 1 whatever that version is, so
    /// the views below its range count as its own.
    first_version: ClusterVersion,
    /// The cluster version in this replica's own Config.
    version: ClusterVersion,
}

impl View {
    /// The cluster version whose range of views this view lies in.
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

    /// Records that this replica's Config has reached `version`. A version never falls.
    pub fn raise(&mut self, version: ClusterVersion) {
        self.version = self.version.max(version);
    }

    pub(crate) fn quorums(&self) -> Quorums {
        Quorums::among(self.members.len())
    }

    pub(crate) fn seat(&self, key: PublicKey) -> Option<Seat> {
        self.members.iter().position(|&member| member == key).map(|seat| seat as Seat)
    }

    /// Leader election: round robin, with the first member leading view 1.
    pub(crate) fn leader(&self, view: View) -> PublicKey {
        self.members[(view.0.saturating_sub(1) % self.members.len() as u64) as usize]
    }

    /// The version that votes and timeouts of `view` are signed for.
    fn version_of(&self, view: View) -> ClusterVersion {
        view.version().max(self.first_version)
    }

    /// Whether a member answers for what it signs in `view`, which it does from version 2 on.
    pub(crate) fn is_accountable(&self, view: View) -> bool {
        self.version_of(view) > ClusterVersion::V1
    }

    /// If `view` is of an earlier version than the cluster's, returns the view to time out of in
    /// order to leave all outdated views at once. Every replica computes the same view, so their
    /// timeouts form one TC, and the first member leads the view after it.
    pub(crate) fn exit_from(&self, view: View) -> Option<View> {
        let first = u64::from(self.version.0.saturating_sub(1)) << VERSION_SHIFT;
        let is_outdated = self.version_of(view) < self.version;
        is_outdated.then(|| View(first.next_multiple_of(self.members.len() as u64)))
    }

    /// The signing domain of `view`: the cluster's id at that view's version. `None` if this
    /// replica's Config has yet to reach that version. No signature of the view then verifies, so
    /// nothing of the version gets onto a disk that an older binary may still open.
    pub(crate) fn scope(&self, view: View) -> Option<ClusterId> {
        let version = self.version_of(view);
        (version <= self.version).then(|| self.cluster.at(version))
    }

    /// Signs a vote or a timeout for this instance.
    pub fn sign(&self, key: &SecretKey, claim: Claim) -> Signature {
        key.sign(self.cluster.at(self.version_of(claim.view())), &ScopedClaim(self.id, claim))
    }

    /// Whether `signature` is that of the member at `seat` on `claim`.
    pub fn signed(&self, seat: Seat, claim: Claim, signature: &Signature) -> bool {
        let signer = self.members.get(usize::from(seat)).zip(self.scope(claim.view()));
        signer
            .is_some_and(|(key, scope)| key.signed(scope, &ScopedClaim(self.id, claim), signature))
    }
}

impl Qc {
    /// The QC of the genesis block, whose hash is the instance's id. It needs no votes.
    pub(crate) fn root(instance: &Instance) -> Self {
        Self { position: Position::default(), block: instance.id, votes: BTreeMap::new() }
    }

    /// Whether this is the root's QC or has a quorum of genuine votes. A vote that is also in
    /// `known`, which the caller has signed or verified, is not verified again.
    pub(crate) fn is_valid(&self, instance: &Instance, known: Option<&Qc>) -> bool {
        let known =
            known.filter(|known| (known.position, known.block) == (self.position, self.block));
        let is_new =
            |(seat, vote): &(_, _)| known.and_then(|known| known.votes.get(*seat)) != Some(*vote);
        let with_key =
            |(&seat, &vote): (&Seat, _)| Some((*instance.members.get(usize::from(seat))?, vote));
        let votes: Option<Vec<_>> = self.votes.iter().filter(is_new).map(with_key).collect();
        let said =
            ScopedClaim(instance.id, Claim::Vote { position: self.position, block: self.block });
        *self == Self::root(instance)
            || self.votes.len() >= instance.quorums().quorum()
                && (votes.zip(instance.scope(self.position.view)))
                    .is_some_and(|(votes, scope)| all_signed(scope, &said, &votes))
    }
}

impl Tc {
    /// Whether it has a quorum of genuine timeouts.
    pub(crate) fn is_valid(&self, instance: &Instance) -> bool {
        self.reports.len() >= instance.quorums().quorum()
            && self.reports.iter().all(|(&seat, &(high, signature))| {
                instance.signed(seat, Claim::Timeout { view: self.view, high }, &signature)
            })
    }
}
