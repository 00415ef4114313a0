//! Excerpts: parts of a body, with Merkle proofs built in. The subtrees that are left out are
//! replaced by their digests, so an excerpt has the digest of the whole, and proves itself against
//! the signed header.

use serde::{Deserialize, Serialize};

use crate::trie::{Gap, Key, Trie, Value};
use crate::{Affairs, Body, Digest, Epoch, Member, PublicKey, Removal, Ring, RingId, TablePolicy};

/// Which excerpt is wanted.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Focus {
    /// The place in each of the tries that the excerpt is cut around.
    pub path: u64,
    pub width: Width,
    /// Whether the [`Affairs`] are wanted. Those of a small cluster come anyway.
    pub with_affairs: bool,
}

impl Focus {
    pub fn new(path: u64, width: Width) -> Self {
        Self { path, width, with_affairs: false }
    }
}

/// How large an excerpt is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Width {
    /// All of a small trie and one leaf of a large one, since a new client asks several nodes at once.
    Glimpse,
    /// Up to 6 KiB of the ring.
    Narrow,
    /// Up to 200 KiB of the ring.
    Wide,
}

impl Width {
    pub fn entries(self) -> usize {
        if self == Self::Wide { 2048 } else { 64 }
    }

    pub(super) fn cut<K: Key, V: Value>(self, trie: &Trie<K, V>, path: u64) -> Trie<K, V> {
        let is_one_leaf = self == Self::Glimpse && trie.len() > self.entries();
        trie.around(path, if is_one_leaf { 0 } else { self.entries() })
    }
}

/// A body or a part of one, as it travels. Its [`Labels`](crate::Labels) travel beside it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Excerpt {
    pub(super) ring: Trie<RingId, Member>,
    pub(super) revoked: Trie<PublicKey, Epoch>,
    pub(super) removed: Trie<PublicKey, Removal>,
    pub(super) tables: Trie<Digest, TablePolicy>,
    /// The affairs, or their digest if they are left out.
    pub(super) affairs: Result<Affairs, Digest>,
}

impl Body {
    pub fn excerpt(&self, focus: Focus) -> Excerpt {
        let Focus { path, width, with_affairs } = focus;
        let is_small = self.ring.size() <= Width::Narrow.entries();
        Excerpt {
            ring: width.cut(self.ring.by_position(), path),
            revoked: width.cut(&self.revoked, path),
            removed: width.cut(&self.removed, path),
            // A policy can be as large as many members.
            tables: self.tables.around(path, width.entries() / 32),
            affairs: match self.omitted {
                None if with_affairs || is_small => Ok(self.affairs()),
                _ => Err(self.affairs_digest()),
            },
        }
    }

    /// The union of two parts of one body.
    pub(super) fn with(&self, other: &Self) -> Self {
        Self {
            ring: self.ring.with(&other.ring),
            revoked: self.revoked.with(&other.revoked),
            removed: self.removed.with(&other.removed),
            tables: self.tables.with(&other.tables),
            ..if self.omitted.is_some() { other.clone() } else { self.clone() }
        }
        .with_labels(self.labels().with(&other.labels()))
    }

    /// The excerpt to ask for next so as to have the whole body; `None` if it is whole.
    pub fn missing(&self) -> Option<Focus> {
        let gaps = [
            self.ring.by_position().gap(),
            self.revoked.gap(),
            self.removed.gap(),
            self.tables.gap(),
            self.labels().gap(),
        ];
        let Gap(path) = gaps.into_iter().flatten().next().or(self.omitted.map(|_| Gap(0)))?;
        Some(Focus { path, width: Width::Wide, with_affairs: self.omitted.is_some() })
    }

    /// A measure of progress, close to the number of entries held. It rises with each excerpt that
    /// adds anything.
    pub fn held(&self) -> usize {
        let tries = self.ring.by_position().weight()
            + self.revoked.weight()
            + self.removed.weight()
            + self.tables.weight()
            + self.labels().weight();
        tries + usize::from(self.omitted.is_none())
    }
}

impl From<Excerpt> for Body {
    fn from(Excerpt { ring, revoked, removed, tables, affairs }: Excerpt) -> Self {
        let body = Self { ring: Ring::from(ring), revoked, removed, tables, ..Self::default() };
        match affairs {
            Ok(affairs) => body.with_affairs(affairs),
            Err(digest) => Self { omitted: Some(digest), ..body },
        }
    }
}

impl From<Body> for Excerpt {
    fn from(body: Body) -> Self {
        let affairs = body.omitted.map_or_else(|| Ok(body.affairs()), Err);
        let ring = body.ring.by_position().clone();
        Self { ring, revoked: body.revoked, removed: body.removed, tables: body.tables, affairs }
    }
}
