//! Binary Merkle trees. A node without a sibling moves up unchanged, and the root covers the
//! number of leaves, so a proof also shows where its leaf stands.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// A Merkle tree over a list, so that one signature on its root covers every element.
#[derive(Debug)]
pub struct Tree {
    /// The leaves first; the last level holds at most one node.
    levels: Vec<Vec<Digest>>,
}

/// An inclusion proof: the path from one leaf to the root.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    pub index: u32,
    pub leaves: u32,
    siblings: Vec<Digest>,
}

impl Tree {
    pub fn new<T: Serialize>(leaves: &[T]) -> Self {
        let mut levels = vec![leaves.iter().map(leaf).collect::<Vec<_>>()];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let parent = |pair: &[Digest]| pair.get(1).map_or(pair[0], |&b| join(pair[0], b));
            levels.push(level.chunks(2).map(parent).collect());
        }
        Self { levels }
    }

    pub fn root(&self) -> Digest {
        let top = self.levels.last().and_then(|level| level.first());
        root(self.levels[0].len() as u32, top.copied())
    }

    pub fn prove(&self, index: usize) -> Proof {
        let siblings = self.levels.iter().enumerate();
        Proof {
            index: index as u32,
            leaves: self.levels[0].len() as u32,
            siblings: siblings
                .filter_map(|(up, row)| row.get((index >> up) ^ 1))
                .copied()
                .collect(),
        }
    }
}

impl Proof {
    /// The root of the tree that holds `value` at this place; `None` if the proof is malformed. The
    /// caller compares it with a root that it trusts.
    pub fn root<T: Serialize>(&self, value: &T) -> Option<Digest> {
        let (mut index, mut width) = (self.index, self.leaves);
        let mut siblings = self.siblings.iter().copied();
        let mut node = (index < width).then(|| leaf(value))?;
        while width > 1 {
            if index % 2 == 1 {
                node = join(siblings.next()?, node);
            } else if index + 1 < width {
                node = join(node, siblings.next()?);
            }
            (index, width) = (index / 2, width.div_ceil(2));
        }
        siblings.next().is_none().then(|| root(self.leaves, Some(node)))
    }
}

fn leaf<T: Serialize>(value: &T) -> Digest {
    Digest::of("rota merkle leaf", value)
}

fn join(left: Digest, right: Digest) -> Digest {
    // Without length prefixes, the two digests fill exactly one block of the hash.
    Digest::of_bytes("rota merkle node", [left.0, right.0].as_flattened())
}

fn root(leaves: u32, top: Option<Digest>) -> Digest {
    Digest::of("rota merkle root", &(leaves, top))
}
