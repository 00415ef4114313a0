//! \[S8\] The incarnation lives in the store, and so dies with the data that it vouches for.

use std::sync::Arc;

use rota_core::{Disk, Incarnation, Store, StoreError, Table};

const INCARNATION: &[u8] = b"incarnation";

/// The store's incarnation. A new store is given `fresh`.
pub fn incarnate(store: &Arc<dyn Store>, fresh: Incarnation) -> Result<Incarnation, StoreError> {
    let mut disk = Disk::new(store.clone());
    let incarnation = disk.get(Table::Meta, INCARNATION).unwrap_or_else(|| {
        disk.put(Table::Meta, INCARNATION, &fresh);
        // Secrets outlive the rest of a store, and one of them may be why that was given up.
        disk.drop_damaged(Table::Secrets);
        fresh
    });
    disk.start_sync().map_or(Ok(()), |batch| store.commit(&batch))?;
    disk.failure().cloned().map_or(Ok(incarnation), Err)
}
