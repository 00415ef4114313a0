//! The nodes on disk, by digest. Trees that share a node store it once.
//!
//! One invariant: *a node is on disk only if all below it are.*

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Cache, Digest, Disk, Table, codec};
use serde::Deserialize;

use super::garbage::{Garbage, Suspect};
use super::{Fresh, Missing, Node, Wanted, is_before};

const ROOTS: &[u8] = b"roots";

/// How many nodes one turn of collecting looks at, and how many more for each that has been planted
/// since the last. A checkpoint lets go of much at once, and its callers should not notice.
const COLLECTED_AT_ONCE: usize = 128;
const COLLECTED_PER_PLANTED: usize = 2;
const MAX_COLLECTED_AT_ONCE: usize = 2048;

const CACHE_BYTES: usize = 80 << 20;
const CACHED_NODES: usize = 20_000;
const NODE_OVERHEAD_BYTES: usize = 192;

pub(crate) struct Forest {
    /// What is under these is kept, and all else is on its way out.
    roots: BTreeSet<Digest>,
    garbage: Garbage,
    planted: usize,
    cache: RefCell<Cache<Arc<Node>>>,
    /// The leaf of the last lookup, and its tree's root. A write looks its key up again, and long work goes
    /// from each key to the next.
    last_leaf: RefCell<Option<(Digest, Arc<Node>)>>,
}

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

impl Forest {
    pub fn open(disk: &Disk) -> Self {
        let roots = disk.get(Table::Groups, ROOTS).unwrap_or_default();
        let weigh = |node: &Arc<Node>| node.bytes().len() + 8 * node.len() + NODE_OVERHEAD_BYTES;
        let cache = Cache::weighing(weigh, CACHE_BYTES, CACHED_NODES).into();
        Self { roots, garbage: Garbage::open(disk), planted: 0, cache, last_leaf: None.into() }
    }

    pub fn load(&self, digest: Digest, disk: &Disk) -> Result<Arc<Node>, Missing> {
        if let Some(node) = self.cache.borrow().get(digest) {
            return Ok(node.clone());
        }
        self.fetch(digest, disk)
    }

    /// For one that is not in the cache.
    fn fetch(&self, digest: Digest, disk: &Disk) -> Result<Arc<Node>, Missing> {
        let node = Arc::new(Self::read(digest, disk).ok_or(Missing(digest))?);
        self.cache.borrow_mut().insert(digest, node.clone());
        Ok(node)
    }

    /// For a leaf that has been rewritten. Only older trees have it, and it would crowd out the new.
    pub fn forget(&self, digest: Digest) {
        self.cache.borrow_mut().remove(digest);
    }

    /// Goes down from `root` for as long as `step` names a child. `None` has been reported as damage.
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

    /// The value of `key`.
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

    /// The first leaf that may have a `wanted` entry at or after `key`, and the key to go on from after it.
    /// There is no leaf if the way down has led to none, though there may be one further on.
    pub(super) fn leaf_from(
        &self,
        root: Digest,
        key: &[u8],
        wanted: Wanted,
        disk: &Disk,
    ) -> Option<(Option<Arc<Node>>, Option<Bytes>)> {
        let mut following = None;
        self.walk(root, disk, |node| {
            if node.level() == 0 {
                return Break((Some(node.clone()), following.take()));
            }
            let may_have_one =
                |&at: &usize| wanted == Wanted::All || node.count_under(at) != Some(0);
            let Some(index) = (node.child_for(key)..node.len()).find(may_have_one) else {
                return Break((None, following.take()));
            };
            if index + 1 < node.len() {
                following = Some(node.bytes().slice_ref(node.key(index + 1)));
            }
            Continue(node.child(index))
        })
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

    /// Where `key` belongs on `level`, or the root if that is lower.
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

    /// Leaves the cache alone.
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

    pub fn holds(&self, root: Digest) -> bool {
        self.roots.contains(&root)
    }

    /// Stores the `fresh` nodes under `root`, whose other nodes are on disk, and holds it until the
    /// next [`Forest::retain`] that leaves it out.
    pub fn plant(&mut self, root: Digest, fresh: &Fresh, disk: &mut Disk) {
        let mut unwritten = vec![root];
        while let Some(digest) = unwritten.pop() {
            if let Some(node) = fresh.get(&digest) {
                disk.put(Table::Nodes, &digest.0, node.bytes());
                self.cache.get_mut().insert(digest, node.clone());
                unwritten.extend(node.children());
                self.planted += 1;
            }
        }
        self.roots.insert(root);
        disk.put(Table::Groups, ROOTS, &self.roots);
    }

    /// Stores a node whose children are on disk. It stays only if a root comes to hold it.
    pub fn graft(&mut self, digest: Digest, node: &Node, disk: &mut Disk) {
        disk.put(Table::Nodes, &digest.0, node.bytes());
        self.garbage.push(vec![Suspect::of(digest, node)], disk);
    }

    /// Lets go of every root but these.
    pub fn retain(&mut self, wanted: &[Digest], disk: &mut Disk) {
        let dropped: Vec<_> = self.roots.extract_if(.., |root| !wanted.contains(root)).collect();
        for &root in &dropped {
            if let Ok(node) = self.load(root, disk) {
                self.garbage.push(vec![Suspect::of(root, &node)], disk);
            }
        }
        if !dropped.is_empty() {
            disk.put(Table::Groups, ROOTS, &self.roots);
        }
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    /// Deletes some of what no root holds. It takes higher levels first, which keeps the invariant.
    pub fn collect(&mut self, disk: &mut Disk) {
        let earned = COLLECTED_PER_PLANTED * std::mem::take(&mut self.planted);
        let mut seen = 0;
        while seen < MAX_COLLECTED_AT_ONCE.min(COLLECTED_AT_ONCE + earned)
            && !disk.has_freed_enough()
            && let Some(suspects) = self.garbage.pop(disk)
        {
            seen += suspects.len();
            let mut unheld = self.unheld(suspects, disk).into_iter();
            while !disk.has_freed_enough()
                && let Some(suspect) = unheld.next()
            {
                if let Some(Ok(node)) = (suspect.level > 0).then(|| self.load(suspect.digest, disk))
                {
                    seen += node.len();
                    let children = (0..node.len()).map(|index| Suspect::child_of(&node, index));
                    self.garbage.push(self.unheld(children.collect(), disk), disk);
                }
                disk.free(Table::Nodes, &suspect.digest.0);
                self.cache.get_mut().remove(suspect.digest);
            }
            self.garbage.push(unheld.collect(), disk);
        }
    }

    /// A node can stand in only one place of a tree, the one that its level and first key lead to.
    /// So nothing has to count references. Siblings mostly share the way there.
    fn unheld(&self, mut suspects: Vec<Suspect>, disk: &Disk) -> Vec<Suspect> {
        for &root in &self.roots {
            let mut parent: Option<Place> = None;
            suspects.retain(|Suspect { digest, level, first_key }| {
                let known = parent.take().filter(|parent| parent.covers(first_key));
                parent = known.or_else(|| self.descend(root, first_key, level + 1, disk));
                parent.as_ref().is_some_and(|Place { node, .. }| {
                    let holds =
                        node.level() > *level && node.child(node.child_for(first_key)) == *digest;
                    !holds && root != *digest
                })
            });
        }
        suspects
    }
}
