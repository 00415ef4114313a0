//! The content-addressed store of tree nodes. Trees that share a node store it once, whether they
//! are checkpoints of one group or the states of a predecessor and its successor.
//!
//! One invariant: *a node is on disk only if all below it are.*
//!
//! # Garbage collection
//!
//! A tree is kept while its root is *held*. There are no reference counts, and no marking of live
//! nodes. A root that is let go becomes a candidate for deletion. A candidate's level and first key
//! say where in a tree it would have to be, so one descent from each held root shows whether it is
//! still in use. If it is, so is its whole subtree. If not, it is deleted and its children become
//! candidates. The cost therefore follows the garbage, and not the size of the state.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Cache, Digest, Disk, Table, codec};
use serde::Deserialize;

use super::garbage::{Candidate, Garbage};
use super::{Node, Wanted, is_before};

/// The key of the stored set of held roots.
const ROOTS: &[u8] = b"roots";

/// How many nodes one step of garbage collection looks at. A checkpoint lets go of much at once,
/// and clients should not notice.
const COLLECTED_AT_ONCE: usize = 128;
/// How many more it looks at for each node written since the last step, so that it keeps up.
const COLLECTED_PER_STORED: usize = 2;
const MAX_COLLECTED_AT_ONCE: usize = 2048;

const CACHE_BYTES: usize = 80 << 20;
const CACHED_NODES: usize = 20_000;
const NODE_OVERHEAD_BYTES: usize = 192;
/// A node of this size holds one large value. Of those that are written, only the latest is cached, since a run of such writes
/// would fill the cache with values that nobody may ask for.
const MIN_BULKY_BYTES: usize = 64 << 10;
/// A full cache takes one in so many of the leaves that clients' reads have had to read. A leaf that is read often
/// soon gets in. Where none is, each would push out another as good, and leave the next read a cold buffer.
const READS_PER_CACHED_LEAF: usize = 8;

/// Nodes that are only in memory, by digest.
pub(crate) type Fresh = BTreeMap<Digest, Arc<Node>>;

/// The digest of a node that is needed and is not on disk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Missing(pub Digest);

impl Missing {
    /// Reports damage to the store, for a tree that should have been whole.
    pub fn report(self, disk: &Disk) {
        disk.report_damage(format!("state node {} is missing", self.0));
    }
}

/// All of one node's state trees, with a cache of their nodes.
pub(crate) struct Forest {
    /// The held roots. What is under them is kept, and all else is garbage.
    roots: BTreeSet<Digest>,
    garbage: Garbage,
    /// How many nodes have been written since the last step of garbage collection.
    newly_stored: usize,
    cache: RefCell<Cache<Arc<Node>>>,
    /// The bulky nodes that were stored last. They are cached until the next are, since the next slice of writes
    /// begins where this one has ended.
    last_bulky: Vec<Digest>,
    /// The leaf of the last lookup, and its tree's root. A write looks its key up again, and long work goes
    /// from each key to the next.
    last_leaf: RefCell<Option<(Digest, Arc<Node>)>>,
    /// How many leaves have been read for clients while the cache was full.
    uncached_leaves: Cell<usize>,
}

/// A stored node's bytes, decoded without a copy.
#[derive(Deserialize)]
struct Stored(#[serde(deserialize_with = "codec::shared")] Bytes);

/// A node, and the first key of the one after it on its level.
struct Place {
    node: Arc<Node>,
    following: Option<Bytes>,
}

impl Place {
    fn covers(&self, key: &[u8]) -> bool {
        key >= self.node.key(0) && is_before(key, self.following.as_deref())
    }
}

/// What one step of a scan has found.
pub(super) struct ScanStep {
    /// `None` if the way down has led to no leaf with a wanted entry. There may be one further on.
    pub leaf: Option<Arc<Node>>,
    /// The key to go on from, or `None` at the end of the tree.
    pub following: Option<Bytes>,
}

impl Forest {
    pub fn open(disk: &Disk) -> Self {
        let roots = disk.get(Table::Groups, ROOTS).unwrap_or_default();
        let weigh = |node: &Arc<Node>| node.bytes().len() + 8 * node.len() + NODE_OVERHEAD_BYTES;
        let cache = Cache::weighing(weigh, CACHE_BYTES, CACHED_NODES).into();
        Self {
            roots,
            garbage: Garbage::open(disk),
            newly_stored: 0,
            cache,
            last_bulky: Vec::new(),
            last_leaf: None.into(),
            uncached_leaves: Cell::new(0),
        }
    }

    /// Reads a node through the cache.
    pub fn load(&self, digest: Digest, disk: &Disk) -> Result<Arc<Node>, Missing> {
        if let Some(node) = self.cache.borrow().get(digest) {
            return Ok(node.clone());
        }
        self.fetch(digest, disk)
    }

    /// Reads a node that is not in the cache, and as a rule caches it.
    fn fetch(&self, digest: Digest, disk: &Disk) -> Result<Arc<Node>, Missing> {
        let node = Arc::new(Self::read(digest, disk).ok_or(Missing(digest))?);
        if self.is_worth_caching(&node, disk) {
            self.cache.borrow_mut().insert(digest, node.clone());
        }
        Ok(node)
    }

    /// Execution writes the leaves that it reads, and a parked read may need its own for a further attempt.
    fn is_worth_caching(&self, node: &Node, disk: &Disk) -> bool {
        let is_passing = node.level() == 0 && disk.is_attempting() && !disk.has_fetched();
        if !is_passing || !self.cache.borrow().is_full() {
            return true;
        }
        self.uncached_leaves.update(|leaves| leaves.wrapping_add(1));
        self.uncached_leaves.get().is_multiple_of(READS_PER_CACHED_LEAF)
    }

    /// Evicts a leaf that has been rewritten. Only older trees have it, and it would crowd out the
    /// new.
    pub fn forget(&self, digest: Digest) {
        self.cache.borrow_mut().remove(digest);
    }

    /// Goes down from `root` for as long as `step` names a child. Returns `None` if a node is
    /// missing, which it has reported as damage.
    fn walk<T>(
        &self,
        root: Digest,
        disk: &Disk,
        mut step: impl FnMut(&Arc<Node>) -> ControlFlow<T, Digest>,
    ) -> Option<T> {
        let mut digest = root;
        loop {
            let cached = self.cache.borrow().get(digest).map(&mut step);
            let fetched = || self.fetch(digest, disk).map_err(|missing| missing.report(disk)).ok();
            match cached.or_else(|| fetched().as_ref().map(&mut step))? {
                Break(found) => return Some(found),
                Continue(child) => digest = child,
            }
        }
    }

    /// The value of `key` in the tree at `root`.
    pub(super) fn find(&self, root: Digest, key: &[u8], disk: &Disk) -> Option<Bytes> {
        let mut last = self.last_leaf.borrow_mut();
        if let Some((_, leaf)) = last.as_ref().filter(|(of, _)| *of == root) {
            match leaf.search(key) {
                Ok(index) => return Some(leaf.value(index)),
                Err(index) if 0 < index && index < leaf.len() => return None,
                Err(_) => {}
            }
        }
        let leaf = self.walk(root, disk, |node| match node.level() {
            0 => Break(node.clone()),
            _ => Continue(node.child(node.child_for(key))),
        })?;
        let (_, leaf) = last.insert((root, leaf));
        leaf.search(key).ok().map(|index| leaf.value(index))
    }

    /// One step of a scan: finds the first leaf that may have a `wanted` entry at or after `key`.
    /// `None` has been reported as damage.
    pub(super) fn leaf_from(
        &self,
        root: Digest,
        key: &[u8],
        wanted: Wanted,
        disk: &Disk,
    ) -> Option<ScanStep> {
        let mut following = None;
        self.walk(root, disk, |node| {
            if node.level() == 0 {
                return Break(ScanStep { leaf: Some(node.clone()), following: following.take() });
            }
            let may_have_one =
                |&at: &usize| wanted == Wanted::All || node.count_under(at) != Some(0);
            let Some(index) = (node.child_for(key)..node.len()).find(may_have_one) else {
                return Break(ScanStep { leaf: None, following: following.take() });
            };
            if index + 1 < node.len() {
                following = Some(node.bytes().slice_ref(node.key(index + 1)));
            }
            Continue(node.child(index))
        })
    }

    /// For a scan that has missed the leaf of `key`: has up to `leaves` more fetched with it, as far as `end`.
    pub(super) fn read_ahead(
        &self,
        root: Digest,
        (key, end): (&[u8], Option<&[u8]>),
        mut leaves: usize,
        disk: &Disk,
    ) {
        let mut next = Some(Bytes::copy_from_slice(key));
        while let Some(from) = next.take().filter(|from| leaves > 0 && is_before(from, end))
            && let Some(Place { node, following }) = self.descend(root, &from, 1, disk)
            && node.level() == 1
        {
            let first = node.child_for(&from) + usize::from(from == key);
            for at in
                (first..node.len()).take_while(|&at| is_before(node.key(at), end)).take(leaves)
            {
                if self.cache.borrow().get(node.child(at)).is_none() {
                    disk.read_ahead(Table::Nodes, &node.child(at).0);
                }
                leaves -= 1;
            }
            next = following;
        }
    }

    /// How many live keys there are from `start` up to, and without, `end`. It loads the nodes along those two
    /// edges, and any between them that lack their counts.
    pub(super) fn count(
        &self,
        root: Digest,
        start: &[u8],
        end: Option<&[u8]>,
        disk: &Disk,
    ) -> Result<u64, Missing> {
        let node = self.load(root, disk)?;
        if node.level() == 0 {
            return Ok(node.count_among(node.within(start, end)));
        }
        let children =
            (node.child_for(start)..node.len()).filter(|&at| is_before(node.key(at), end));
        let counts = children.map(|index| {
            let end = end.filter(|&end| index + 1 == node.len() || node.key(index + 1) > end);
            let whole =
                node.count_under(index).filter(|_| node.key(index) >= start && end.is_none());
            whole.map_or_else(|| self.count(node.child(index), start, end, disk), Ok)
        });
        counts.sum()
    }

    /// The node on `level` under which `key` belongs, or the root if the tree is lower than that.
    fn descend(&self, root: Digest, key: &[u8], level: u8, disk: &Disk) -> Option<Place> {
        let mut following = None;
        self.walk(root, disk, |node| {
            if node.level() <= level {
                return Break(Place { node: node.clone(), following: following.take() });
            }
            let index = node.child_for(key);
            if index + 1 < node.len() {
                following = Some(node.bytes().slice_ref(node.key(index + 1)));
            }
            Continue(node.child(index))
        })
    }

    /// Reads a node from the disk and verifies its hash. It leaves the cache alone, so that serving
    /// a state transfer does not evict what execution needs.
    pub fn read(digest: Digest, disk: &Disk) -> Option<Node> {
        let Stored(bytes) = disk.get(Table::Nodes, &digest.0)?;
        if Node::digest_of(&bytes) != digest {
            disk.report_damage(format!("state node {digest} does not match its hash"));
            return None;
        }
        let node = Node::parse(bytes);
        if node.is_none() {
            disk.report_undecodable("a node of a group's state tree");
        }
        node
    }

    /// Whether `root` is held, and its tree therefore whole.
    pub fn holds(&self, root: Digest) -> bool {
        self.roots.contains(&root)
    }

    /// Stores the `fresh` nodes under `root`, whose other nodes are on disk, and holds it until the
    /// next [`Forest::retain`] that leaves it out.
    pub fn store_tree(&mut self, root: Digest, fresh: &Fresh, disk: &mut Disk) {
        let (mut unwritten, mut bulky) = (vec![root], Vec::new());
        while let Some(digest) = unwritten.pop() {
            if let Some(node) = fresh.get(&digest) {
                disk.put(Table::Nodes, &digest.0, node.bytes());
                self.cache.get_mut().insert(digest, node.clone());
                unwritten.extend(node.children());
                bulky.extend((node.bytes().len() >= MIN_BULKY_BYTES).then_some(digest));
                self.newly_stored += 1;
            }
        }
        if !bulky.is_empty() {
            std::mem::replace(&mut self.last_bulky, bulky)
                .into_iter()
                .for_each(|it| self.forget(it));
        }
        self.roots.insert(root);
        disk.put(Table::Groups, ROOTS, &self.roots);
    }

    /// Stores a downloaded node whose children are on disk. It starts as a candidate for deletion,
    /// so an abandoned download leaks nothing, and stays only if a held root comes to reach it.
    pub fn store_node(&mut self, digest: Digest, node: &Node, disk: &mut Disk) {
        disk.put(Table::Nodes, &digest.0, node.bytes());
        self.garbage.push(vec![Candidate::of(digest, node)], disk);
    }

    /// Lets go of every held root that is not `wanted`.
    pub fn retain(&mut self, wanted: &[Digest], disk: &mut Disk) {
        let dropped: Vec<_> = self.roots.extract_if(.., |root| !wanted.contains(root)).collect();
        for &root in &dropped {
            if let Ok(node) = self.load(root, disk) {
                self.garbage.push(vec![Candidate::of(root, &node)], disk);
            }
        }
        if !dropped.is_empty() {
            disk.put(Table::Groups, ROOTS, &self.roots);
        }
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    /// One bounded step of garbage collection. Higher levels go first, so a parent is deleted
    /// before its children, which keeps the invariant.
    pub fn collect(&mut self, disk: &mut Disk) {
        let earned = COLLECTED_PER_STORED * std::mem::take(&mut self.newly_stored);
        let mut seen = 0;
        while seen < MAX_COLLECTED_AT_ONCE.min(COLLECTED_AT_ONCE + earned)
            && !disk.has_freed_enough()
            && let Some(candidates) = self.garbage.pop(disk)
        {
            seen += candidates.len();
            let mut unheld = self.unheld(candidates, disk).into_iter();
            while !disk.has_freed_enough()
                && let Some(candidate) = unheld.next()
            {
                if let Some(Ok(node)) =
                    (candidate.level > 0).then(|| self.load(candidate.digest, disk))
                {
                    seen += node.len();
                    let children = (0..node.len()).map(|index| Candidate::child_of(&node, index));
                    self.garbage.push(self.unheld(children.collect(), disk), disk);
                }
                disk.free(Table::Nodes, &candidate.digest.0);
                self.cache.get_mut().remove(candidate.digest);
            }
            // What this batch had no room to delete goes back into the queue.
            self.garbage.push(unheld.collect(), disk);
        }
    }

    /// The candidates that no held root reaches. A node can stand in only one place of a tree, the
    /// one that its level and first key lead to. Siblings mostly share a parent there, which is
    /// reused.
    fn unheld(&self, mut candidates: Vec<Candidate>, disk: &Disk) -> Vec<Candidate> {
        for &root in &self.roots {
            let mut parent: Option<Place> = None;
            candidates.retain(|Candidate { digest, level, first_key }| {
                let known = parent.take().filter(|parent| parent.covers(first_key));
                parent = known.or_else(|| self.descend(root, first_key, level + 1, disk));
                // If the descent has met damage, the candidate is taken to be in use.
                parent.as_ref().is_some_and(|Place { node, .. }| {
                    let holds =
                        node.level() > *level && node.child(node.child_for(first_key)) == *digest;
                    !holds && root != *digest
                })
            });
        }
        candidates
    }
}
