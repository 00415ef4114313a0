//! Completes one tree on disk. Nodes are asked for from the top, so that each is checked against its
//! parent, and stored from the bottom, so that what has been stored is whole.

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{Digest, Disk};

use super::{Forest, Fresh, Node};

pub(crate) struct Download {
    root: Digest,
    /// The nodes that wait for children, and for how many.
    unfinished: BTreeMap<Digest, (Arc<Node>, usize)>,
    /// For each node that is not on disk yet.
    parents: BTreeMap<Digest, Digest>,
    is_done: bool,
}

impl Download {
    /// `known` are nodes that need not be asked for. Those that do go onto `wanted`, a stack.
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

    /// `node` was wanted, and has `digest`.
    pub fn take(
        &mut self,
        mut digest: Digest,
        mut node: Arc<Node>,
        wanted: &mut Vec<Digest>,
        forest: &mut Forest,
        disk: &mut Disk,
    ) {
        loop {
            // Also when the last child has just arrived: an earlier one may have been collected.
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
            forest.graft(digest, &node, disk);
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
        forest.plant(self.root, &Fresh::new(), disk);
        self.is_done = true;
    }
}
