//! A group's state: one copy-on-write B+-tree whose nodes are named by their hashes, and the writes
//! since it was last rewritten.
//!
//! That one choice gives \[S24\] all it asks for. A checkpoint is a root's digest, and costs the
//! nodes that changed. An old state stays whole for as long as its root is held, while its successor
//! writes on. Any part of the arc can be cut out by its two edges. And a peer's copy is checked node
//! by node as it arrives, skipping every subtree that is here already.
//!
//! - `node`: the format.
//! - `forest`: the nodes on disk, shared by all of a node's groups; `garbage` deletes them.
//! - `edit`: writing, cutting and joining trees.
//! - `download`: completing a tree from peers.

mod download;
mod edit;
mod forest;
mod garbage;
mod node;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
pub(crate) use download::Download;
pub(crate) use edit::{Editor, Fresh, Missing};
pub(crate) use forest::Forest;
pub(crate) use node::Node;
use rota_core::{Digest, Disk};

/// `None` deletes.
pub(crate) type Changes = BTreeMap<Bytes, Option<Bytes>>;
pub(crate) type Entry = (Bytes, Bytes);

/// The writes live only in memory. After a restart they come back by executing the log again.
pub(crate) struct State {
    root: Option<Digest>,
    changes: Changes,
    changed_bytes: usize,
}

impl State {
    pub fn at(root: Option<Digest>) -> Self {
        Self { root, changes: Changes::new(), changed_bytes: 0 }
    }

    pub fn view<'a>(&'a self, forest: &'a Forest, disk: &'a Disk) -> View<'a> {
        View { state: self, forest, disk }
    }

    pub fn write(&mut self, key: impl Into<Bytes>, value: Option<Bytes>) {
        let key = key.into();
        self.changed_bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.changes.insert(key, value);
    }

    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    /// Writes the changes into a new tree, and returns its root.
    pub fn flush(
        &mut self,
        node_bytes: usize,
        forest: &mut Forest,
        disk: &mut Disk,
    ) -> Option<Digest> {
        let changes: Vec<_> = std::mem::take(&mut self.changes).into_iter().collect();
        let (mut fresh, mut root) = (Fresh::new(), self.root);
        match Editor::new(node_bytes, forest, disk, &mut fresh).apply(self.root, &changes) {
            Ok(edited) => root = edited,
            Err(missing) => missing.report(disk),
        }
        if let Some(root) = root {
            forest.plant(root, &fresh, disk);
        }
        *self = Self::at(root);
        root
    }
}

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    state: &'a State,
    forest: &'a Forest,
    disk: &'a Disk,
}

impl<'a> View<'a> {
    pub fn get(self, key: &[u8]) -> Option<Bytes> {
        self.state.changes.get(key).cloned().unwrap_or_else(|| {
            let (leaf, _) = self.leaf_for(key)?;
            leaf.search(key).ok().map(|index| leaf.entry(index).1)
        })
    }

    /// From `start` up to, and without, `end`.
    pub fn range(self, start: Vec<u8>, end: Option<Vec<u8>>) -> impl Iterator<Item = Entry> + 'a {
        let mut next = Some(Bytes::from(start.clone()));
        let leaves = std::iter::from_fn(move || {
            let from = next.take()?;
            let (leaf, following) = self.leaf_for(&from)?;
            next = following;
            let first = leaf.search(&from).unwrap_or_else(|index| index);
            Some((first..leaf.len()).map(move |index| leaf.entry(index)))
        });
        let limit = end.clone();
        let stored = leaves.flatten().take_while(move |(key, _)| is_before(key, limit.as_deref()));
        overlay(stored, &self.state.changes, &start, end)
    }

    /// The leaf where `key` belongs, and the first key of the one after it.
    fn leaf_for(self, key: &[u8]) -> Option<(Arc<Node>, Option<Bytes>)> {
        let load = |digest| {
            self.forest.load(digest, self.disk).map_err(|missing| missing.report(self.disk)).ok()
        };
        let (mut node, mut following) = (load(self.state.root?)?, None);
        while node.level() > 0 {
            let index = node.child_for(key);
            if index + 1 < node.len() {
                following = Some(node.entry(index + 1).0);
            }
            node = load(node.child(index))?;
        }
        Some((node, following))
    }
}

fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

/// `base`, which holds only keys from `start` to `end`, with those of `changes` applied.
pub(crate) fn overlay<'a, B: Iterator<Item = Entry>>(
    base: B,
    changes: &'a Changes,
    start: &[u8],
    end: Option<Vec<u8>>,
) -> impl Iterator<Item = Entry> + use<'a, B> {
    let changes = changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
    merge(base, changes.take_while(move |(key, _)| is_before(key, end.as_deref())))
}

fn merge<'a>(
    base: impl Iterator<Item = Entry>,
    changes: impl Iterator<Item = (&'a Bytes, &'a Option<Bytes>)>,
) -> impl Iterator<Item = Entry> {
    let (mut base, mut changes) = (base.peekable(), changes.peekable());
    std::iter::from_fn(move || {
        loop {
            let next_change = changes.peek().map(|(key, _)| &key[..]);
            if let Some(entry) = base.next_if(|(key, _)| is_before(key, next_change)) {
                return Some(entry);
            }
            let (key, value) = changes.next()?;
            base.next_if(|(replaced, _)| replaced == key);
            if let Some(value) = value {
                return Some((key.clone(), value.clone()));
            }
        }
    })
}

/// The first key that is greater than all that start with `prefix`; `None` if there is none.
pub(crate) fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

#[cfg(test)]
mod tests;
