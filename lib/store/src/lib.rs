//! A node's disk: an ordered `tree` (fjall or sled) for small records, with `large` values and
//! `secrets` in files of their own. `commits` notices when the tree has lost its latest writes.

mod commits;
mod files;
mod large;
mod secrets;
mod tree;

use std::ops::RangeInclusive;
use std::path::Path;

use bytes::Bytes;
use rota_core::{Batch, Entry, Store, StoreError, Table};

use self::commits::Commits;
use self::large::LargeValues;
use self::secrets::Secrets;
pub use self::tree::Engine;
use self::tree::Tree;

pub struct DiskStore {
    tree: Box<dyn Tree>,
    commits: Commits,
    large: LargeValues,
    secrets: Secrets,
}

impl DiskStore {
    /// Creates whatever is missing. The caller sees to it that no other process has the store open.
    pub fn open(engine: Engine, data: &Path, secrets: &Path) -> Result<Self, StoreError> {
        files::create_private_dir(data)?;
        let tree = engine.open(&data.join(engine.name()))?;
        // Before the files that a lost commit wrote are taken for leftovers.
        let commits = Commits::open(&data.join("commits"), &*tree)?;
        let large = LargeValues::open(data.join("values"), &*tree)?;
        Ok(Self { tree, commits, large, secrets: Secrets::open(secrets.into())? })
    }
}

/// Tables share the tree, each under its number.
fn tree_key(table: Table, key: &[u8]) -> Vec<u8> {
    [&[table as u8], key].concat()
}

impl Store for DiskStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match table {
            Table::Secrets => self.secrets.get(key),
            Table::Values | Table::Nodes => self.large.get(&tree_key(table, key), &*self.tree),
            _ => self.tree.get(&tree_key(table, key)),
        }
    }

    fn scan(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        if table == Table::Secrets {
            return self.secrets.scan(keys, limit);
        }
        let (first, last) = (tree_key(table, keys.start()), tree_key(table, keys.end()));
        let mut entries = Vec::new();
        for (key, value) in self.tree.scan(first..=last, limit)? {
            let value = match table {
                Table::Values | Table::Nodes => self.large.resolve(&key, value, &*self.tree)?,
                _ => Some(value),
            };
            // A commit has just deleted it, and a short page would be taken for the last.
            let Some(value) = value else { return self.scan(table, keys, limit) };
            entries.push((key[1..].to_vec(), value));
        }
        Ok(entries)
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut spill = self.large.begin();
        let (mut writes, mut kept, mut erased) = (Vec::new(), Vec::new(), Vec::new());
        for (table, key, value) in batch.iter() {
            match (table, value) {
                (Table::Secrets, Some(secret)) => kept.push((key, secret)),
                (Table::Secrets, None) => erased.push(key),
                (Table::Values | Table::Nodes, _) => {
                    writes.push(spill.write(tree_key(table, key), value, &*self.tree)?)
                }
                _ => writes.push((tree_key(table, key), value.cloned())),
            }
        }
        self.secrets.keep(&kept)?;
        writes.extend(spill.sync()?);
        if !writes.is_empty() {
            self.commits.commit(writes, &*self.tree)?;
        }
        spill.finish()?;
        self.secrets.erase(&erased)
    }
}
