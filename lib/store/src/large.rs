//! Large values live in numbered files, which the tree points to. They are written once, never
//! pass through a journal or a compaction, and give their space back when they are deleted.
//!
//! A file is durable before the tree names it. The same commit records the next free number and the
//! files that it has let go, so opening the store finds what a crash left over without a scan.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rota_core::{StoreError, codec};
use serde::{Deserialize, Serialize};

use crate::direct;
use crate::files::{self, if_found};
use crate::tree::{Tree, Write};

const FILES_PER_DIR: u64 = 4096;
/// The most new files that a commit keeps open before it syncs them.
const MAX_OPEN_FILES: usize = 32;
/// A file is read through the page cache if it is read again this soon, and within about
/// `REMEMBERED_READS` reads. Other reads are direct.
const SOON: Duration = Duration::from_mins(1);
const REMEMBERED_READS: usize = 4096;

/// The tree's key for the [`FileList`]. No table has the number 0.
const FILE_LIST: &[u8] = &[0];

/// The record by which opening the store finds the files that a crash has left over.
#[derive(Default, Serialize, Deserialize)]
struct FileList {
    /// The first unused number. A file from here up belongs to a commit that never happened.
    next: u64,
    /// The files that the commit of this record let go. The crash may have come before their
    /// removal.
    garbage: Vec<u64>,
}

/// The directory of large values.
pub struct LargeValues {
    root: PathBuf,
    writer: Mutex<Writer>,
    /// The files that were read last, and when.
    read: Mutex<Vec<Option<(u64, Instant)>>>,
}

struct Writer {
    next: u64,
    buffer: Vec<u8>,
}

impl LargeValues {
    /// Opens the directory, and removes what a crash has left over.
    pub fn open(root: PathBuf, tree: &dyn Tree) -> Result<Self, StoreError> {
        files::create_private_dir(&root)?;
        let list = tree.get(FILE_LIST)?.map(|bytes| codec::unpack::<FileList>(&bytes)).transpose();
        let list = list.map_err(crate::newer("its list of large values"))?.unwrap_or_default();
        let writer = Mutex::new(Writer { next: list.next, buffer: Vec::new() });
        let read = Mutex::new(vec![None; REMEMBERED_READS]);
        let values = Self { root, writer, read };
        let uncommitted = (list.next..).take_while(|&number| values.path(number).exists());
        values.remove(&uncommitted.chain(list.garbage).collect::<Vec<_>>())?;
        Ok(values)
    }

    fn dir(&self, number: u64) -> PathBuf {
        self.root.join(format!("{:x}", number / FILES_PER_DIR))
    }

    fn path(&self, number: u64) -> PathBuf {
        self.dir(number).join(format!("{number:x}"))
    }

    /// The value in file `number`, or `None` if the file is gone.
    pub fn read(&self, number: u64) -> Result<Option<Bytes>, StoreError> {
        let path = self.path(number);
        if_found(direct::read(&path, self.is_read_again(number)))?
            .map(|value| value.ok_or_else(|| files::damaged(&path)))
            .transpose()
    }

    /// Notes a read of a file, and returns whether it was also read recently.
    fn is_read_again(&self, number: u64) -> bool {
        let mut read = self.read.lock().unwrap_or_else(PoisonError::into_inner);
        let last = read[number as usize % REMEMBERED_READS].replace((number, Instant::now()));
        last.is_some_and(|(last, time)| last == number && time.elapsed() < SOON)
    }

    /// Starts one commit's changes, and holds off any other until they are dropped.
    pub fn begin(&self) -> FileBatch<'_> {
        let writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        FileBatch {
            values: self,
            first: writer.next,
            writer,
            garbage: Vec::new(),
            unsynced: Vec::new(),
        }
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

/// One commit's files. Call `add` and `release`, then `sync`, and after the tree's commit `finish`.
pub struct FileBatch<'a> {
    values: &'a LargeValues,
    /// The number of this commit's first new file.
    first: u64,
    writer: MutexGuard<'a, Writer>,
    /// New files are synced together, since the first sync empties the device's cache for all.
    unsynced: Vec<fs::File>,
    garbage: Vec<u64>,
}

impl FileBatch<'_> {
    /// Writes `value` to a new file, and returns the file's number.
    pub fn add(&mut self, value: &[u8]) -> Result<u64, StoreError> {
        let number = self.writer.next;
        self.writer.next += 1;
        files::create_private_dir(&self.values.dir(number))?;
        let file = direct::write(&self.values.path(number), value, &mut self.writer.buffer)?;
        self.unsynced.push(file);
        if self.unsynced.len() >= MAX_OPEN_FILES {
            self.sync_files()?;
        }
        Ok(number)
    }

    /// Marks a file for removal once the tree no longer points to it.
    pub fn release(&mut self, number: u64) {
        self.garbage.push(number);
    }

    fn sync_files(&mut self) -> std::io::Result<()> {
        self.unsynced.drain(..).try_for_each(|file| file.sync_data())
    }

    /// Makes the new files durable, and returns the record to commit with them.
    pub fn sync(&mut self) -> Result<Option<Write>, StoreError> {
        if self.first == self.writer.next && self.garbage.is_empty() {
            return Ok(None);
        }
        self.sync_files()?;
        self.values.sync_dirs(self.first..self.writer.next)?;
        let list = FileList { next: self.writer.next, garbage: self.garbage.clone() };
        Ok(Some((FILE_LIST.to_vec(), Some(codec::pack(&list)))))
    }

    /// Removes the released files. The tree must have committed.
    pub fn finish(self) -> Result<(), StoreError> {
        self.values.remove(&self.garbage)
    }
}
