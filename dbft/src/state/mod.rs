//! A group's state: one copy-on-write B+-tree whose nodes are named by their hashes, and the writes
//! since it was last rewritten.
//!
//! That one choice gives \[S24\] all it asks for. A checkpoint is a root's digest, and costs the
//! nodes that changed. An old state stays whole for as long as its root is held, while its successor
//! writes on. Any part of the arc can be cut out by its two edges. And a peer's copy is checked node
//! by node as it arrives, skipping every subtree that is here already.
//!
//! - `layout`: where an item's things are in it.
//! - `pending`: the writes.
//! - `node`: the format.
//! - `forest`: the nodes on disk, shared by all of a node's groups; `garbage` deletes them.
//! - `edit`: writing, cutting and joining trees.
//! - `download`: completing a tree from peers.

mod download;
mod edit;
mod forest;
mod garbage;
pub(crate) mod layout;
mod node;
mod pending;

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
pub(crate) use download::Download;
pub(crate) use edit::{Editor, Fresh, Missing};
pub(crate) use forest::Forest;
use forest::Place;
pub(crate) use node::Node;
use pending::Pending;
use rota_core::{Digest, Disk, codec};
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use crate::Geometry;

/// Most lie in their map's own nodes, so a search follows no pointers to them.
pub(crate) type Key = SmallVec<[u8; 64]>;
/// `None` deletes.
pub(crate) type Changes = BTreeMap<Key, Option<Bytes>>;
pub(crate) type Entry = (Bytes, Bytes);

/// Each costs the rewriting of a leaf or two at its ends, however little is written to it.
const MAX_EARLY_LOGS: usize = 128;

/// The writes live only in memory. After a restart they come back by executing the log again.
pub(crate) struct State {
    root: Option<Digest>,
    /// Older writes, which are on their way into the tree.
    frozen: Pending,
    recent: Pending,
}

impl State {
    pub fn at(root: Option<Digest>) -> Self {
        Self { root, frozen: Pending::default(), recent: Pending::default() }
    }

    pub fn root(&self) -> Option<Digest> {
        self.root
    }

    pub fn view<'a>(&'a self, forest: &'a Forest, disk: &'a Disk) -> View<'a> {
        View { state: self, forest, disk }
    }

    pub fn write(&mut self, key: Key, value: Option<Bytes>) {
        self.recent.insert(key, value);
    }

    /// Of the writes that are not frozen.
    pub fn changed_bytes(&self) -> usize {
        self.logged_bytes() + self.recent.others.bytes()
    }

    /// Of those of them that are to logs.
    pub fn logged_bytes(&self) -> usize {
        self.recent.logged.bytes()
    }

    /// Whether so few have been written to that [`State::freeze_logs`] is worth it.
    pub fn has_few_logs(&self) -> bool {
        self.recent.logged.logs().nth(MAX_EARLY_LOGS).is_none()
    }

    /// Sets the writes so far apart for [`State::flush`], which has finished with the last.
    pub fn freeze(&mut self) {
        assert!(self.is_flushed());
        self.frozen = std::mem::take(&mut self.recent);
    }

    /// As [`State::freeze`], for the writes to logs alone.
    pub fn freeze_logs(&mut self) {
        assert!(self.is_flushed());
        self.frozen.logged = std::mem::take(&mut self.recent.logged);
    }

    pub fn is_flushed(&self) -> bool {
        self.frozen.is_empty()
    }

    /// How many slices the frozen writes make, at most.
    pub fn slices(&self, geometry: Geometry) -> usize {
        self.frozen.slices(geometry)
    }

    /// Writes so many slices of the frozen writes into the tree. The slices follow from those writes
    /// alone, so the last root does too.
    pub fn flush(
        &mut self,
        slices: usize,
        geometry: Geometry,
        forest: &mut Forest,
        disk: &mut Disk,
    ) {
        for slice in std::iter::from_fn(|| self.frozen.take_slice(geometry)).take(slices) {
            let mut fresh = Fresh::new();
            match Editor::new(geometry.node_bytes, forest, disk, &mut fresh)
                .apply(self.root, &slice)
            {
                Ok(edited) => self.root = edited,
                Err(missing) => missing.report(disk),
            }
            self.root.inspect(|&root| forest.plant(root, &fresh, disk));
        }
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
        let State { root, frozen, recent } = self.state;
        let written = recent.get(key).or_else(|| frozen.get(key));
        written.cloned().unwrap_or_else(|| self.forest.find((*root)?, key, self.disk))
    }

    /// A record that the framework wrote itself.
    pub fn read<T: DeserializeOwned>(self, key: &[u8]) -> Option<T> {
        self.decode(&self.get(key)?)
    }

    /// \[S35\] The framework's own record lies under a verified hash, so one that does not decode stops the node.
    pub fn decode<T: DeserializeOwned>(self, record: &[u8]) -> Option<T> {
        let report = |_| self.disk.report_undecodable("a record of a group's state");
        codec::unpack(record).map_err(report).ok()
    }

    /// From `start` up to, and without, `end`.
    pub fn range(self, start: &[u8], end: Option<&[u8]>) -> impl Iterator<Item = Entry> + use<'a> {
        // Most ranges are of one key, and a lookup costs less.
        let is_one = end.is_some_and(|end| end.strip_suffix(&[0]) == Some(start));
        let one = is_one
            .then(|| self.get(start))
            .flatten()
            .map(|value| (Bytes::copy_from_slice(start), value));
        one.into_iter().chain((!is_one).then(|| self.scan(start, end)).into_iter().flatten())
    }

    fn scan(self, start: &[u8], end: Option<&[u8]>) -> impl Iterator<Item = Entry> + use<'a> {
        let State { root, frozen, recent } = self.state;
        let (mut next, limit) = (Some(Bytes::copy_from_slice(start)), end.map(Key::from_slice));
        let leaves = std::iter::from_fn(move || {
            let from = next.take()?;
            let Place { node, following } = self.forest.descend((*root)?, &from, 0, self.disk)?;
            next = following.filter(|following| is_before(following, limit.as_deref()));
            let place = |key| node.search(key).unwrap_or_else(|index| index);
            let within = place(&from)..limit.as_deref().map_or(node.len(), place);
            Some(within.map(move |index| node.entry(index)))
        });
        recent.over(frozen.over(leaves.flatten(), start, end), start, end)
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
    end: Option<&[u8]>,
) -> impl Iterator<Item = Entry> + use<'a, B> {
    let end = end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(start)));
    merge(base, changes.range::<[u8], _>((Bound::Included(start), end)))
}

fn merge<'a>(
    base: impl Iterator<Item = Entry>,
    changes: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>,
) -> impl Iterator<Item = Entry> {
    let (mut base, mut changes) = (base.peekable(), changes.peekable());
    std::iter::from_fn(move || {
        loop {
            let Some(&(key, value)) = changes.peek() else { return base.next() };
            match base.peek().map(|(old, _)| old[..].cmp(key)) {
                Some(Ordering::Less) => return base.next(),
                Some(Ordering::Equal) => drop(base.next()),
                Some(Ordering::Greater) | None => {}
            }
            changes.next();
            if let Some(value) = value {
                return Some((Bytes::copy_from_slice(key), value.clone()));
            }
        }
    })
}

pub(crate) fn key_of(parts: &[&[u8]]) -> Key {
    let mut key = Key::new();
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

/// The first key that is greater than all that start with `prefix`; `None` if there is none.
pub(crate) fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

#[cfg(test)]
mod tests;
