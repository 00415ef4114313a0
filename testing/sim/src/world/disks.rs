//! What goes wrong with disks, and what a node's runtime does about it.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{
    Batch, Disk, Incarnation, MemoryStore, Scrub, Span, Stamp, Store, StoreError, Table,
};

use super::{Host, World};
use crate::checks::ensure;

/// The key of a replica's horizons, in [`Table::Meta`].
pub(super) const HORIZONS: &[u8] = b"horizons";

/// All that was durable on a node at one time.
#[derive(Clone)]
pub struct Snapshot {
    pub store: MemoryStore,
    incarnation: Incarnation,
}

impl Snapshot {
    /// As an intruder finds it who comes after the node has erased its secrets.
    pub fn without_secrets(self) -> Self {
        let mut batch = Batch::default();
        for (key, _) in records(&self.store, Table::Secrets) {
            batch.write(Table::Secrets, &key, None);
        }
        write(&self.store, &batch);
        self
    }
}

fn records(store: &MemoryStore, table: Table) -> Vec<rota_core::Entry> {
    store.scan(table, &[][..]..=&[u8::MAX; 128], usize::MAX).unwrap_or_default()
}

pub(super) fn write(store: &MemoryStore, batch: &Batch) {
    store.commit(batch).expect("memory does not fail");
}

fn find_damage(store: &MemoryStore, mut scrub: Scrub) -> Result<(), StoreError> {
    while !scrub.is_done() {
        scrub.step(store)?;
    }
    Ok(())
}

impl World {
    /// Crashes a node and takes its data directory away. Its secrets are in another.
    pub fn wipe(&mut self, host: Host) {
        self.crash(host);
        let (machine, mut secrets) = (&mut self.machines[host], Batch::default());
        for (name, secret) in records(&machine.store, Table::Secrets) {
            secrets.write(Table::Secrets, &name, Some(secret));
        }
        machine.store = Arc::default();
        write(&machine.store, &secrets);
        let store: Arc<dyn Store> = machine.store.clone();
        machine.incarnation = rota_node::incarnate(&store, Incarnation(self.rng.random()))
            .expect("a new store has no damage");
        (machine.is_faulty, machine.is_old_copy) = (machine.liar.is_some(), false);
    }

    /// Flips one bit of one record, beneath the node if that is running.
    pub fn flip_bit(&mut self, host: Host) {
        let tables = Table::ALL.map(|table| (table, records(&self.machines[host].store, table)));
        let used: Vec<_> = tables.iter().filter(|(_, records)| !records.is_empty()).collect();
        if let Some((table, records)) = used.choose(&mut self.rng)
            && let Some((key, _)) = records.choose(&mut self.rng)
        {
            self.flip_bit_of(host, *table, key);
        }
    }

    pub fn flip_bit_of(&mut self, host: Host, table: Table, key: &[u8]) {
        let (machine, mut batch) = (&mut self.machines[host], Batch::default());
        let record = machine.store.get(table, key).ok().flatten();
        let mut record = record.expect("the record exists").to_vec();
        let at = self.rng.random_range(0..record.len());
        record[at] ^= 1 << self.rng.random_range(0..8);
        batch.write(table, key, Some(record.into()));
        write(&machine.store, &batch);
        machine.is_faulty = true;
        // [S8] A scrub reads all but the secrets.
        let is_noticed = table == Table::Secrets
            || find_damage(&self.machines[host].store, Scrub::starting_at(Default::default()))
                .is_err();
        self.violate(ensure(is_noticed, || {
            format!("node {host} takes a damaged record for sound")
        }));
    }

    /// Those that are durable.
    pub(crate) fn horizons(&self, host: Host) -> Vec<(Span, Stamp)> {
        Disk::new(self.store(host)).get(Table::Meta, HORIZONS).unwrap_or_default()
    }

    pub fn snapshot(&self, host: Host) -> Snapshot {
        let machine = &self.machines[host];
        Snapshot { store: (*machine.store).clone(), incarnation: machine.incarnation }
    }

    /// Crashes a node and gives it the disk that it once had.
    pub fn restore(&mut self, host: Host, snapshot: Snapshot) {
        self.crash(host);
        let machine = &mut self.machines[host];
        (machine.store, machine.incarnation) = (Arc::new(snapshot.store), snapshot.incarnation);
        (machine.is_faulty, machine.is_old_copy) = (true, true);
    }

    /// The node's next `syncs` syncs fail, each after any part of its work, and stop the node.
    pub fn fail_syncs(&mut self, host: Host, syncs: usize) {
        self.machines[host].failing_syncs = syncs;
    }

    /// One whole pass.
    pub fn scrub(&mut self, host: Host) {
        if let Err(damage) =
            find_damage(&self.machines[host].store, Scrub::starting_at(self.rng.random()))
        {
            self.count("damage found by a scrub", 1);
            self.give_up_store(host, &damage);
        }
    }

    pub(super) fn give_up_store(&mut self, host: Host, failure: &StoreError) {
        if !self.is_faulty(host) || !matches!(failure, StoreError::Damaged(_)) {
            self.violate(Err(format!("node {host} stopped without cause: {failure}")));
        }
        tracing::warn!(host, "{failure}");
        let is_old = failure.to_string().contains("snapshot");
        self.count(if is_old { "old snapshots found" } else { "flipped bits found" }, 1);
        self.wipe(host);
        self.start(host);
    }
}
