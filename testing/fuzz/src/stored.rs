//! The formats that are read in place: a state tree's nodes, a blob's chunks, a store's records and a backup's.

use std::sync::Arc;

use bytes::Bytes;
use rota_core::{
    Batch, ClusterId, Disk, MemoryStore, Role, Scrub, Settings, Store, Table, codec, fixtures,
};
use rota_dbft::backup::Entries;
use rota_dbft::workbench;
use rota_dbqs::{ObjectName, Record, blob};
use rota_node::backup::{BackupEntry, Chain, Heading, Losses, Survivor};

use crate::{decode, tagged};

const KEY: &[u8] = b"key";

pub fn feed(bytes: &[u8]) -> bool {
    let Some((kind, bytes)) = bytes.split_first() else { return false };
    let bytes = Bytes::copy_from_slice(bytes);
    match kind % 4 {
        0 => workbench::reread_state_node(bytes.clone())
            .inspect(|again| assert_eq!(*again, bytes))
            .is_some(),
        1 => blob::Node::parse(&bytes).and_then(|node| node.bytes()).is_some(),
        2 => record(bytes),
        _ => backup_record(&bytes),
    }
}

fn record(bytes: Bytes) -> bool {
    let (store, mut batch) = (Arc::new(MemoryStore::default()), Batch::default());
    batch.write(Table::Meta, KEY, Some(bytes));
    store.commit(&batch).expect("memory does not fail");
    let mut scrub = Scrub::starting_at(0);
    let is_intact = (0..2 * Table::ALL.len()).all(|_| scrub.step(&*store).is_ok());
    let disk = Disk::new(store);
    let is_read = disk.get::<Vec<String>>(Table::Meta, KEY).is_some();
    assert!(scrub.is_done() || !is_intact);
    assert!(is_read == disk.failure().is_none() && (is_intact || !is_read));
    is_read
}

/// A checksum is no defence against a file that was made to do harm.
fn backup_record(bytes: &[u8]) -> bool {
    assert!(Chain::default().open(bytes).is_err());
    let Some(record) = decode::<BackupEntry>(bytes) else { return false };
    assert!(Chain::default().open(&Chain::default().seal(&record)[4..]).is_ok());
    match record {
        BackupEntry::Heading(heading) => {
            _ = Losses::of(&heading.survivor.iter().collect::<Vec<_>>())
        }
        BackupEntry::Object(head, value) => {
            _ = Record::Object(head, value).is_signed_object(ClusterId([0; 32]));
        }
        _ => {}
    }
    true
}

fn backup_samples() -> [Vec<u8>; 3] {
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let (config, author) = (genesis.config(), fixtures::author(&genesis, 9, Role::Writer));
    let (header, body) = (config.header().clone(), config.body().clone());
    let survivor = Some(Survivor {
        member: fixtures::member(0),
        groups: config.groups().map(|group| group.id).collect(),
        half_restored: 0,
        header,
        body,
    });
    let heading =
        Heading { cluster: config.cluster(), epoch: config.epoch(), unix_seconds: 0, survivor };
    let name = ObjectName::new("name".into(), [author.key.public()].into())
        .expect("the name is within the limits");
    let Record::Object(head, value) =
        Record::object(&author, name, Default::default(), Some("value".into()))
    else {
        unreachable!()
    };
    let entries = Entries(vec![("key".into(), "value".into())]);
    [
        BackupEntry::Heading(Box::new(heading)),
        BackupEntry::Object(head, value),
        BackupEntry::Entries(entries),
    ]
    .map(|record| tagged(3, &codec::pack(&record)))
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
    nodes
        .into_iter()
        .chain(chunks.iter().map(|chunk| tagged(1, chunk.bytes())))
        .chain(records)
        .chain(backup_samples())
        .collect()
}
