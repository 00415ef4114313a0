//! Who may write a table, and how it is read. Policies are part of the Config, so a lease makes a
//! client and a replica agree on them, and a handover has none to carry.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Digest, Epoch, PublicKey, Stamp};

pub const MAX_TABLES: usize = 1024;
pub const MAX_TABLE_NAME_BYTES: usize = 128;
/// Present and former ones together, since what those wrote has to stay believable.
pub const MAX_TABLE_WRITERS: usize = 256;

pub fn table_key(table: &str) -> Digest {
    Digest::of("rota table", table)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    Strong,
    Eventual,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TablePolicy {
    pub table: String,
    /// How many amendments have made it.
    pub revision: u64,
    pub consistency: Consistency,
    tenures: BTreeMap<PublicKey, (Epoch, Tenure)>,
}

/// A removal takes two amendments, because the last stamp that a writer may have used is known only
/// once the first is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Tenure {
    Writing,
    /// Honest replicas refuse its writes.
    Removed,
    /// And nobody believes a later stamp of its, whoever brings that.
    Closed(Stamp),
}

/// What an admin signs to create a table, or to change its writers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    pub table: String,
    /// \[S4\] It applies only to the revision before this one.
    pub revision: u64,
    pub consistency: Consistency,
    pub writers: BTreeSet<PublicKey>,
    /// Closes the tenures that earlier amendments have ended.
    pub last_stamp: Option<Stamp>,
}

impl Amendment {
    /// The policy from `epoch` on. `None` if it is past a limit, or has another consistency.
    pub fn apply(&self, old: Option<&TablePolicy>, epoch: Epoch) -> Option<TablePolicy> {
        let mut tenures = old.map(|old| old.tenures.clone()).unwrap_or_default();
        for (_, tenure) in tenures.values_mut() {
            *tenure = match (*tenure, self.last_stamp) {
                (Tenure::Writing, _) => Tenure::Removed,
                (Tenure::Removed, Some(last)) => Tenure::Closed(last),
                (ended, _) => ended,
            };
        }
        for &writer in &self.writers {
            tenures.entry(writer).or_insert((epoch, Tenure::Writing)).1 = Tenure::Writing;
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
        matches!(self.tenures.get(&key), Some((_, Tenure::Writing)))
    }

    /// Whether a removal lacks its second amendment.
    pub fn has_open_removal(&self) -> bool {
        self.tenures.values().any(|&(_, tenure)| tenure == Tenure::Removed)
    }

    /// Whether `writer` can have signed a column with this stamp, in this epoch.
    pub fn allows(&self, writer: PublicKey, epoch: Epoch, stamp: Stamp) -> bool {
        self.tenures.get(&writer).is_some_and(|&(since, tenure)| {
            since <= epoch && !matches!(tenure, Tenure::Closed(last) if stamp > last)
        })
    }
}
