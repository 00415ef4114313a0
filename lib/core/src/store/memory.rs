//! A store that lives as long as its process.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use super::{Batch, Entry, Store, StoreError, Table};

type Entries = BTreeMap<(Table, Vec<u8>), Bytes>;

#[derive(Default)]
pub struct MemoryStore(Mutex<Entries>);

impl MemoryStore {
    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Store for MemoryStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.entries().get(&(table, key.to_vec())).cloned())
    }

    fn scan(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        let entries = self.entries();
        let within = entries.range((table, keys.start().to_vec())..=(table, keys.end().to_vec()));
        Ok(within.take(limit).map(|((_, key), value)| (key.clone(), value.clone())).collect())
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut entries = self.entries();
        for (table, key, value) in batch.iter() {
            match value {
                Some(value) => entries.insert((table, key.to_vec()), value.clone()),
                None => entries.remove(&(table, key.to_vec())),
            };
        }
        Ok(())
    }
}
