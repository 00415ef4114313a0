//! The nodes on disk, by digest. Trees that share a node store it once.
//!
//! One invariant: *a node is on disk only if all below it are.*

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Digest, Disk, Table};

use super::garbage::{Garbage, Suspect};
use super::{Fresh, Missing, Node};

const ROOTS: &[u8] = b"roots";
const CACHE_BYTES: usize = 32 << 20;
/// How many nodes one turn of collecting looks at.
const COLLECTED_AT_ONCE: usize = 512;

pub(crate) struct Forest {
    /// What is under these is kept, and all else is on its way out.
    roots: BTreeSet<Digest>,
    garbage: Garbage,
    cache: RefCell<Cache>,
}

impl Forest {
    pub fn open(disk: &Disk) -> Self {
        let roots = disk.get(Table::Groups, ROOTS).unwrap_or_default();
        Self { roots, garbage: Garbage::open(disk), cache: RefCell::default() }
    }

    pub fn load(&self, digest: Digest, disk: &Disk) -> Result<Arc<Node>, Missing> {
        if let Some(node) = self.cache.borrow_mut().get(digest) {
            return Ok(node);
        }
        let node = Arc::new(Self::read(digest, disk).ok_or(Missing(digest))?);
        self.cache.borrow_mut().insert(digest, node.clone());
        Ok(node)
    }

    /// Leaves the cache alone.
    pub fn read(digest: Digest, disk: &Disk) -> Option<Node> {
        let bytes: Bytes = disk.get(Table::Nodes, &digest.0)?;
        let node = (Node::digest_of(&bytes) == digest).then(|| Node::parse(bytes)).flatten();
        if node.is_none() {
            disk.report_damage(format!("state node {digest} does not match its hash"));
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
            }
        }
        self.roots.insert(root);
        disk.put(Table::Groups, ROOTS, &self.roots);
    }

    /// Stores a node whose children are on disk. It stays only if a root comes to hold it.
    pub fn graft(&mut self, digest: Digest, node: &Node, disk: &mut Disk) {
        disk.put(Table::Nodes, &digest.0, node.bytes());
        self.garbage.push(Suspect::of(digest, node), disk);
    }

    /// Lets go of every root but these.
    pub fn retain(&mut self, wanted: &[Digest], disk: &mut Disk) {
        let dropped: Vec<_> = self.roots.extract_if(.., |root| !wanted.contains(root)).collect();
        for &root in &dropped {
            if let Ok(node) = self.load(root, disk) {
                self.garbage.push(Suspect::of(root, &node), disk);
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
        let mut roots: Vec<_> = self.roots.iter().copied().collect();
        for _ in 0..COLLECTED_AT_ONCE {
            let Some(suspect) = self.garbage.pop(disk) else { return };
            if self.is_held(&suspect, &mut roots, disk) {
                continue;
            }
            if let Some(Ok(node)) = (suspect.level > 0).then(|| self.load(suspect.digest, disk)) {
                for child in (0..node.len()).map(|index| Suspect::child_of(&node, index)) {
                    if !self.is_held(&child, &mut roots, disk) {
                        self.garbage.push(child, disk);
                    }
                }
            }
            disk.delete(Table::Nodes, &suspect.digest.0);
            self.cache.get_mut().remove(suspect.digest);
        }
    }

    /// A node can stand in only one place of a tree, the one that its level and first key lead to.
    /// So nothing has to count references. The root that holds it is tried first the next time.
    fn is_held(&self, suspect: &Suspect, roots: &mut [Digest], disk: &Disk) -> bool {
        let holds = |&root: &Digest| {
            let mut digest = root;
            while digest != suspect.digest {
                let Ok(node) = self.load(digest, disk).map_err(|missing| missing.report(disk))
                else {
                    return true;
                };
                if node.level() <= suspect.level {
                    return false;
                }
                digest = node.child(node.child_for(&suspect.first_key));
                if node.level() == suspect.level + 1 {
                    break;
                }
            }
            digest == suspect.digest
        };
        roots.iter().position(holds).inspect(|&holder| roots.swap(0, holder)).is_some()
    }
}

/// Two generations: what has not been used since the last change of generation goes at the next.
#[derive(Default)]
struct Cache {
    young: BTreeMap<Digest, Arc<Node>>,
    young_bytes: usize,
    old: BTreeMap<Digest, Arc<Node>>,
}

impl Cache {
    fn get(&mut self, digest: Digest) -> Option<Arc<Node>> {
        let young = self.young.get(&digest).cloned();
        young.or_else(|| self.old.remove(&digest).inspect(|node| self.insert(digest, node.clone())))
    }

    fn insert(&mut self, digest: Digest, node: Arc<Node>) {
        if self.young_bytes > CACHE_BYTES / 2 {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += node.bytes().len();
        self.young.insert(digest, node);
    }

    fn remove(&mut self, digest: Digest) {
        self.old.remove(&digest);
        if let Some(node) = self.young.remove(&digest) {
            self.young_bytes -= node.bytes().len();
        }
    }
}
