//! A group's state: one copy-on-write B+-tree whose nodes are named by their hashes, and the writes
//! since it was last rewritten.
//!
//! That one choice gives \[S24\] all it asks for. A checkpoint is a root's digest, and costs the
//! nodes that changed. An old state stays whole for as long as its root is held, while its successor
//! writes on. Any part of the arc can be cut out by its two edges. And a peer's copy is checked node
//! by node as it arrives, skipping every subtree that is here already.
//!
//! From version 2 on a node also says how many live keys lie under each child. So a count costs the depth,
//! and a scan passes over subtrees of deleted keys.
//!
//! - `layout`: where an item's things are in it.
//! - `pending`: the writes. `deltas` is how they change the tree's counts.
//! - `view`: reading through the writes and the tree. `gaps` spares it the deletions that it has passed before.
//! - `node`: the format.
//! - `forest`: the nodes on disk, shared by all of a node's groups; `garbage` deletes them.
//! - `edit`: writing, cutting and joining trees.
//! - `download`: completing a tree from peers.

mod deltas;
mod download;
mod edit;
mod forest;
mod gaps;
mod garbage;
pub(crate) mod layout;
mod node;
mod pending;
mod view;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
pub(crate) use download::Download;
pub(crate) use edit::{Editor, Fresh, Missing};
pub(crate) use forest::Forest;
use gaps::Gaps;
pub(crate) use node::Node;
use pending::Pending;
use rota_core::{ClusterVersion, Digest, Disk};
use smallvec::SmallVec;
pub(crate) use view::{View, Wanted, changes_within, merge};

use crate::Geometry;

/// Most lie in their map's own nodes, so a search follows no pointers to them.
pub(crate) type Key = SmallVec<[u8; 64]>;
/// `None` deletes.
pub(crate) type Changes = BTreeMap<Key, Option<Bytes>>;
pub(crate) type Entry = (Bytes, Bytes);

/// Each costs the rewriting of a leaf or two at its ends, however little is written to it.
const MAX_EARLY_LOGS: usize = 128;
/// One checkpoint counts at most so many slices of old leaves, so that the next one does not wait for it.
const MAX_COUNTING_SLICES: usize = 256;

/// The writes live only in memory. After a restart they come back by executing the log again.
#[derive(Default)]
pub(crate) struct State {
    root: Option<Digest>,
    /// Older writes, which are on their way into the tree.
    frozen: Pending,
    /// The version by whose rules those are written.
    version: ClusterVersion,
    /// How many slices then go to counting the nodes that version 1 has left.
    counting_slices: usize,
    recent: Pending,
    /// For each kind of [`Wanted`].
    gaps: [RefCell<Gaps>; 2],
    /// How many entries and deletions all scans have come to. Tests measure work by it.
    pub walked: Cell<usize>,
}

impl State {
    pub fn at(root: Option<Digest>) -> Self {
        Self { root, ..Self::default() }
    }

    pub fn root(&self) -> Option<Digest> {
        self.root
    }

    pub fn view<'a>(&'a self, forest: &'a Forest, disk: &'a Disk) -> View<'a> {
        View { state: self, forest, disk }
    }

    /// For the framework's own records, which are never live keys.
    pub fn write(&mut self, key: Key, value: Option<Bytes>) {
        for wanted in [Wanted::All, Wanted::Live] {
            if value.as_ref().is_some_and(|value| wanted.includes(&key, value)) {
                self.gaps[wanted as usize].get_mut().fill(&key);
            }
        }
        self.recent.insert(key, value);
    }

    /// For a service's writes.
    pub fn apply(&mut self, changes: Changes, forest: &Forest, disk: &Disk) {
        for (key, value) in changes {
            let delta = self.view(forest, disk).delta(&key, value.as_ref());
            if delta != 0 {
                self.recent.deltas.add(&key, delta);
            }
            self.write(key, value);
        }
    }

    /// How many of the writes that are not frozen are outside logs.
    pub fn changed_keys(&self) -> usize {
        self.recent.others.len()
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
    pub fn freeze(&mut self, version: ClusterVersion) {
        assert!(self.is_flushed());
        (self.frozen, self.version) = (std::mem::take(&mut self.recent), version);
    }

    /// Whether every node of the tree has its count.
    pub fn is_counted(&self, forest: &Forest, disk: &Disk) -> bool {
        let root = self.root.and_then(|root| forest.load(root, disk).ok());
        root.is_none_or(|root| root.count().is_some())
    }

    /// Has [`State::flush`] go on, after the frozen writes, with counting nodes.
    pub fn count_too(&mut self) {
        self.counting_slices = MAX_COUNTING_SLICES;
    }

    /// As [`State::freeze`], for the writes to logs alone.
    pub fn freeze_logs(&mut self, version: ClusterVersion) {
        assert!(self.is_flushed());
        self.version = version;
        self.frozen.logged = std::mem::take(&mut self.recent.logged);
    }

    pub fn is_flushed(&self) -> bool {
        self.frozen.is_empty() && self.counting_slices == 0
    }

    /// How many slices the frozen writes make, at most.
    pub fn slices(&self, geometry: Geometry) -> usize {
        self.frozen.slices(geometry) + self.counting_slices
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
        for _ in 0..slices {
            let mut fresh = Fresh::new();
            let mut editor = Editor::new(geometry, self.version, forest, disk, &mut fresh);
            let edited = match (self.frozen.take_slice(geometry), self.root) {
                (Some(slice), root) => editor.apply(root, &slice),
                (None, Some(root))
                    if self.counting_slices > 0 && !self.is_counted(forest, disk) =>
                {
                    self.counting_slices -= 1;
                    editor.count_leaves(root, geometry.slice_keys.div_ceil(4)).map(Some)
                }
                (None, _) => return self.counting_slices = 0,
            };
            match edited {
                Ok(edited) => self.root = edited,
                Err(missing) => missing.report(disk),
            }
            self.root.inspect(|&root| forest.plant(root, &fresh, disk));
        }
    }
}

fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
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
