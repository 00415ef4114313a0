//! Copy-on-write edits: makes new trees from old ones, touching only the nodes that differ.
//!
//! The result depends on nothing but the inputs, so replicas that make the same edits get the same
//! root. That makes every rule here, such as where a node splits, part of the protocol: a change
//! would make replicas of different releases diverge.

use std::sync::Arc;

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, Disk};

use super::layout::log_of;
use super::{Entry, Forest, Fresh, Key, Missing, Node, is_before, merge};
use crate::Geometry;

/// An inner node is filled with at least this many entries, where there are so many, so that each
/// level is narrower than the one below however long the keys.
const MIN_CHILDREN: usize = 4;
/// A log's leaves are so many times larger, since each is written about once.
const LOG_LEAF_FACTOR: usize = 4;

/// The part of the tree at `root` with the keys from `start` up to, and without, `end`.
pub(crate) struct Cut {
    pub root: Digest,
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

/// The entries of one level that have yet to be put into nodes.
struct Level {
    level: u8,
    entries: Vec<Entry>,
}

/// Makes one edit. It writes nothing to the disk: the caller stores the new nodes under the new
/// root.
pub(crate) struct Editor<'a> {
    node_bytes: usize,
    /// Whether the entries that it makes for child nodes have counts, as from version 2 on.
    counts: bool,
    forest: &'a Forest,
    disk: &'a Disk,
    fresh: &'a mut Fresh,
    /// The leaf that was last taken apart. If it holds one large value, it usually comes out the same.
    last_leaf: Option<(Digest, Arc<Node>)>,
}

/// How much of a node on `level` the entry fills.
fn size(level: u8, (key, value): &Entry) -> usize {
    let is_logged = level == 0 && log_of(key).is_some();
    (key.len() + value.len() + 8).div_ceil(if is_logged { LOG_LEAF_FACTOR } else { 1 })
}

impl<'a> Editor<'a> {
    /// The editor reads from `fresh` as well as from the disk, and puts the nodes that it makes
    /// there.
    pub fn new(
        geometry: Geometry,
        version: ClusterVersion,
        forest: &'a Forest,
        disk: &'a Disk,
        fresh: &'a mut Fresh,
    ) -> Self {
        let (node_bytes, counts) = (geometry.node_bytes, version > ClusterVersion::V1);
        Self { node_bytes, counts, forest, disk, fresh, last_leaf: None }
    }

    fn load(&self, digest: Digest) -> Result<Arc<Node>, Missing> {
        self.fresh.get(&digest).cloned().map_or_else(|| self.forest.load(digest, self.disk), Ok)
    }

    /// Applies sorted `changes` to the tree at `root`, and returns the new root. `None` is the
    /// empty tree.
    pub fn apply(
        &mut self,
        root: Option<Digest>,
        changes: &[(Key, Option<Bytes>)],
    ) -> Result<Option<Digest>, Missing> {
        assert!(changes.is_sorted_by(|(a, _), (b, _)| a < b), "changes are in the order of keys");
        let node = root.map_or_else(|| Ok(Arc::new(Node::new(0, &[]))), |root| self.load(root))?;
        self.last_leaf = root.filter(|_| node.level() == 0).map(|root| (root, node.clone()));
        let entries = self.rewrite(&node, changes)?;
        self.finish(Level { level: node.level(), entries })
    }

    /// The entries that `node` has after `changes`, with changed children rebuilt. They may be too
    /// many or too few for one node, so the caller splits or merges them.
    fn rewrite(
        &mut self,
        node: &Node,
        mut changes: &[(Key, Option<Bytes>)],
    ) -> Result<Vec<Entry>, Missing> {
        if node.level() == 0 {
            return Ok(
                merge(node.entries(), changes.iter().map(|(key, value)| (key, value))).collect()
            );
        }
        let (mut entries, mut orphans) = (Vec::new(), Vec::new());
        for index in 0..node.len() {
            let next = (index + 1 < node.len()).then(|| node.key(index + 1));
            let own;
            (own, changes) =
                changes.split_at(changes.partition_point(|(key, _)| is_before(key, next)));
            if own.is_empty() && orphans.is_empty() {
                entries.push(node.entry(index));
                continue;
            }
            // `orphans` carries the entries of a child that has shrunk too far, to merge with the
            // next.
            let child = self.load(node.child(index))?;
            orphans.extend(self.rewrite(&child, own)?);
            if node.level() == 1 {
                self.forest.forget(node.child(index));
                self.last_leaf = Some((node.child(index), child));
            }
            let filled: usize = orphans.iter().map(|entry| size(node.level() - 1, entry)).sum();
            if next.is_none() || filled >= self.node_bytes / 4 {
                entries.extend(self.build(node.level() - 1, &std::mem::take(&mut orphans)));
            }
        }
        Ok(entries)
    }

    /// Builds one tree from ranges of others, as a successor group does from its predecessors'
    /// states. The `parts` are in order and do not overlap.
    pub fn join(&mut self, parts: &[Cut]) -> Result<Option<Digest>, Missing> {
        let mut pieces = Vec::new();
        for Cut { root, start, end } in parts {
            let root = self.load(*root)?;
            pieces
                .push(Level { level: root.level(), entries: self.clip(&root, start, Some(end))? });
        }
        // The source trees may differ in height, and all leaves must end up at one depth.
        let level = pieces.iter().map(|piece| piece.level).max().unwrap_or(0);
        let raise = |piece: Level| {
            (piece.level..level).fold(piece.entries, |entries, at| self.build(at, &entries))
        };
        let entries = pieces.into_iter().flat_map(raise).collect();
        self.finish(Level { level, entries })
    }

    /// The entries of `node` that lie from `start` up to, and without, `end`. Whole subtrees are
    /// kept by their digests, so only the nodes that an edge passes through are loaded.
    fn clip(
        &mut self,
        node: &Node,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> Result<Vec<Entry>, Missing> {
        let mut entries = Vec::new();
        for index in (0..node.len()).take_while(|&index| is_before(node.key(index), end)) {
            let next = (index + 1 < node.len()).then(|| node.key(index + 1));
            // A child that ends within the range needs no upper bound.
            let end = end.filter(|&end| next.is_none_or(|next| next > end));
            if node.key(index) >= start && (end.is_none() || node.level() == 0) {
                entries.push(node.entry(index));
            } else if node.level() > 0 && is_before(start, next) {
                let clipped = self.clip(&*self.load(node.child(index))?, start, end)?;
                entries.extend(self.build(node.level() - 1, &clipped));
            }
        }
        Ok(entries)
    }

    /// Builds levels on top of `entries` until one node is left, and returns its digest.
    fn finish(
        &mut self,
        Level { mut level, mut entries }: Level,
    ) -> Result<Option<Digest>, Missing> {
        while entries.len() > 1 || level == 0 && !entries.is_empty() {
            (entries, level) = (self.build(level, &entries), level + 1);
        }
        let Some(top) = entries.pop() else { return Ok(None) };
        let mut root = Node::new(level, &[top]).child(0);
        // A root with one child gives way to it.
        loop {
            let node = self.load(root)?;
            if node.level() == 0 || node.len() > 1 {
                return Ok(Some(root));
            }
            root = node.child(0);
        }
    }

    /// Puts `entries` into nodes of about equal size, and returns the entries for those in their
    /// parent.
    fn build(&mut self, level: u8, mut entries: &[Entry]) -> Vec<Entry> {
        let size = |entry: &Entry| size(level, entry);
        let total: usize = entries.iter().map(size).sum();
        // Rounding to the nearest count keeps a node that has grown a little from splitting.
        let share = total.div_ceil(((total + self.node_bytes / 2) / self.node_bytes).max(1));
        let least = if level == 0 { 1 } else { MIN_CHILDREN };
        let mut parents = Vec::new();
        while !entries.is_empty() {
            let mut bytes = 0;
            // A large value gets a leaf of its own, so that its neighbours' writes do not copy it.
            let fits = |(taken, entry): &(usize, &Entry)| {
                let fits = *taken < least || bytes < share && size(entry) <= self.node_bytes;
                bytes += size(entry);
                fits
            };
            let taken;
            (taken, entries) =
                entries.split_at(entries.iter().enumerate().take_while(fits).count());
            let unchanged = self.unchanged_leaf(level, taken);
            parents.push(unchanged.unwrap_or_else(|| self.add(Node::new(level, taken))));
        }
        parents
    }

    /// The entry for the last leaf, if `entries` are its only one. A log grows behind its last leaf, so each large
    /// value in it would otherwise be hashed and stored a second time.
    fn unchanged_leaf(&self, level: u8, entries: &[Entry]) -> Option<Entry> {
        let (digest, leaf) = self.last_leaf.as_ref().filter(|_| level == 0)?;
        (leaf.len() == 1 && entries == [leaf.entry(0)]).then(|| self.entry_for(*digest, leaf))
    }

    /// Keeps a new node in `fresh`, and returns the entry for it in its parent.
    fn add(&mut self, node: Node) -> Entry {
        let digest = Node::digest_of(node.bytes());
        let entry = self.entry_for(digest, &node);
        self.fresh.insert(digest, Arc::new(node));
        entry
    }

    /// A parent's entry for `node`: its first key, with its digest and any count.
    fn entry_for(&self, digest: Digest, node: &Node) -> Entry {
        let count = self.counts.then(|| node.count()).flatten().map(u64::to_le_bytes);
        let value = [&digest.0[..], count.as_ref().map_or(&[], |count| count)].concat();
        (Bytes::copy_from_slice(node.key(0)), value.into())
    }

    /// Returns the root of the same tree with counts for the first `most` leaves that lacked one.
    /// This migrates a tree of version 1 in bounded steps.
    pub fn count_leaves(&mut self, root: Digest, mut most: usize) -> Result<Digest, Missing> {
        Ok(Node::new(1, &[self.recount(root, &mut most)?]).child(0))
    }

    fn recount(&mut self, digest: Digest, leaves: &mut usize) -> Result<Entry, Missing> {
        let node = self.load(digest)?;
        if node.level() == 0 {
            *leaves -= 1;
            return Ok(self.entry_for(digest, &node));
        }
        let mut entries: Vec<_> = node.entries().collect();
        for (index, entry) in entries.iter_mut().enumerate() {
            if *leaves > 0 && node.count_under(index).is_none() {
                *entry = self.recount(node.child(index), leaves)?;
            }
        }
        Ok(self.add(Node::new(node.level(), &entries)))
    }
}
