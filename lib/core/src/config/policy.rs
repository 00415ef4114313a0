//! Who may write a table, and how it is read. Policies are part of the Config, so a lease makes a
//! client and a replica agree on them, and a handover has none to carry.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Digest, Epoch, PublicKey, Stamp};

pub const MAX_TABLES: usize = 1024;
pub const MAX_TABLE_NAME_BYTES: usize = 128;
/// The limit on a table's present and former writers together. Former ones stay listed, since what
/// they wrote has to stay verifiable.
pub const MAX_TABLE_WRITERS: usize = 256;

pub fn table_key(table: &str) -> Digest {
    Digest::of("rota table", table)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    Strong,
    Eventual,
}

/// A table's consistency and access control list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TablePolicy {
    pub table: String,
    /// How many amendments have been applied.
    pub revision: u64,
    pub consistency: Consistency,
    tenures: BTreeMap<PublicKey, Writer>,
}

/// A present or former writer of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Writer {
    /// The epoch in which the key first became a writer.
    since: Epoch,
    tenure: Tenure,
}

/// How far a writer's right goes. A removal takes two amendments, because the last stamp that the
/// writer may have used is known only once the first is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Tenure {
    Writing,
    /// Honest replicas refuse the writer's new writes.
    Removed,
    /// Nobody accepts a column of the writer's with a later stamp, even from a replica or a reader.
    Closed(Stamp),
}

/// What an admin signs to create a table, or to change its writers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    pub table: String,
    /// \[S4\] The revision that results. The amendment applies only to the one before, so it cannot
    /// be replayed.
    pub revision: u64,
    pub consistency: Consistency,
    pub writers: BTreeSet<PublicKey>,
    /// Closes the tenures that earlier amendments have ended.
    pub last_stamp: Option<Stamp>,
}

impl Amendment {
    /// The policy from `epoch` on; `None` if it would pass a limit, or change the table's
    /// consistency.
    pub fn apply(&self, old: Option<&TablePolicy>, epoch: Epoch) -> Option<TablePolicy> {
        let mut tenures = old.map(|old| old.tenures.clone()).unwrap_or_default();
        // Every writer is first taken to be removed. Those that the amendment lists are then put
        // back.
        for Writer { tenure, .. } in tenures.values_mut() {
            *tenure = match (*tenure, self.last_stamp) {
                (Tenure::Writing, _) => Tenure::Removed,
                (Tenure::Removed, Some(last)) => Tenure::Closed(last),
                (ended, _) => ended,
            };
        }
        for &writer in &self.writers {
            let new = Writer { since: epoch, tenure: Tenure::Writing };
            tenures.entry(writer).or_insert(new).tenure = Tenure::Writing;
        }
        let Self { revision, consistency, .. } = *self;
        let is_sound = (1..=MAX_TABLE_NAME_BYTES).contains(&self.table.len())
            && tenures.len() <= MAX_TABLE_WRITERS
            && old.is_none_or(|old| old.consistency == consistency);
        is_sound.then(|| TablePolicy { table: self.table.clone(), revision, consistency, tenures })
    }
}

impl TablePolicy {
    pub fn writers(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.tenures.keys().copied().filter(|&key| self.has_writer(key))
    }

    pub fn has_writer(&self, key: PublicKey) -> bool {
        matches!(self.tenures.get(&key), Some(Writer { tenure: Tenure::Writing, .. }))
    }

    /// Whether a removal lacks its second amendment.
    pub fn has_open_removal(&self) -> bool {
        self.tenures.values().any(|writer| writer.tenure == Tenure::Removed)
    }

    /// Whether `writer` can have signed a column with this stamp, in this epoch.
    pub fn allows(&self, writer: PublicKey, epoch: Epoch, stamp: Stamp) -> bool {
        self.tenures.get(&writer).is_some_and(|&Writer { since, tenure }| {
            since <= epoch && !matches!(tenure, Tenure::Closed(last) if stamp > last)
        })
    }
}
