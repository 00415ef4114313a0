//! Signed digests of a group's state.
//!
//! Enough signatures to include an honest member make a checkpoint safe to copy. A quorum's, on a
//! sealed one, let the successors start.

use std::collections::BTreeMap;

use rota_core::{
    ClusterId, ClusterVersion, Digest, Group, GroupId, PublicKey, Signature, Statement,
};
use rota_hotstuff::Height;
use serde::{Deserialize, Serialize};

/// More than an honest member vouches for at once.
pub(crate) const MAX_CHECKPOINTS_PER_MEMBER: usize = 8;

/// The digest of a group's state after one block, as in PBFT. It lets the log before that block go, and state
/// transfer be checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Encoded", into = "Encoded")]
pub struct Checkpoint {
    pub group: GroupId,
    /// The last block executed, or 0 for the state that the group started with.
    pub height: Height,
    pub block: Digest,
    /// `None` if there are no items.
    pub root: Option<Digest>,
    pub is_sealed: bool,
    /// The cluster version by whose rules the group executes its next block.
    pub version: ClusterVersion,
}

/// \[S31\] Release 1 ends a checkpoint with `is_sealed`, as 0 or 1. The last number here is that, plus two
/// for each version after the first.
#[derive(Serialize, Deserialize)]
struct Encoded(GroupId, Height, Digest, Option<Digest>, u16);

impl From<Checkpoint> for Encoded {
    fn from(Checkpoint { group, height, block, root, is_sealed, version }: Checkpoint) -> Self {
        Self(group, height, block, root, version.0.saturating_sub(1) << 1 | u16::from(is_sealed))
    }
}

impl From<Encoded> for Checkpoint {
    fn from(Encoded(group, height, block, root, last): Encoded) -> Self {
        let (is_sealed, version) = (last & 1 == 1, ClusterVersion((last >> 1) + 1));
        Self { group, height, block, root, is_sealed, version }
    }
}

impl Statement for Checkpoint {
    const PURPOSE: &'static str = "rota checkpoint";

    fn digest(&self, cluster: ClusterId) -> Digest {
        Digest::of(Self::PURPOSE, &(cluster.at(self.version), self))
    }
}

/// A checkpoint with members' signatures. Each signer holds the state, or did when it signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedCheckpoint {
    pub checkpoint: Checkpoint,
    pub signatures: BTreeMap<PublicKey, Signature>,
}

/// The latest checkpoints that each member of one group has signed.
pub(crate) struct Tally {
    needed: usize,
    by_signer: BTreeMap<PublicKey, BTreeMap<Checkpoint, Signature>>,
    /// The latest with enough signers. It is kept whole, so that a liar cannot take its signature
    /// back by signing more.
    certified: Option<SignedCheckpoint>,
}

impl Tally {
    pub fn needing(signers: usize) -> Self {
        Self { needed: signers, by_signer: BTreeMap::new(), certified: None }
    }

    /// Takes the signatures that are genuine and of `group`'s members.
    pub fn add(&mut self, attestation: &SignedCheckpoint, group: &Group, cluster: ClusterId) {
        let checkpoint = attestation.checkpoint;
        let mut known = self.attestation(checkpoint);
        for signer in group.keys().filter(|_| checkpoint.group == group.id) {
            if let Some(&signature) = attestation.signatures.get(&signer)
                && !known.signatures.contains_key(&signer)
                && signer.signed(cluster, &checkpoint, &signature)
            {
                known.signatures.insert(signer, signature);
                let signed = self.by_signer.entry(signer).or_default();
                signed.insert(checkpoint, signature);
                // A faulty member can sign any number of checkpoints, and so pushes out only its own.
                if signed.len() > MAX_CHECKPOINTS_PER_MEMBER {
                    signed.pop_first();
                }
            }
        }
        if known.signatures.len() >= self.needed && self.certified() <= Some(checkpoint) {
            self.certified = Some(known);
        }
    }

    /// `checkpoint` with all the signatures that are known for it.
    pub fn attestation(&self, checkpoint: Checkpoint) -> SignedCheckpoint {
        let certified =
            self.certified.iter().filter(|certified| certified.checkpoint == checkpoint);
        let recent = self
            .by_signer
            .iter()
            .filter_map(|(&signer, signed)| Some((signer, *signed.get(&checkpoint)?)));
        SignedCheckpoint {
            checkpoint,
            signatures: certified.flat_map(|c| c.signatures.clone()).chain(recent).collect(),
        }
    }

    pub fn has_enough(&self, checkpoint: Checkpoint) -> bool {
        self.attestation(checkpoint).signatures.len() >= self.needed
    }

    /// The latest checkpoint with enough signers. It never goes back.
    pub fn certified(&self) -> Option<Checkpoint> {
        self.certified.as_ref().map(|certified| certified.checkpoint)
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Settings, fixtures};

    use super::*;

    #[test]
    fn a_certificate_needs_distinct_members_and_none_can_take_its_signature_back() {
        let config = fixtures::genesis(4, Settings::default(), 0).config();
        let (group, mut tally) = (config.groups().next().unwrap(), Tally::needing(2));
        let mut add = |height, signers: &[usize]| {
            let checkpoint = Checkpoint {
                group: group.id,
                height: Height(height),
                block: Digest([0; 32]),
                root: None,
                is_sealed: false,
                version: ClusterVersion::V1,
            };
            let sign = |&n| {
                (fixtures::member(n).key, fixtures::key(n).sign(config.cluster(), &checkpoint))
            };
            tally.add(
                &SignedCheckpoint { checkpoint, signatures: signers.iter().map(sign).collect() },
                &group,
                config.cluster(),
            );
            tally.certified().map(|certified| certified.height.0)
        };
        assert_eq!([add(1, &[0, 9]), add(1, &[0]), add(1, &[3])], [None, None, Some(1)]);
        (100..120).for_each(|boast| assert_eq!(add(boast, &[3]), Some(1)));
        assert_eq!([add(2, &[0, 3]), add(1, &[1, 2])], [Some(2), Some(2)]);
    }
}
