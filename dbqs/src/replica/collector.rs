//! Garbage collection of tombstones: drops those whose grace is over, a batch at a time.
//!
//! The index keeps a queue on the disk of the records that hold tombstones, ordered by the stamp of
//! each one's oldest. Whenever a horizon has risen, the collector walks the start of that queue.
//! [`grace`] says when a tombstone may go, and why what it deleted stays deleted.

use rota_core::{Config, Digest, Env, Table};

use super::index;
use super::local_store::LocalStore;
use crate::grace;

/// How many records one step collects from, so that no step stalls the node.
const BATCH: usize = 256;

/// A walk of the tombstone queue, which goes on from step to step.
#[derive(Default)]
pub(super) struct Collector {
    /// The queue key at which the walk goes on; `None` between walks.
    next: Option<Vec<u8>>,
}

impl Collector {
    /// Starts a walk unless one is under way. Called when a horizon has risen.
    pub fn wake(&mut self) {
        self.next.get_or_insert_with(|| index::TOMBSTONE_QUEUE.into());
    }

    pub fn is_resting(&self) -> bool {
        self.next.is_none()
    }

    /// Collects from one batch of records, if the disk has time for chores.
    pub fn advance(&mut self, store: &mut LocalStore, config: &Config, env: &mut Env) {
        let Some(first) = self.next.take_if(|_| env.disk.may_do_chores()) else { return };
        let last =
            index::queue_key(grace::expiry(store.horizons.highest(), config), Digest([0; 32]));
        let due = env.disk.scan::<Digest>(Table::Meta, &first[..]..=&last[..], BATCH);
        // Storing a record again drops its expired tombstones. That goes by the horizon at the
        // record's own key, which may be lower than the highest, so some stay in the queue.
        for &(_, key) in &due {
            store.put(key, index::record(key, &env.disk), config, &mut env.disk);
        }
        if !due.is_empty() {
            tracing::info!(items = due.len(), "collected tombstones");
        }
        if let Some((reached, _)) = due.get(BATCH - 1) {
            self.next = Some([reached, &[0][..]].concat());
            env.wake_at(env.now);
        }
    }
}
