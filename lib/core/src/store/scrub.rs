//! Scrubbing: reads a whole store back, a little at a time, to find damage before the data is
//! needed.

use super::{Store, StoreError, Table, record};

/// A bound that sorts after every stored key.
const LAST_KEY: [u8; 128] = [u8::MAX; 128];

/// How many records are read at once. Each page costs a search, and most tables have records of megabytes.
fn page_of(table: Table) -> usize {
    if matches!(table, Table::Index | Table::AnnexIndex | Table::Log) { 256 } else { 8 }
}

/// The keys of one table from `first` to `last`, both included.
struct Stretch {
    table: Table,
    first: Vec<u8>,
    last: Vec<u8>,
}

/// One pass over a store, which may be written to meanwhile.
pub struct Scrub {
    /// The stretches of keys that are left, the next one last.
    remaining: Vec<Stretch>,
}

impl Scrub {
    /// A pass that begins at the keys whose first byte is `first`, and wraps around. If `first` is
    /// random, a node that never runs for a whole pass still comes to check everything.
    pub fn starting_at(first: u8) -> Self {
        // Secrets last one epoch, and may be read while they are being overwritten.
        let tables = || Table::ALL.into_iter().filter(|&table| table != Table::Secrets);
        let before = tables().map(|table| Stretch { table, first: Vec::new(), last: vec![first] });
        let after =
            tables().map(|table| Stretch { table, first: vec![first], last: LAST_KEY.to_vec() });
        Self { remaining: before.chain(after).collect() }
    }

    pub fn is_done(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Checks the next few records, and returns how many bytes they had.
    pub fn step(&mut self, store: &dyn Store) -> Result<usize, StoreError> {
        let Some(Stretch { table, first, last }) = self.remaining.pop() else { return Ok(0) };
        let page = store.scan(table, &first[..]..=&last[..], page_of(table))?;
        if let Some((key, _)) = page.get(page_of(table) - 1).filter(|(key, _)| *key < last) {
            self.remaining.push(Stretch { table, first: [key, &[0][..]].concat(), last });
        }
        page.iter().map(|(key, bytes)| record::check(table, key, bytes).map(<[u8]>::len)).sum()
    }
}
