//! Parts of a trie, which serve as Merkle proofs: how they are cut, joined and encoded. A part that
//! a peer sent is worth nothing until its summary has been compared with a signed one.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Gap, Key, MAX_DEPTH, Shape, Trie, Value, side};
use crate::{Digest, codec};

/// The limit on the nodes of one encoded trie: twice what the largest ring has.
const MAX_PIECES: usize = 1 << 16;

impl<K: Key, V: Value> Trie<K, V> {
    /// The part that holds one subtree on `path`, with stubs for all else. That subtree is the
    /// largest with at most `entries` entries, or else a leaf.
    pub fn around(&self, path: u64, entries: usize) -> Self {
        match &self.0.shape {
            Shape::Fork(halves) if self.len() > entries => {
                let mut kept = halves.each_ref().map(Self::stub);
                kept[side(path, 0)] = halves[side(path, 0)].around(path << 1, entries);
                Self::new(Shape::Fork(kept))
            }
            _ => self.clone(),
        }
    }

    fn stub(&self) -> Self {
        match self.summary() {
            (0, _) => self.clone(),
            (len, digest) => Self::new(Shape::Stub(len as u32, digest)),
        }
    }

    /// The union of two parts of one trie.
    pub fn with(&self, other: &Self) -> Self {
        match (&self.0.shape, &other.0.shape) {
            (Shape::Stub(..), _) => other.clone(),
            (Shape::Fork([low, high]), Shape::Fork(theirs)) if self.held() < self.len() => {
                Self::new(Shape::Fork([low.with(&theirs[0]), high.with(&theirs[1])]))
            }
            _ => self.clone(),
        }
    }

    /// A measure of how much is held. Nodes count as well as entries, since a part may show no more
    /// than that a leaf is empty.
    pub fn weight(&self) -> usize {
        self.held() + self.nodes().count()
    }

    /// The first part that is not held; `None` if the trie is whole.
    pub fn gap(&self) -> Option<Gap> {
        match &self.0.shape {
            _ if self.held() == self.len() => None,
            Shape::Fork([low, high]) => {
                let in_high = || high.gap().map(|Gap(path)| Gap(path >> 1 | 1 << (MAX_DEPTH - 1)));
                low.gap().map(|Gap(path)| Gap(path >> 1)).or_else(in_high)
            }
            _ => Some(Gap(0)),
        }
    }
}

/// One encoded node. Nodes travel as a flat list in pre-order, so no input can make the decoder
/// recurse deeper than `MAX_DEPTH`.
#[derive(Serialize, Deserialize)]
enum Piece<'a, K: Clone, V: Clone> {
    Leaf(Cow<'a, [(K, V)]>),
    Fork,
    Stub(u32, Digest),
}

impl<K: Key, V: Value> Serialize for Trie<K, V> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let pieces = self.nodes().map(|node| match &node.0.shape {
            Shape::Leaf(entries) => Piece::Leaf(entries.into()),
            Shape::Fork(_) => Piece::Fork,
            Shape::Stub(len, digest) => Piece::Stub(*len, *digest),
        });
        pieces.collect::<Vec<_>>().serialize(to)
    }
}

impl<'de, K: Key + Deserialize<'de>, V: Value + Deserialize<'de>> Deserialize<'de> for Trie<K, V> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut pieces = codec::at_most::<MAX_PIECES, _, Piece<K, V>>(from)?.into_iter();
        let trie = assemble(&mut pieces, 0).filter(|_| pieces.len() == 0);
        trie.ok_or_else(|| de::Error::custom("the pieces make no trie"))
    }
}

fn assemble<K: Key, V: Value>(
    pieces: &mut std::vec::IntoIter<Piece<K, V>>,
    depth: u32,
) -> Option<Trie<K, V>> {
    Some(Trie::new(match pieces.next()? {
        Piece::Leaf(entries) => Shape::Leaf(entries.into_owned()),
        Piece::Fork if depth < MAX_DEPTH => {
            Shape::Fork([assemble(pieces, depth + 1)?, assemble(pieces, depth + 1)?])
        }
        Piece::Stub(len @ 1.., digest) => Shape::Stub(len, digest),
        Piece::Fork | Piece::Stub(..) => return None,
    }))
}
