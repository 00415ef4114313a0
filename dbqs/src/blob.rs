//! Blobs: immutable files of any size, stored as Merkle trees of content-addressed chunks.
//!
//! A blob's id is the key of its root, so a reader can check every chunk against the id alone.
//! Leaves hold [`LEAF_BYTES`] of data each, except the last. An index lists up to [`FANOUT`]
//! children with their sizes. The shape follows from the length alone, so equal bytes have one id.

use bytes::Bytes;
use rota_core::{Digest, codec};
use serde::{Deserialize, Serialize};

use crate::{Chunk, MAX_VALUE_BYTES};

/// How much of a blob one leaf holds.
pub const LEAF_BYTES: usize = MAX_VALUE_BYTES;
/// The most children that an index lists.
pub const FANOUT: usize = 4096;
/// The most levels of indexes, which is enough for any length that fits in 64 bits.
pub const MAX_DEPTH: usize = 4;

/// A leaf's first byte. An index starts with the encoding's format, which is never zero.
const LEAF: u8 = 0;

/// A subtree, and how many bytes of the blob it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    pub key: Digest,
    pub bytes: u64,
}

/// A decoded chunk of a blob.
#[derive(Debug, PartialEq, Eq)]
pub enum Node {
    Leaf(Bytes),
    Index(Vec<Child>),
}

impl Node {
    /// Decodes a chunk; `None` if it is neither a leaf nor a well-formed index.
    pub fn parse(chunk: &Bytes) -> Option<Self> {
        if *chunk.first()? == LEAF {
            return Some(Self::Leaf(chunk.slice(1..)));
        }
        let children: Vec<Child> = codec::unpack(chunk).ok()?;
        // An empty child would let a small tree cost any amount of work.
        let is_sound =
            (1..=FANOUT).contains(&children.len()) && children.iter().all(|c| c.bytes > 0);
        is_sound.then_some(Self::Index(children))
    }

    /// How many bytes of the blob lie under this node; `None` if the children's sizes overflow.
    pub fn bytes(&self) -> Option<u64> {
        match self {
            Self::Leaf(data) => Some(data.len() as u64),
            Self::Index(children) => {
                children.iter().try_fold(0u64, |sum, c| sum.checked_add(c.bytes))
            }
        }
    }
}

/// A leaf with no data yet. Append up to [`LEAF_BYTES`] to it, and give it to [`Builder::push`].
pub fn empty_leaf() -> Vec<u8> {
    vec![LEAF]
}

/// Builds the tree as the leaves go by, holding one unfinished index for each level.
#[derive(Default)]
pub struct Builder {
    levels: Vec<Vec<Child>>,
}

impl Builder {
    /// Adds the next leaf. Returns the chunks to store: the leaf, and any index that it completes.
    pub fn push(&mut self, leaf: Vec<u8>) -> Vec<Chunk> {
        let bytes = leaf.len().saturating_sub(1) as u64;
        let mut chunks = Vec::new();
        self.add(0, leaf.into(), bytes, &mut chunks);
        chunks
    }

    /// Returns the last chunks to store, and the blob's id.
    pub fn finish(mut self) -> (Vec<Chunk>, Digest) {
        let mut chunks = if self.levels.is_empty() { self.push(empty_leaf()) } else { Vec::new() };
        let mut level = 0;
        loop {
            match self.levels[level][..] {
                [root] if level + 1 == self.levels.len() => return (chunks, root.key),
                [] => {}
                _ => self.close(level, &mut chunks),
            }
            level += 1;
        }
    }

    fn add(&mut self, level: usize, chunk: Bytes, bytes: u64, chunks: &mut Vec<Chunk>) {
        self.levels.resize_with(self.levels.len().max(level + 1), Vec::new);
        assert!(self.levels[level].len() < FANOUT, "a full index is closed at once");
        let chunk = Chunk::new(chunk);
        self.levels[level].push(Child { key: chunk.key(), bytes });
        chunks.push(chunk);
        if self.levels[level].len() == FANOUT {
            self.close(level, chunks);
        }
    }

    /// Turns the children gathered at `level` into an index one level up.
    fn close(&mut self, level: usize, chunks: &mut Vec<Chunk>) {
        let children = std::mem::take(&mut self.levels[level]);
        let bytes = children.iter().map(|child| child.bytes).sum();
        self.add(level + 1, codec::pack(&children), bytes, chunks);
    }
}
