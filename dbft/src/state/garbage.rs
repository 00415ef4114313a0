//! The nodes that may no longer be held: a queue on disk for each level, of lists of siblings.
//! Every node that no root holds is in a queue, or below one that is.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use rota_core::{Digest, Disk, Table};
use serde::{Deserialize, Serialize};

use super::Node;

const QUEUES: &[u8] = b"garbage";

#[derive(Serialize, Deserialize)]
pub(super) struct Suspect {
    pub digest: Digest,
    pub level: u8,
    pub first_key: Bytes,
}

impl Suspect {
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

/// The numbers of the entries in each queue that is not empty.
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

    pub fn push(&mut self, siblings: Vec<Suspect>, disk: &mut Disk) {
        let Some(&Suspect { level, .. }) = siblings.first() else { return };
        let queue = self.0.entry(level).or_default();
        disk.put(Table::Groups, &key(level, queue.end), &siblings);
        queue.end += 1;
        disk.put(Table::Groups, QUEUES, &self.0);
    }

    /// From the highest level.
    pub fn pop(&mut self, disk: &mut Disk) -> Option<Vec<Suspect>> {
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
