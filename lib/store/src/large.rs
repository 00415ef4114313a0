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

const MAX_INLINE_BYTES: usize = 32 << 10;
const FILES_PER_DIR: u64 = 4096;

/// The first byte of a value in the tree.
const INLINE: u8 = 0;
const IN_FILE: u8 = 1;
const POINTER_BYTES: usize = 1 + size_of::<u64>();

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

fn file_number(stored: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(stored.strip_prefix(&[IN_FILE])?.try_into().ok()?))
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

    pub fn get(&self, key: &[u8], tree: &dyn Tree) -> Result<Option<Bytes>, StoreError> {
        tree.get(key)?.map_or(Ok(None), |stored| self.resolve(key, stored, tree))
    }

    /// The value that the tree's `stored` bytes stand for.
    pub fn resolve(
        &self,
        key: &[u8],
        stored: Bytes,
        tree: &dyn Tree,
    ) -> Result<Option<Bytes>, StoreError> {
        if stored.first() == Some(&INLINE) {
            return Ok(Some(stored.slice(1..)));
        }
        let number =
            file_number(&stored).ok_or_else(|| StoreError::Damaged("a bad pointer".into()))?;
        match if_found(fs::read(self.path(number)))? {
            Some(value) => Ok(Some(value.into())),
            // A commit has replaced the value since the pointer was read.
            None if tree.get(key)? != Some(stored) => self.get(key, tree),
            None => Err(StoreError::Damaged(format!("{} is missing", self.path(number).display()))),
        }
    }

    pub fn begin(&self) -> Spill<'_> {
        let next = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        Spill { values: self, first: *next, next, garbage: Vec::new() }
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
    garbage: Vec<u64>,
}

impl Spill<'_> {
    /// Returns what to write to the tree in the value's place.
    pub fn write(
        &mut self,
        key: Vec<u8>,
        value: Option<&Bytes>,
        tree: &dyn Tree,
    ) -> Result<Write, StoreError> {
        if tree.size(&key)? == Some(POINTER_BYTES) {
            self.garbage.extend(tree.get(&key)?.and_then(|stored| file_number(&stored)));
        }
        let stored = match value {
            None => None,
            Some(value) if value.len() <= MAX_INLINE_BYTES => {
                Some([&[INLINE], &value[..]].concat())
            }
            Some(value) => {
                let number = *self.next;
                *self.next += 1;
                files::create_private_dir(&self.values.dir(number))?;
                files::write_private(&self.values.path(number), value)?.sync_data()?;
                Some([&[IN_FILE], &number.to_be_bytes()[..]].concat())
            }
        };
        Ok((key, stored.map(Bytes::from)))
    }

    /// Makes the new files durable, and returns the record to commit with them.
    pub fn sync(&self) -> Result<Option<Write>, StoreError> {
        if self.first == *self.next && self.garbage.is_empty() {
            return Ok(None);
        }
        self.values.sync_dirs(self.first..*self.next)?;
        let books = Books { next: *self.next, garbage: self.garbage.clone() };
        Ok(Some((BOOKS.to_vec(), Some(codec::pack(&books)))))
    }

    /// The tree has committed.
    pub fn finish(self) -> Result<(), StoreError> {
        self.values.remove(&self.garbage)
    }
}
