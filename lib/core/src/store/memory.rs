//! A store that lives as long as its process.

use std::collections::BTreeMap;
use std::ops::Bound::Included;
use std::ops::RangeInclusive;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use super::{Batch, Entry, Store, StoreError, Table};

type Entries = BTreeMap<Table, BTreeMap<Vec<u8>, Bytes>>;

#[derive(Default)]
pub struct MemoryStore(Mutex<Entries>);

impl MemoryStore {
    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Clone for MemoryStore {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.entries().clone()))
    }
}

impl Store for MemoryStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.entries().get(&table).and_then(|entries| entries.get(key)).cloned())
    }

    fn scan(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        let (entries, bounds) = (self.entries(), (Included(*keys.start()), Included(*keys.end())));
        let within = entries.get(&table).into_iter().flat_map(|all| all.range::<[u8], _>(bounds));
        Ok(within.take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut entries = self.entries();
        for (table, key, value) in batch.iter() {
            let entries = entries.entry(table).or_default();
            match value {
                Some(value) => entries.insert(key.to_vec(), value.clone()),
                None => entries.remove(key),
            };
        }
        Ok(())
    }
}
