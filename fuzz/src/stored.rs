//! The formats that are read in place: a state tree's nodes, a blob's chunks and a store's records.

use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Batch, Disk, MemoryStore, Scrub, Store, Table};
use rota_dbft::workbench;
use rota_dbqs::blob;

use crate::tagged;

const KEY: &[u8] = b"key";

pub fn feed(bytes: &[u8]) -> bool {
    let Some((kind, bytes)) = bytes.split_first() else { return false };
    let bytes = Bytes::copy_from_slice(bytes);
    match kind % 3 {
        0 => workbench::reread_state_node(bytes.clone())
            .inspect(|again| assert_eq!(*again, bytes))
            .is_some(),
        1 => blob::Node::parse(&bytes).and_then(|node| node.bytes()).is_some(),
        _ => record(bytes),
    }
}

fn record(bytes: Bytes) -> bool {
    let (store, mut batch) = (Arc::new(MemoryStore::default()), Batch::default());
    batch.write(Table::Meta, KEY, Some(bytes));
    store.commit(&batch).expect("memory does not fail");
    let mut scrub = Scrub::starting_at(0);
    let is_intact = (0..12).all(|_| scrub.step(&*store).is_ok());
    let disk = Disk::new(store);
    let is_read = disk.get::<Vec<String>>(Table::Meta, KEY).is_some();
    assert!(scrub.is_done() || !is_intact);
    assert!(is_read == disk.failure().is_none() && (is_intact || !is_read));
    is_read
}

pub fn samples() -> Vec<Vec<u8>> {
    let nodes = [0, 2].map(|level| tagged(0, &workbench::state_node(level, &["a", "bb", "ccc"])));
    let mut builder = blob::Builder::default();
    let mut chunks: Vec<_> = (1..4).flat_map(|byte| builder.push(vec![0, byte])).collect();
    chunks.extend(builder.finish().0);
    let mut disk = Disk::new(Arc::new(MemoryStore::default()));
    disk.put(Table::Meta, KEY, &vec!["value"]);
    let batch = disk.start_sync().expect("something was written");
    let records = batch.iter().filter_map(|(_, _, record)| Some(tagged(2, record?)));
    nodes.into_iter().chain(chunks.iter().map(|chunk| tagged(1, chunk))).chain(records).collect()
}
