//! A node's durable storage: the [`Store`] trait on a real disk, with atomic, synced commits.
//!
//! Small records live in an ordered map, the `tree`, which an embedded engine provides. Larger
//! values are kept out of it to avoid write amplification, as in WiscKey: they go to a value log,
//! and the tree holds pointers.
//!
//! # Crash consistency
//!
//! A commit has one atomic step, the tree's. New values and secrets are synced before it, and old
//! ones are deleted after it. So the tree never points to what a power cut can lose, and a crash
//! leaves at worst unused files of values, which opening the store removes.
//!
//! | module | job |
//! | --- | --- |
//! | `tree` | the engines, fjall and sled, and whether their lookups wait for the device |
//! | `value_log` | which values go where |
//! | `packs` | medium values, appended to shared files, and their garbage collection |
//! | `large`, `direct` | large values, in a file each, with direct I/O |
//! | `place`, `slots` | the tree's pointers to values, and a cache of them |
//! | `secrets` | key shares, in files that can be erased securely |
//! | `commits` | detection of commits that the engine has lost |
//! | `files` | helpers for durable, private files |

mod commits;
mod direct;
mod files;
mod large;
mod packs;
mod place;
mod secrets;
mod slots;
mod tree;
mod value_log;

use std::ops::RangeInclusive;
use std::path::Path;
use std::task::Poll;

use bytes::Bytes;
use rota_core::codec::DecodeError;
use rota_core::{Batch, Entry, Store, StoreError, Table};

use self::commits::Commits;
use self::place::Place;
use self::secrets::Secrets;
pub use self::secrets::erase_secrets;
pub use self::tree::Engine;
use self::tree::{Timed, Tree};
use self::value_log::ValueLog;

/// The store in one data directory. Reads may run on other threads while a commit does.
pub struct DiskStore {
    tree: Timed,
    commits: Commits,
    value_log: ValueLog,
    secrets: Secrets,
}

impl DiskStore {
    /// Creates whatever is missing. The caller sees to it that no other process has the store open.
    pub fn open(engine: Engine, data: &Path, secrets: &Path) -> Result<Self, StoreError> {
        files::create_private_dir(data)?;
        let tree = Timed::new(engine.open(&data.join(engine.name()))?);
        // This check goes first. Opening the value log would take a lost commit's files for
        // leftovers, and delete them.
        let commits = Commits::open(&data.join("commits"), &tree)?;
        let value_log = ValueLog::open(data, &tree)?;
        Ok(Self { tree, commits, value_log, secrets: Secrets::open(secrets.into())? })
    }
}

/// \[S35\] For `map_err`, when one of the store's own records does not decode. The engine has
/// checked its bytes, so it is taken for the work of a newer release, and not for damage.
fn newer(record: &str) -> impl FnOnce(DecodeError) -> StoreError {
    move |_| StoreError::Newer(format!("{record} has an unknown shape"))
}

/// Tables share the tree, each under its number.
fn tree_key(table: Table, key: &[u8]) -> Vec<u8> {
    [&[table as u8], key].concat()
}

impl Store for DiskStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        if table == Table::Secrets {
            return self.secrets.get(key);
        }
        let key = tree_key(table, key);
        if ValueLog::covers(table) {
            self.value_log.get(&key, &self.tree)
        } else {
            self.tree.get(&key)
        }
    }

    fn try_get(&self, table: Table, key: &[u8]) -> Result<Poll<Option<Bytes>>, StoreError> {
        if ValueLog::covers(table) {
            self.value_log.try_get(&tree_key(table, key), &self.tree)
        } else if self.tree.is_cold() {
            Ok(Poll::Pending)
        } else {
            self.get(table, key).map(Poll::Ready)
        }
    }

    fn prefetch(&self, table: Table, keys: &mut dyn Iterator<Item = &[u8]>) {
        if ValueLog::covers(table) {
            self.value_log.prefetch(keys.map(|key| tree_key(table, key)), &self.tree);
        }
    }

    fn size(&self, table: Table, key: &[u8]) -> usize {
        if ValueLog::covers(table) {
            self.value_log.size(&tree_key(table, key), &self.tree)
        } else {
            0
        }
    }

    fn set_short_of_room(&self, is_short: bool) {
        self.value_log.set_short_of_room(is_short);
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
                _ if ValueLog::covers(table) => {
                    self.value_log.resolve(&key, Place::decode(value)?, &self.tree)?
                }
                _ => Some(value),
            };
            // A concurrent commit has just deleted this value. Start again, since the caller would
            // take a short page for the last.
            let Some(value) = value else { return self.scan(table, keys, limit) };
            entries.push((key[1..].to_vec(), value));
        }
        Ok(entries)
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        let mut values = Vec::new();
        let (mut writes, mut kept, mut erased) = (Vec::new(), Vec::new(), Vec::new());
        for (table, key, value) in batch.iter() {
            match (table, value) {
                (Table::Secrets, Some(secret)) => kept.push((key, secret)),
                (Table::Secrets, None) => erased.push(key),
                _ if ValueLog::covers(table) => values.push((tree_key(table, key), value.cloned())),
                _ => writes.push((tree_key(table, key), value.cloned())),
            }
        }
        // [S14] A new secret is durable before any record that rests on it, and an old one is
        // erased only after the commit that makes it needless.
        self.secrets.keep(&kept)?;
        self.value_log.write(values, &self.tree, |mut places| {
            places.append(&mut writes);
            if places.is_empty() { Ok(()) } else { self.commits.commit(places, &self.tree) }
        })?;
        self.secrets.erase(&erased)
    }
}
