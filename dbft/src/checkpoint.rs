//! Signed digests of a group's state.
//!
//! Enough signatures to include an honest member make a checkpoint safe to copy. A quorum's, on a
//! sealed one, let the successors start.

use std::collections::BTreeMap;

use rota_core::{ClusterId, Digest, Group, GroupId, PublicKey, Signature, Statement};
use rota_hotstuff::Height;
use serde::{Deserialize, Serialize};

/// More than an honest member vouches for at once.
pub(crate) const MAX_CHECKPOINTS_PER_MEMBER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checkpoint {
    pub group: GroupId,
    /// The last block executed, or 0 for the state that the group started with.
    pub height: Height,
    pub block: Digest,
    /// `None` if there are no items.
    pub root: Option<Digest>,
    pub is_sealed: bool,
}

impl Statement for Checkpoint {
    const PURPOSE: &'static str = "rota checkpoint";
}

/// Each signer holds the state, or did when it signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    pub checkpoint: Checkpoint,
    pub signatures: BTreeMap<PublicKey, Signature>,
}

/// The latest checkpoints that each member of one group has signed.
#[derive(Default)]
pub(crate) struct Tally(BTreeMap<PublicKey, BTreeMap<Checkpoint, Signature>>);

impl Tally {
    /// Takes the signatures that are genuine and of `group`'s members.
    pub fn add(&mut self, attestation: &Attestation, group: &Group, cluster: ClusterId) {
        let checkpoint = attestation.checkpoint;
        for signer in group.keys().filter(|_| checkpoint.group == group.id) {
            if let Some(&signature) = attestation.signatures.get(&signer)
                && !self.0.get(&signer).is_some_and(|signed| signed.contains_key(&checkpoint))
                && signer.signed(cluster, &checkpoint, &signature)
            {
                self.insert(signer, checkpoint, signature);
            }
        }
    }

    pub fn insert(&mut self, signer: PublicKey, checkpoint: Checkpoint, signature: Signature) {
        let signed = self.0.entry(signer).or_default();
        signed.insert(checkpoint, signature);
        if signed.len() > MAX_CHECKPOINTS_PER_MEMBER {
            signed.pop_first();
        }
    }

    pub fn signers(&self, checkpoint: &Checkpoint) -> usize {
        self.0.values().filter(|signed| signed.contains_key(checkpoint)).count()
    }

    pub fn attestation(&self, checkpoint: Checkpoint) -> Attestation {
        let signatures =
            self.0.iter().filter_map(|(&signer, signed)| Some((signer, *signed.get(&checkpoint)?)));
        Attestation { checkpoint, signatures: signatures.collect() }
    }

    /// The latest checkpoint with at least so many `signers`.
    pub fn latest(&self, signers: usize) -> Option<Checkpoint> {
        let all = self.0.values().flat_map(BTreeMap::keys);
        all.filter(|checkpoint| self.signers(checkpoint) >= signers).max().copied()
    }
}
