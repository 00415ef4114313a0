//! A group's replicated state: an authenticated key-value map. It is one copy-on-write Merkle
//! B+-tree, whose nodes are named by their hashes, under the writes made since the last checkpoint.
//!
//! That structure gives \[S24\] all that it asks for:
//!
//! - A checkpoint is a root's digest, and costs only the nodes that changed.
//! - An old state stays whole for as long as its root is held, while execution goes on.
//! - Any part of the arc can be cut out by rewriting the nodes along its two edges.
//! - State transfer verifies a peer's copy node by node, and skips every subtree that is here
//!   already.
//!
//! A write goes through three layers, much as in an LSM tree. It is *recent* until a checkpoint
//! freezes it, and *frozen* until it has been flushed into the *tree*, a bounded slice at a time.
//! The tree's shape depends on its history, so all replicas must freeze after the same blocks.
//!
//! From version 2 on a node also says how many live keys lie under each child. So a count costs the
//! tree's depth, and a scan passes over subtrees of deleted keys.
//!
//! | module | job |
//! | --- | --- |
//! | `layout` | the keys under which items are stored |
//! | `node` | the format of a tree node |
//! | `forest`, `garbage` | the nodes on disk, shared by a node's groups, and garbage collection |
//! | `view`, `gaps` | reads through all three layers, and a cache of runs of deletions |
//! | `pending`, `deltas` | the writes in memory, and how they change the tree's counts |
//! | `edit` | writing, cutting and joining trees |
//! | `download` | completing a tree from peers |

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
pub(crate) use edit::{Cut, Editor};
pub(crate) use forest::{Forest, Fresh, Missing};
use gaps::Gaps;
pub(crate) use layout::Wanted;
pub(crate) use node::Node;
use pending::Pending;
use rota_core::{ClusterVersion, Digest, Disk};
use smallvec::SmallVec;
pub(crate) use view::{View, changes_within, merge};

use crate::Geometry;

/// A key of the tree. Most fit inline, so a search of [`Changes`] follows no pointers to them.
pub(crate) type Key = SmallVec<[u8; 64]>;
/// Writes by key. `None` deletes.
pub(crate) type Changes = BTreeMap<Key, Option<Bytes>>;
/// A key and its value.
pub(crate) type Entry = (Bytes, Bytes);

/// Logs are flushed ahead of a checkpoint only if at most this many have been written to. Each
/// costs the rewriting of a leaf or two at its ends, however little was written to it.
const MAX_EARLY_LOGS: usize = 128;
/// One checkpoint counts at most so many slices of old leaves, so that the next one does not wait for it.
const MAX_COUNTING_SLICES: usize = 256;

/// Each write's key with what the recent writes had there before, and each change to the counts.
#[derive(Default)]
struct UndoLog {
    writes: Vec<(Key, Option<Option<Bytes>>)>,
    deltas: Vec<(Key, i64)>,
}

/// One group's state. Only the tree is on disk: after a restart, replaying the log brings the other
/// two layers back.
#[derive(Default)]
pub(crate) struct Tree {
    /// The tree's root, or `None` if it is empty. During a flush it lies between two checkpoints.
    root: Option<Digest>,
    /// Older writes, which are on their way into the tree.
    frozen: Pending,
    /// The version by whose rules the frozen writes are flushed.
    version: ClusterVersion,
    /// How many slices, after the frozen writes, go to giving counts to nodes of version 1.
    counting_slices: usize,
    /// The writes since the last freeze.
    recent: Pending,
    /// What it takes to undo the recent writes since [`Tree::set_savepoint`].
    undo: Option<UndoLog>,
    /// The known runs of deletions, for each kind of [`Wanted`].
    gaps: [RefCell<Gaps>; 2],
    /// How many entries and deletions all scans have come to. Tests measure work by it.
    pub walked: Cell<usize>,
}

impl Tree {
    pub fn at(root: Option<Digest>) -> Self {
        Self { root, ..Self::default() }
    }

    pub fn root(&self) -> Option<Digest> {
        self.root
    }

    pub fn view<'a>(&'a self, forest: &'a Forest, disk: &'a Disk) -> View<'a> {
        View { state: self, forest, disk }
    }

    /// Writes or deletes one of the framework's own records. Those are never live keys, so no count
    /// changes.
    pub fn write(&mut self, key: Key, value: Option<Bytes>) {
        for wanted in [Wanted::All, Wanted::Live] {
            if value.as_ref().is_some_and(|value| wanted.includes(&key, value)) {
                self.gaps[wanted as usize].get_mut().fill(&key);
            }
        }
        match &mut self.undo {
            Some(undo) => undo.writes.push((key.clone(), self.recent.insert(key, value))),
            None => drop(self.recent.insert(key, value)),
        }
    }

    /// Starts an undo log. Nothing may be frozen until it is released or rolled back.
    pub fn set_savepoint(&mut self) {
        assert!(self.undo.replace(UndoLog::default()).is_none(), "savepoints do not nest");
    }

    /// Keeps the writes since the savepoint.
    pub fn release_savepoint(&mut self) {
        self.undo = None;
    }

    /// Undoes the writes since the savepoint, down to the sizes that decide when checkpoints are taken.
    pub fn roll_back(&mut self) {
        let UndoLog { writes, deltas } = self.undo.take().unwrap_or_default();
        for (key, earlier) in writes.into_iter().rev() {
            match earlier {
                Some(value) => drop(self.recent.insert(key, value)),
                None => self.recent.remove(&key),
            }
        }
        deltas.iter().for_each(|(key, delta)| self.recent.deltas.add(key, -delta));
        // A deleted key may be back, inside a gap.
        self.gaps = Default::default();
    }

    /// Applies a service's writes, and keeps the counts of live keys up to date.
    pub fn apply(&mut self, changes: Changes, forest: &Forest, disk: &Disk) {
        for (key, value) in changes {
            let delta = self.view(forest, disk).delta(&key, value.as_ref());
            if delta != 0 {
                self.recent.deltas.add(&key, delta);
                self.undo.iter_mut().for_each(|undo| undo.deltas.push((key.clone(), delta)));
            }
            self.write(key, value);
        }
    }

    /// How many keys outside logs the recent writes have.
    pub fn changed_keys(&self) -> usize {
        self.recent.others.len()
    }

    /// The size of the recent writes.
    pub fn changed_bytes(&self) -> usize {
        self.logged_bytes() + self.recent.others.bytes()
    }

    /// The size of the recent writes to [logs](layout::log_of).
    pub fn logged_bytes(&self) -> usize {
        self.recent.logged.bytes()
    }

    /// Whether so few logs have been written to that [`Tree::freeze_logs`] is worth it.
    pub fn has_few_logs(&self) -> bool {
        self.recent.logged.logs().nth(MAX_EARLY_LOGS).is_none()
    }

    /// Begins a checkpoint: sets the recent writes apart for [`Tree::flush`], which must have
    /// finished with the last ones.
    pub fn freeze(&mut self, version: ClusterVersion) {
        assert!(self.is_flushed(), "the last frozen writes are in the tree");
        assert!(self.undo.is_none(), "only committed writes are frozen");
        (self.frozen, self.version) = (std::mem::take(&mut self.recent), version);
    }

    /// Whether every node of the tree has its count.
    pub fn is_counted(&self, forest: &Forest, disk: &Disk) -> bool {
        let root = self.root.and_then(|root| forest.load(root, disk).ok());
        root.is_none_or(|root| root.count().is_some())
    }

    /// Has [`Tree::flush`] go on, after the frozen writes, to give counts to nodes that lack them.
    pub fn count_too(&mut self) {
        self.counting_slices = MAX_COUNTING_SLICES;
    }

    /// As [`Tree::freeze`], for the writes to logs alone.
    pub fn freeze_logs(&mut self, version: ClusterVersion) {
        assert!(self.is_flushed(), "the last frozen writes are in the tree");
        assert!(self.undo.is_none(), "only committed writes are frozen");
        self.version = version;
        self.frozen.logged = std::mem::take(&mut self.recent.logged);
    }

    /// Whether [`Tree::flush`] has nothing left to do.
    pub fn is_flushed(&self) -> bool {
        self.frozen.is_empty() && self.counting_slices == 0
    }

    /// How many slices the frozen writes make, at most.
    pub fn slices(&self, geometry: Geometry) -> usize {
        self.frozen.slices(geometry) + self.counting_slices
    }

    /// Writes up to `slices` slices of the frozen writes into the tree. Where slices are cut
    /// depends on those writes alone, so replicas reach the same root however they spread the calls
    /// over time.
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
            self.root.inspect(|&root| forest.store_tree(root, &fresh, disk));
        }
    }
}

/// Whether `key` is below the exclusive bound `end`. `None` is no bound.
fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

/// Concatenates `parts`.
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
