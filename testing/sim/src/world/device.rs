//! A host's storage device, for which a read may have to wait.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Batch, Entry, Store, StoreError, Table};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Host, World};

/// What outlasts a host's processes. By default all records are in the page cache.
#[derive(Default)]
pub(super) struct Device {
    /// The percentage of lookups that miss the page cache.
    miss_percent: AtomicU64,
    /// How much longer a job takes if it reads.
    latency_micros: AtomicU64,
    lookups: AtomicU64,
    /// The reads whose callers were willing to wait.
    reads: AtomicU64,
}

impl Device {
    /// Runs `job`, and says how long it has waited for the device if it has read anything.
    pub fn time<T>(&self, job: impl FnOnce() -> T) -> (T, Option<Duration>) {
        let (before, result) = (self.reads.load(Relaxed), job());
        let latency = Duration::from_micros(self.latency_micros.load(Relaxed));
        (result, (self.reads.load(Relaxed) > before).then_some(latency))
    }
}

/// A store as a node sees it.
pub(super) struct OnDevice(pub Arc<dyn Store>, pub Arc<Device>);

impl Store for OnDevice {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.1.reads.fetch_add(1, Relaxed);
        self.0.get(table, key)
    }

    fn try_get(&self, table: Table, key: &[u8]) -> Result<Poll<Option<Bytes>>, StoreError> {
        let draw = xxh3_64_with_seed(key, self.1.lookups.fetch_add(1, Relaxed)) % 100;
        if draw < self.1.miss_percent.load(Relaxed) {
            return Ok(Poll::Pending);
        }
        self.0.try_get(table, key)
    }

    fn scan(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        self.0.scan(table, keys, limit)
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        self.0.commit(batch)
    }
}

impl World {
    /// The count of jobs that have read from a device.
    pub const FETCHES: &str = "jobs that read for parked reads";

    /// Has so many of a host's lookups miss the page cache, and its jobs wait so long for the device.
    pub fn set_cold(&mut self, host: Host, miss_percent: u64, latency: Duration) {
        let device = &self.machines[host].device;
        device.miss_percent.store(miss_percent, Relaxed);
        device.latency_micros.store(latency.as_micros() as u64, Relaxed);
    }
}
