//! Large values live in numbered files, which the tree points to. They are written once, never
//! pass through a journal or a compaction, and give their space back when they are deleted.
//!
//! A file is durable before the tree names it. The same commit records the next free number and the
//! files that it has let go, so opening the store finds what a crash left over without a scan.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use rota_core::{StoreError, codec};
use serde::{Deserialize, Serialize};

use crate::files::{self, if_found};
use crate::tree::{Tree, Write};

const FILES_PER_DIR: u64 = 4096;
/// So many are on their way to the device at once.
const MAX_OPEN_FILES: usize = 32;

/// No table has the number 0.
const BOOKS: &[u8] = &[0];

#[derive(Default, Serialize, Deserialize)]
struct Books {
    next: u64,
    garbage: Vec<u64>,
}

pub struct LargeValues {
    root: PathBuf,
    next: Mutex<u64>,
}

impl LargeValues {
    pub fn open(root: PathBuf, tree: &dyn Tree) -> Result<Self, StoreError> {
        files::create_private_dir(&root)?;
        let books = tree.get(BOOKS)?.map(|bytes| codec::unpack::<Books>(&bytes)).transpose();
        let books =
            books.map_err(|error| StoreError::Damaged(error.to_string()))?.unwrap_or_default();
        let values = Self { root, next: Mutex::new(books.next) };
        let uncommitted = (books.next..).take_while(|&number| values.path(number).exists());
        values.remove(&uncommitted.chain(books.garbage).collect::<Vec<_>>())?;
        Ok(values)
    }

    fn dir(&self, number: u64) -> PathBuf {
        self.root.join(format!("{:x}", number / FILES_PER_DIR))
    }

    fn path(&self, number: u64) -> PathBuf {
        self.dir(number).join(format!("{number:x}"))
    }

    /// `None` if the file is gone.
    pub fn read(&self, number: u64) -> Result<Option<Bytes>, StoreError> {
        Ok(if_found(fs::read(self.path(number)))?.map(Bytes::from))
    }

    pub fn begin(&self) -> Spill<'_> {
        let next = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        Spill { values: self, first: *next, next, garbage: Vec::new(), unsynced: Vec::new() }
    }

    fn remove(&self, numbers: &[u64]) -> Result<(), StoreError> {
        for &number in numbers {
            if_found(fs::remove_file(self.path(number)))?;
        }
        self.sync_dirs(numbers.iter().copied())
    }

    fn sync_dirs(&self, numbers: impl Iterator<Item = u64>) -> Result<(), StoreError> {
        for dir in numbers.map(|number| self.dir(number)).collect::<BTreeSet<_>>() {
            if_found(files::sync_dir(&dir))?;
        }
        Ok(())
    }
}

/// One commit's files.
pub struct Spill<'a> {
    values: &'a LargeValues,
    first: u64,
    next: MutexGuard<'a, u64>,
    unsynced: Vec<fs::File>,
    garbage: Vec<u64>,
}

impl Spill<'_> {
    /// Returns the file's number.
    pub fn add(&mut self, value: &[u8]) -> Result<u64, StoreError> {
        let number = *self.next;
        *self.next += 1;
        files::create_private_dir(&self.values.dir(number))?;
        let file = files::write_private(&self.values.path(number), value)?;
        // So that the syncs of several files overlap.
        files::release_pages(&file);
        self.unsynced.push(file);
        if self.unsynced.len() >= MAX_OPEN_FILES {
            self.sync_files()?;
        }
        Ok(number)
    }

    pub fn release(&mut self, number: u64) {
        self.garbage.push(number);
    }

    fn sync_files(&mut self) -> std::io::Result<()> {
        for file in self.unsynced.drain(..) {
            file.sync_data()?;
            // Blobs would push the tree and the packs out of the system's cache.
            files::release_pages(&file);
        }
        Ok(())
    }

    /// Makes the new files durable, and returns the record to commit with them.
    pub fn sync(&mut self) -> Result<Option<Write>, StoreError> {
        if self.first == *self.next && self.garbage.is_empty() {
            return Ok(None);
        }
        self.sync_files()?;
        self.values.sync_dirs(self.first..*self.next)?;
        let books = Books { next: *self.next, garbage: self.garbage.clone() };
        Ok(Some((BOOKS.to_vec(), Some(codec::pack(&books)))))
    }

    /// The tree has committed.
    pub fn finish(self) -> Result<(), StoreError> {
        self.values.remove(&self.garbage)
    }
}
