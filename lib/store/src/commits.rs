//! Detects lost commits, by counting them twice: in the tree, and in a file beside it.
//!
//! An engine takes damage in its journal for the torn end that a power cut leaves, and silently
//! drops all that follows. A replica with such amnesia could vote twice. The file shows the loss.
//! It is written after each commit and never synced, so it may be behind the tree, and is never
//! ahead of an intact one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rota_core::{StoreError, codec};

use crate::files;
use crate::tree::{Tree, Write};

/// The tree's key for the count. No table has the number 0, so keys that begin with it are free.
const COUNT: &[u8] = &[0, 1];

pub struct Commits {
    file: File,
    count: AtomicU64,
}

/// The file's contents: the count with its complement, so that damage to the file is not taken for
/// damage to the tree.
fn line(count: u64) -> u128 {
    u128::from(count) << 64 | u128::from(!count)
}

impl Commits {
    /// Fails with [`StoreError::Damaged`] if the file shows commits that the tree lacks.
    pub fn open(path: &Path, tree: &dyn Tree) -> Result<Self, StoreError> {
        let count = tree.get(COUNT)?.map_or(Ok(0), |bytes| codec::unpack(&bytes));
        let count = count.map_err(crate::newer("its count of commits"))?;
        let file = files::open_private(path)?;
        let written = std::fs::read(path)?.try_into().map_or(0, u128::from_be_bytes);
        let noted = (written >> 64) as u64;
        if written == line(noted) && noted > count {
            let lost = noted - count;
            return Err(StoreError::Damaged(format!("its last {lost} commits are missing")));
        }
        Ok(Self { file, count: count.into() })
    }

    /// Commits `writes` to the tree together with the raised count, and then notes that count in
    /// the file.
    pub fn commit(&self, mut writes: Vec<Write>, tree: &dyn Tree) -> Result<(), StoreError> {
        let count = self.count.fetch_add(1, Ordering::Relaxed) + 1;
        writes.push((COUNT.to_vec(), Some(codec::pack(&count))));
        tree.commit(writes)?;
        Ok(self.file.write_all_at(&line(count).to_be_bytes(), 0)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DiskStore, Engine};

    #[test]
    fn a_count_in_a_later_format_is_no_damage() {
        let (dir, engine) = (tempfile::tempdir().unwrap(), Engine::Fjall);
        let tree = engine.open(&dir.path().join(engine.name())).unwrap();
        tree.commit(vec![(COUNT.to_vec(), Some(vec![2, 7].into()))]).unwrap();
        drop(tree);
        let opened = DiskStore::open(engine, dir.path(), &dir.path().join("secrets"));
        assert!(matches!(opened.err(), Some(StoreError::Newer(_))));
    }
}
