//! A store together with the writes that it has not made durable yet.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Bound::Included;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Batch, Entry, Store, StoreError, Table, Versioned, record};

const MAX_UNSYNCED_BYTES: usize = 32 << 20;
/// Garbage that one commit frees, besides twice what it writes. Giving space back costs about as much as
/// writing it, and every message waits for the commit.
const FREED_AT_ONCE_BYTES: usize = 4 << 20;

/// A store with group commit. Reads see every earlier write. Writes gather in one batch while the
/// batch before it syncs.
///
/// A read that fails finds nothing and sets [`Disk::failure`] for good. Whoever drives a protocol
/// checks that before letting any message or write out, so protocols need no error paths for it.
pub struct Disk {
    store: Arc<dyn Store>,
    /// The batch that the driver is committing.
    syncing: Option<Arc<Batch>>,
    /// The writes since that batch was taken.
    open: Batch,
    /// The garbage that the open batch deletes.
    freed_bytes: usize,
    writes: u64,
    failure: OnceCell<StoreError>,
    scope: DiskScope,
}

/// The part of a disk that a protocol can reach. A mode gets only its own, so a fault in it cannot
/// damage what the rest of the node has stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskScope {
    Whole,
    /// A second set of the tables `Meta`, `Index` and `Values`, which answers to those names. So a mode can
    /// run quorum storage's code, and its records stay off the ring.
    Annex,
    /// One record of the table `Meta`.
    Record(&'static [u8]),
}

impl Disk {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            syncing: None,
            open: Batch::default(),
            freed_bytes: 0,
            writes: 0,
            failure: OnceCell::new(),
            scope: DiskScope::Whole,
        }
    }

    /// Runs `work` with only `scope` of the disk in reach. `owner` is whatever `disk` finds the disk in.
    ///
    /// # Panics
    ///
    /// If `work` reaches past its scope, or asks for another.
    pub fn scoped<O, T>(
        owner: &mut O,
        disk: fn(&mut O) -> &mut Disk,
        scope: DiskScope,
        work: impl FnOnce(&mut O) -> T,
    ) -> T {
        let outer = std::mem::replace(&mut disk(owner).scope, scope);
        assert_eq!(outer, DiskScope::Whole, "a scope cannot be changed from within");
        let result = work(owner);
        disk(owner).scope = outer;
        result
    }

    /// The table that `table` stands for in the current scope.
    fn actual(&self, table: Table, key: &[u8]) -> Table {
        match (self.scope, table) {
            (DiskScope::Whole, _) => table,
            (DiskScope::Annex, Table::Meta) => Table::AnnexMeta,
            (DiskScope::Annex, Table::Index) => Table::AnnexIndex,
            (DiskScope::Annex, Table::Values) => Table::AnnexValues,
            (DiskScope::Record(own), Table::Meta) if key == own => table,
            (scope, _) => panic!("{table:?} is out of reach in the scope {scope:?}"),
        }
    }

    pub fn get<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Option<T> {
        let table = self.actual(table, key);
        self.decode(table, key, &self.get_bytes(table, key)?)
    }

    pub fn get_versioned<T: Versioned>(&self, table: Table, key: &[u8]) -> Option<T> {
        let table = self.actual(table, key);
        self.checked(record::decode_versioned(table, key, &self.get_bytes(table, key)?).map(Some))
    }

    fn get_bytes(&self, table: Table, key: &[u8]) -> Option<Bytes> {
        let written = self.unsynced(table).rev().find_map(|writes| writes.get(key)).cloned();
        written.unwrap_or_else(|| self.checked(self.store.get(table, key)))
    }

    /// See [`Store::prefetch`].
    pub fn prefetch(&self, table: Table, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.store.prefetch(self.actual(table, &[]), keys);
    }

    /// Reads a record that must exist. Its absence is reported as damage.
    pub fn require<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Option<T> {
        self.get(table, key).or_else(|| {
            self.report_damage(format!("a record of {table:?} is missing"));
            None
        })
    }

    /// The first `limit` records within `keys`, in order.
    pub fn scan<T: DeserializeOwned>(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Vec<(Vec<u8>, T)> {
        let table = self.actual(table, &[]);
        let entries = self.scan_bytes(table, keys, limit).into_iter();
        entries
            .filter_map(|(key, bytes)| self.decode(table, &key, &bytes).map(|v| (key, v)))
            .collect()
    }

    /// Every key that starts with `prefix` and is at most 64 bytes longer.
    pub fn keys(&self, table: Table, prefix: &[u8]) -> Vec<Vec<u8>> {
        let last = [prefix, &[u8::MAX; 64]].concat();
        self.scan_bytes(self.actual(table, &[]), prefix..=&last, usize::MAX)
            .into_iter()
            .map(|(key, _)| key)
            .collect()
    }

    fn scan_bytes(&self, table: Table, keys: RangeInclusive<&[u8]>, limit: usize) -> Vec<Entry> {
        let (mut first, last) = (keys.start().to_vec(), *keys.end());
        let mut found = Vec::new();
        // Unsynced deletes may empty a page of the store, so it can take several pages to fill the
        // limit.
        while found.len() < limit && first.as_slice() <= last {
            let page = self.checked(self.store.scan(table, &first[..]..=last, limit));
            let page_end = page.get(limit - 1).map_or(last, |(key, _)| key).to_vec();
            let mut merged: BTreeMap<_, _> = page.into_iter().map(|(k, v)| (k, Some(v))).collect();
            for writes in self.unsynced(table) {
                let within =
                    writes.range::<[u8], _>((Included(&first[..]), Included(&page_end[..])));
                merged.extend(within.map(|(key, value)| (key.clone(), value.clone())));
            }
            found.extend(merged.into_iter().filter_map(|(key, value)| Some((key, value?))));
            first = [&page_end[..], &[0]].concat();
        }
        found.truncate(limit);
        found
    }

    pub fn put<T: Serialize>(&mut self, table: Table, key: &[u8], value: &T) {
        self.writes += 1;
        let table = self.actual(table, key);
        self.open.write(table, key, Some(record::encode(table, key, value)));
    }

    pub fn put_versioned(&mut self, table: Table, key: &[u8], value: &impl Versioned) {
        self.writes += 1;
        let table = self.actual(table, key);
        self.open.write(table, key, Some(record::encode_versioned(table, key, value)));
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.writes += 1;
        self.open.write(self.actual(table, key), key, None);
    }

    /// As [`Disk::delete`], for garbage that may be large. See [`Disk::has_freed_enough`].
    pub fn free(&mut self, table: Table, key: &[u8]) {
        self.freed_bytes += self.store.size(self.actual(table, key), key);
        self.delete(table, key);
    }

    /// Whether further garbage should wait for the next batch.
    pub fn has_freed_enough(&self) -> bool {
        self.freed_bytes >= FREED_AT_ONCE_BYTES + 2 * self.open.bytes
    }

    /// How many writes there have been since the disk was opened.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// Deletes the records of `table` that fail their checksums.
    pub fn drop_damaged(&mut self, table: Table) {
        let actual = self.actual(table, &[]);
        for (key, bytes) in self.scan_bytes(actual, &[][..]..=&[u8::MAX; 64], usize::MAX) {
            if record::check(actual, &key, &bytes).is_err() {
                self.delete(table, &key);
            }
        }
    }

    /// Records that what was read cannot be what was written.
    pub fn report_damage(&self, what: String) {
        self.failure.get_or_init(|| StoreError::Damaged(what));
    }

    /// \[S35\] Records that `what`, which nodes encoded and which is intact, cannot be decoded. To go on as
    /// if it were absent would be to sign a wrong state.
    pub fn report_undecodable(&self, what: &str) {
        self.report_newer(format!("{what} has an unknown shape"));
    }

    pub fn report_newer(&self, how_it_shows: String) {
        self.failure.get_or_init(|| StoreError::Newer(how_it_shows));
    }

    pub fn failure(&self) -> Option<&StoreError> {
        self.failure.get()
    }

    /// The next batch to commit, unless one is still syncing.
    pub fn start_sync(&mut self) -> Option<Arc<Batch>> {
        if self.syncing.is_some() || self.open.is_empty() || self.failure().is_some() {
            return None;
        }
        self.freed_bytes = 0;
        self.syncing = Some(Arc::new(std::mem::take(&mut self.open)));
        self.syncing.clone()
    }

    /// Notes that the batch from [`Disk::start_sync`] is durable.
    pub fn finish_sync(&mut self) {
        self.syncing = None;
    }

    /// How many more syncs make every write so far durable.
    pub fn syncs_owed(&self) -> u64 {
        u64::from(self.syncing.is_some()) + u64::from(!self.open.is_empty())
    }

    /// Background work adds a batch only when this holds, so it goes at the disk's pace, and the
    /// end of each sync gives it another turn.
    pub fn may_do_chores(&self) -> bool {
        self.syncs_owed() < 2
    }

    /// Whether work that can wait should, to bound memory.
    pub fn is_backed_up(&self) -> bool {
        self.unsynced_bytes() > MAX_UNSYNCED_BYTES
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.open.bytes + self.syncing.as_ref().map_or(0, |batch| batch.bytes)
    }

    /// The writes to `table` that are not durable yet, the older batch first.
    fn unsynced(
        &self,
        table: Table,
    ) -> impl DoubleEndedIterator<Item = &BTreeMap<Vec<u8>, Option<Bytes>>> {
        let batches = self.syncing.as_deref().into_iter().chain([&self.open]);
        batches.filter_map(move |batch| batch.tables.get(&table))
    }

    /// The result of a read, or nothing if it failed, which is then recorded for good.
    fn checked<T: Default>(&self, read: Result<T, StoreError>) -> T {
        read.unwrap_or_else(|error| {
            self.failure.get_or_init(|| error);
            T::default()
        })
    }

    fn decode<T: DeserializeOwned>(&self, table: Table, key: &[u8], bytes: &Bytes) -> Option<T> {
        self.checked(record::decode(table, key, bytes).map(Some))
    }
}
