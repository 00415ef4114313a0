//! The work list of garbage collection: the tree nodes that may no longer be in use. `forest`
//! decides which are, and deletes the rest.
//!
//! There is one queue for each level, and each entry of a queue is a list of siblings. The queues
//! are on disk, so a crash leaks nothing. Invariant: every node that no held root reaches is in a
//! queue, or below one that is.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use rota_core::{Digest, Disk, Table};
use serde::{Deserialize, Serialize};

use super::Node;

const QUEUES: &[u8] = b"garbage";

/// A candidate for deletion, with what it takes to look for it in a tree without loading it.
#[derive(Serialize, Deserialize)]
pub(super) struct Candidate {
    pub digest: Digest,
    pub level: u8,
    pub first_key: Bytes,
}

impl Candidate {
    pub fn of(digest: Digest, node: &Node) -> Self {
        Self { digest, level: node.level(), first_key: node.entry(0).0 }
    }

    pub fn child_of(parent: &Node, index: usize) -> Self {
        Self {
            digest: parent.child(index),
            level: parent.level() - 1,
            first_key: parent.entry(index).0,
        }
    }
}

/// For each level whose queue is not empty, the numbers of the entries in it.
pub(super) struct Garbage(BTreeMap<u8, Range<u64>>);

fn key(level: u8, number: u64) -> Vec<u8> {
    [QUEUES, &[level], &number.to_be_bytes()].concat()
}

impl Garbage {
    pub fn open(disk: &Disk) -> Self {
        Self(disk.get(Table::Groups, QUEUES).unwrap_or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Queues candidates, which are all of one level.
    pub fn push(&mut self, siblings: Vec<Candidate>, disk: &mut Disk) {
        let Some(&Candidate { level, .. }) = siblings.first() else { return };
        let queue = self.0.entry(level).or_default();
        disk.put(Table::Groups, &key(level, queue.end), &siblings);
        queue.end += 1;
        disk.put(Table::Groups, QUEUES, &self.0);
    }

    /// Takes the oldest entry of the highest level.
    pub fn pop(&mut self, disk: &mut Disk) -> Option<Vec<Candidate>> {
        let mut queue = self.0.last_entry()?;
        let key = key(*queue.key(), queue.get_mut().next()?);
        if queue.get().is_empty() {
            queue.remove();
        }
        let siblings = disk.require(Table::Groups, &key);
        disk.delete(Table::Groups, &key);
        disk.put(Table::Groups, QUEUES, &self.0);
        siblings
    }
}
