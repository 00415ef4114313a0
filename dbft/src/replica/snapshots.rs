//! The state trees that are kept for backups. A backup may take far longer than a checkpoint lasts,
//! so its tree is spared from garbage collection for as long as it is being read.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Digest, Env, Time};

/// How long a snapshot is kept after it was taken or last read.
const KEPT: Duration = Duration::from_mins(2);
const MAX_SNAPSHOTS: usize = 64;

/// How long a snapshot is kept. The least by this order is evicted first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Retention {
    is_being_read: bool,
    until: Time,
}

/// The kept snapshots, by root.
#[derive(Default)]
pub(super) struct Snapshots(BTreeMap<Digest, Retention>);

impl Snapshots {
    /// Keeps a new snapshot, and evicts another if there are too many. One that is being read is
    /// evicted last: at version 1 a faulty leader can order an admin's old request again and again,
    /// and could otherwise push out the tree of a running backup.
    pub fn keep(&mut self, root: Digest, now: Time) {
        self.0.entry(root).or_default().until = now + KEPT;
        let least =
            self.0.iter().filter(|&(&other, _)| other != root).min_by_key(|(_, kept)| **kept);
        if let Some((&least, _)) = least.filter(|_| self.0.len() > MAX_SNAPSHOTS) {
            self.0.remove(&least);
        }
    }

    /// Notes a read of the snapshot at `root`, if that is still kept.
    pub fn renew(&mut self, root: Digest, now: Time) {
        self.0
            .entry(root)
            .and_modify(|kept| *kept = Retention { is_being_read: true, until: now + KEPT });
    }

    /// Drops the snapshots whose time is up, or all if the node is in no group.
    pub fn expire(&mut self, is_listed: bool, env: &mut Env) {
        self.0.retain(|_, kept| is_listed && !env.is_due(kept.until));
    }

    pub fn roots(&self) -> impl Iterator<Item = Digest> + '_ {
        self.0.keys().copied()
    }
}
