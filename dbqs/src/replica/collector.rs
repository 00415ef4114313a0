//! Collects the tombstones whose grace is over, a batch at a time. A queue on the disk has each record
//! that holds any, under the stamp of its oldest.

use rota_core::{Config, Digest, Disk, Env, Stamp, Table};

use super::index;
use super::local_store::LocalStore;
use crate::grace;

const QUEUE: &[u8] = b"tombstones/";
const BATCH: usize = 256;

fn place(stamp: Stamp, key: Digest) -> Vec<u8> {
    [QUEUE, &stamp.0.to_be_bytes(), &key.0].concat()
}

pub(super) fn enqueue(stamp: Stamp, key: Digest, disk: &mut Disk) {
    disk.put(Table::Meta, &place(stamp, key), &key);
}

pub(super) fn dequeue(stamp: Stamp, key: Digest, disk: &mut Disk) {
    disk.delete(Table::Meta, &place(stamp, key));
}

#[derive(Default)]
pub(super) struct Collector {
    /// Where it goes on in the queue; `None` while it rests.
    next: Option<Vec<u8>>,
}

impl Collector {
    /// A horizon has moved.
    pub fn wake(&mut self) {
        self.next.get_or_insert_with(|| QUEUE.into());
    }

    pub fn is_resting(&self) -> bool {
        self.next.is_none()
    }

    pub fn advance(&mut self, local_store: &mut LocalStore, config: &Config, env: &mut Env) {
        let Some(first) = self.next.take_if(|_| env.disk.may_do_chores()) else { return };
        let last = place(grace::expiry(local_store.horizons.highest(), config), Digest([0; 32]));
        let due = env.disk.scan::<Digest>(Table::Meta, &first[..]..=&last[..], BATCH);
        for &(_, key) in &due {
            local_store.store(key, index::record(key, &env.disk), config, &mut env.disk);
        }
        if !due.is_empty() {
            tracing::info!(records = due.len(), "collected tombstones");
        }
        if let Some((reached, _)) = due.get(BATCH - 1) {
            self.next = Some([reached, &[0][..]].concat());
            env.wake_at(env.now);
        }
    }
}
