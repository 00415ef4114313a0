//! A store together with the writes that it has not made durable yet.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound::Included;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fetch::{Fetch, Fetched, Fetches, Key, MAX_MISSES, Misses, Ticket};
use super::{Batch, Entry, Store, StoreError, Table, Versioned, record};
use crate::PublicKey;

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
    /// What the attempt under way has missed. `None` outside one.
    missed: RefCell<Option<Vec<Key>>>,
    fetches: Fetches,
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
            missed: RefCell::default(),
            fetches: Fetches::default(),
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
        written.unwrap_or_else(|| {
            if !self.is_attempting() {
                return self.checked(self.store.get(table, key));
            }
            let fetched = self.fetches.get(table, key).map(|record| Ok(Poll::Ready(record)));
            self.checked(fetched.unwrap_or_else(|| self.store.try_get(table, key)).map(|found| {
                let Poll::Ready(record) = found else {
                    self.note_miss(table, key);
                    return None;
                };
                record
            }))
        })
    }

    /// Runs `read` without waiting for the device. A record that is not in memory is added to `misses`, and looks
    /// absent. \[S58\] The result is then `None`, and `read` must remember nothing that it concludes once
    /// [`Disk::has_missed`] holds. Without `misses`, and in a scan, it waits as usual.
    pub fn attempt<T>(&self, misses: Option<&mut Misses>, read: impl FnOnce() -> T) -> Option<T> {
        let Some(Misses(misses)) = misses else { return Some(read()) };
        assert!(self.missed.replace(Some(Vec::new())).is_none(), "attempts do not nest");
        let (result, missed) = (read(), self.missed.take().unwrap_or_default());
        let is_whole = missed.is_empty();
        misses.extend(missed);
        is_whole.then_some(result)
    }

    pub fn is_attempting(&self) -> bool {
        self.missed.borrow().is_some()
    }

    /// Whether an attempt is under way that has taken a record for absent, and so will run again.
    pub fn has_missed(&self) -> bool {
        self.missed.borrow().as_ref().is_some_and(|missed| !missed.is_empty())
    }

    /// Has a record fetched along with those that the attempt under way has missed.
    pub fn read_ahead(&self, table: Table, key: &[u8]) {
        self.note_miss(self.actual(table, key), key);
    }

    fn note_miss(&self, table: Table, key: &[u8]) {
        if let Some(missed) = self.missed.borrow_mut().as_mut().filter(|it| it.len() < MAX_MISSES) {
            missed.push((table, key.to_vec()));
        }
    }

    /// Orders a job to read `misses` for `owner`: the first, and the next ones until it has `enough_bytes`.
    pub fn fetch(&mut self, owner: PublicKey, misses: Misses, enough_bytes: usize) -> Ticket {
        let Misses(mut keys) = misses;
        // [S58] The store still has the old value of a key whose write is on its way.
        keys.retain(|(table, key)| self.unsynced(*table).all(|writes| !writes.contains_key(key)));
        self.fetches.order(owner, keys, enough_bytes)
    }

    /// The next job for the driver, unless enough are running.
    pub fn start_fetch(&mut self) -> Option<Fetch> {
        self.fetches.start(&self.store)
    }

    /// Takes a job's result, and returns the tickets whose reads should run again. They find their records until
    /// [`Disk::forget_fetched`].
    pub fn finish_fetch(&mut self, fetched: Fetched) -> Vec<Ticket> {
        let tickets = self.fetches.finish(fetched);
        self.checked(tickets)
    }

    /// Whether parked reads are being run again.
    pub fn has_fetched(&self) -> bool {
        self.fetches.has_records()
    }

    pub fn forget_fetched(&mut self) {
        self.fetches.forget();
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
        let table = self.actual(table, key);
        self.write(table, key, Some(record::encode(table, key, value)));
    }

    pub fn put_versioned(&mut self, table: Table, key: &[u8], value: &impl Versioned) {
        let table = self.actual(table, key);
        self.write(table, key, Some(record::encode_versioned(table, key, value)));
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.write(self.actual(table, key), key, None);
    }

    fn write(&mut self, table: Table, key: &[u8], record: Option<Bytes>) {
        self.writes += 1;
        self.fetches.note_write(table, key);
        self.open.write(table, key, record);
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
        self.report(StoreError::Damaged(what));
    }

    /// \[S35\] Records that `what`, which nodes encoded and which is intact, cannot be decoded. To go on as
    /// if it were absent would be to sign a wrong state.
    pub fn report_undecodable(&self, what: &str) {
        self.report_newer(format!("{what} has an unknown shape"));
    }

    pub fn report_newer(&self, how_it_shows: String) {
        self.report(StoreError::Newer(how_it_shows));
    }

    /// An attempt that has missed a record sees faults where there are none. A real one shows when it runs again.
    fn report(&self, failure: StoreError) {
        if !self.has_missed() {
            self.failure.get_or_init(|| failure);
        }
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
