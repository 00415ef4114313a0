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

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use bytes::Bytes;
pub(crate) use download::Download;
pub(crate) use edit::{Editor, Fresh, Missing};
pub(crate) use forest::Forest;
use forest::Place;
pub(crate) use node::Node;
use rota_core::{Digest, Disk};
use smallvec::SmallVec;

use crate::Geometry;

/// Most lie in their map's own nodes, so a search follows no pointers to them.
pub(crate) type Key = SmallVec<[u8; 64]>;
/// `None` deletes.
pub(crate) type Changes = BTreeMap<Key, Option<Bytes>>;
pub(crate) type Entry = (Bytes, Bytes);

/// A call goes to a few leaves several times, and the next call to most of the same.
const RECENT_LEAVES: usize = 8;
pub(crate) const SLICE_BYTES: usize = 1 << 20;

/// The writes live only in memory. After a restart they come back by executing the log again.
pub(crate) struct State {
    root: Option<Digest>,
    /// Older writes, which are on their way into the tree.
    frozen: Changes,
    changes: Changes,
    changed_bytes: usize,
    /// Of `root`, the latest first.
    recent: RefCell<VecDeque<Place>>,
}

impl State {
    pub fn at(root: Option<Digest>) -> Self {
        let (frozen, changes, recent) = Default::default();
        Self { root, frozen, changes, changed_bytes: 0, recent }
    }

    pub fn root(&self) -> Option<Digest> {
        self.root
    }

    pub fn view<'a>(&'a self, forest: &'a Forest, disk: &'a Disk) -> View<'a> {
        View { state: self, forest, disk }
    }

    pub fn write(&mut self, key: impl AsRef<[u8]>, value: Option<Bytes>) {
        let key = Key::from_slice(key.as_ref());
        let (key_bytes, size) =
            (key.len(), |value: &Option<Bytes>| value.as_ref().map_or(0, Bytes::len));
        self.changed_bytes += key_bytes + size(&value);
        self.changed_bytes -=
            self.changes.insert(key, value).map_or(0, |old| key_bytes + size(&old));
    }

    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    pub fn changed_keys(&self) -> usize {
        self.changes.len()
    }

    /// Sets the writes so far apart for [`State::flush`], and says how many slices they make at most.
    pub fn freeze(&mut self, geometry: Geometry) -> usize {
        self.frozen.append(&mut self.changes);
        self.frozen.len().div_ceil(geometry.slice_keys)
            + std::mem::take(&mut self.changed_bytes) / SLICE_BYTES
    }

    /// Writes so many slices of the frozen writes into the tree, and says whether that was all. The
    /// slices follow from those writes alone, so the last root does too.
    pub fn flush(
        &mut self,
        slices: usize,
        geometry: Geometry,
        forest: &mut Forest,
        disk: &mut Disk,
    ) -> bool {
        for _ in 0..slices {
            let (mut slice, mut bytes) = (Vec::new(), 0);
            while slice.len() < geometry.slice_keys
                && bytes < SLICE_BYTES
                && let Some(change) = self.frozen.pop_first()
            {
                bytes += change.1.as_ref().map_or(0, Bytes::len);
                slice.push(change);
            }
            if slice.is_empty() {
                break;
            }
            let mut fresh = Fresh::new();
            match Editor::new(geometry.node_bytes, forest, disk, &mut fresh)
                .apply(self.root, &slice)
            {
                Ok(edited) => self.root = edited,
                Err(missing) => missing.report(disk),
            }
            self.root.inspect(|&root| forest.plant(root, &fresh, disk));
            self.recent.get_mut().clear();
        }
        self.frozen.is_empty()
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
        let written = self.state.changes.get(key).or_else(|| self.state.frozen.get(key));
        written.cloned().unwrap_or_else(|| {
            let leaf = self.leaf_for(key)?.node;
            leaf.search(key).ok().map(|index| leaf.entry(index).1)
        })
    }

    /// From `start` up to, and without, `end`.
    pub fn range(self, start: Vec<u8>, end: Option<Vec<u8>>) -> impl Iterator<Item = Entry> + 'a {
        let mut next = Some(Bytes::from(start.clone()));
        let leaves = std::iter::from_fn(move || {
            let from = next.take()?;
            let Place { node: leaf, following } = self.leaf_for(&from)?;
            next = following;
            let first = leaf.search(&from).unwrap_or_else(|index| index);
            Some((first..leaf.len()).map(move |index| leaf.entry(index)))
        });
        let limit = end.clone();
        let stored = leaves.flatten().take_while(move |(key, _)| is_before(key, limit.as_deref()));
        let stored = overlay(stored, &self.state.frozen, &start, end.clone());
        overlay(stored, &self.state.changes, &start, end)
    }

    fn leaf_for(self, key: &[u8]) -> Option<Place> {
        let mut recent = self.state.recent.borrow_mut();
        let known =
            recent.iter().position(|leaf| leaf.covers(key)).and_then(|at| recent.remove(at));
        let leaf = known.or_else(|| self.forest.descend(self.state.root?, key, 0, self.disk))?;
        recent.truncate(RECENT_LEAVES - 1);
        recent.push_front(leaf.clone());
        Some(leaf)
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
    changes: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>,
) -> impl Iterator<Item = Entry> {
    let (mut base, mut changes) = (base.peekable(), changes.peekable());
    std::iter::from_fn(move || {
        loop {
            let next_change = changes.peek().map(|(key, _)| &key[..]);
            if let Some(entry) = base.next_if(|(key, _)| is_before(key, next_change)) {
                return Some(entry);
            }
            let (key, value) = changes.next()?;
            base.next_if(|(replaced, _)| replaced[..] == key[..]);
            if let Some(value) = value {
                return Some((Bytes::copy_from_slice(key), value.clone()));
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
