//! \[S47\] Which of several salvaged copies of an item has every acknowledged write.
//!
//! A write may have been acknowledged on its block's QC alone, so a salvage replays certified blocks that it does not
//! know to have committed. Some of those have lost a view change, and can give a copy the higher sequence number
//! although it lacks the write. A block's position tells: all that is certified above an acknowledged block
//! descends from it.

use rota_core::Epoch;
use rota_hotstuff::{Height, Position};
use serde::{Deserialize, Serialize};

/// How far a salvaged disk had come in the log of the group that its copy of an item is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    /// The group's epoch of birth. A group starts with all that its predecessors have acknowledged.
    pub birth: Epoch,
    pub committed: Height,
    /// The position of the last block replayed. `None` if the disk has no certified block above the committed ones,
    /// as after a state transfer.
    pub certified: Option<Position>,
}

impl Provenance {
    /// The latest of some `copies`.
    pub fn latest<T>(copies: impl Iterator<Item = (T, Self)> + Clone) -> Option<T> {
        let rank = |(_, it): &(T, Self)| (it.birth, it.committed, it.certified.is_some());
        let (furthest, provenance) = copies.clone().max_by_key(rank)?;
        if provenance.certified.is_none() {
            return Some(furthest);
        }
        copies.max_by_key(|(_, it)| (it.birth, it.certified)).map(|(copy, _)| copy)
    }
}
