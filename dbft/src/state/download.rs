//! The tree walk of state transfer: completes one tree on disk from nodes that peers supply.
//!
//! Nodes are asked for from the top, so that each is verified against a digest in its parent. They
//! are stored from the bottom, which keeps the forest's invariant that a stored node's subtree is
//! whole. So any node that is on disk already ends the walk there, and an interrupted download
//! resumes at little cost.

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{Digest, Disk};

use super::{Forest, Fresh, Node};

/// A download in progress.
pub(crate) struct Download {
    root: Digest,
    /// The nodes that wait for children, and for how many.
    unfinished: BTreeMap<Digest, (Arc<Node>, usize)>,
    /// The parent of each node that is not on disk yet.
    parents: BTreeMap<Digest, Digest>,
    is_done: bool,
}

impl Download {
    /// Starts on the tree at `root`. `known` are nodes in memory, which need not be asked for. The
    /// digests of those that must be are pushed onto the stack `wanted`.
    pub fn start(
        root: Digest,
        known: &Fresh,
        wanted: &mut Vec<Digest>,
        forest: &mut Forest,
        disk: &mut Disk,
    ) -> Self {
        let mut download =
            Self { root, unfinished: BTreeMap::new(), parents: BTreeMap::new(), is_done: false };
        if Forest::read(root, disk).is_some() {
            download.finish(forest, disk);
            return download;
        }
        let mut needed = vec![root];
        while let Some(digest) = needed.pop() {
            match known.get(&digest) {
                Some(node) => download.take(digest, node.clone(), &mut needed, forest, disk),
                None => wanted.push(digest),
            }
        }
        download
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Takes in a wanted `node`, which the caller has verified against `digest`. If children are
    /// missing they become wanted. Otherwise the node is stored, with each ancestor that it
    /// completes.
    pub fn take(
        &mut self,
        mut digest: Digest,
        mut node: Arc<Node>,
        wanted: &mut Vec<Digest>,
        forest: &mut Forest,
        disk: &mut Disk,
    ) {
        loop {
            // Children are looked up again when the last of them has arrived, since garbage
            // collection may have deleted an earlier one meanwhile.
            let absent: Vec<_> = node
                .children()
                .rev()
                .filter(|&child| Forest::read(child, disk).is_none())
                .collect();
            if !absent.is_empty() {
                self.parents.extend(absent.iter().map(|&child| (child, digest)));
                self.unfinished.insert(digest, (node, absent.len()));
                return wanted.extend(absent);
            }
            forest.store_node(digest, &node, disk);
            if digest == self.root {
                return self.finish(forest, disk);
            }
            let Some(parent) = self.parents.remove(&digest) else { return };
            let Some((waiting, children)) = self.unfinished.remove(&parent) else { return };
            if children > 1 {
                self.unfinished.insert(parent, (waiting, children - 1));
                return;
            }
            (digest, node) = (parent, waiting);
        }
    }

    fn finish(&mut self, forest: &mut Forest, disk: &mut Disk) {
        forest.store_tree(self.root, &Fresh::new(), disk);
        self.is_done = true;
    }
}
