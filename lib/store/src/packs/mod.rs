//! Values that come many at a time are appended to numbered *packs*, which the tree points into. An
//! engine would write each to its journal, again to its files, and again in every compaction. An
//! entry has its key, so that compaction can ask the tree whether the value is still in use:
//!
//! ```text
//! key's length: u16 | value's length: u32 | key | value
//! ```
//!
//! A pack is durable before the tree names a part of it. The same commit records how much of the
//! pack is in use, and a pack without such a record is left over from a crash.
//!
//! Garbage collection: a pack goes once nothing in it is used. If packs are mostly waste, the
//! emptiest is compacted, by moving its live values to the current pack.
//!
//! Some unused packs are kept as *spares*, and written over under a new number. Their blocks and
//! pages are there already, which halves the cost of a write.

mod drop_behind;
mod pages;
mod reader;
mod tail;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use rota_core::{StoreError, codec};
use serde::{Deserialize, Serialize};

use self::drop_behind::DropBehind;
pub use self::reader::Reader;
use self::tail::Tail;
use crate::files::{self, if_found};
use crate::tree::{Tree, Write};

/// A pack ends with the value that takes it past this. It is small because compacting one holds up
/// a commit.
pub const PACK_BYTES: usize = 4 << 20;
/// Packs and spares may take twice the bytes that are in use, and this.
const SLACK_BYTES: u64 = 32 << 20;
/// On a disk that is short of room they may take only this part more than is in use, and one pack.
const SCANT_WASTE_PART: u64 = 8;
const MAX_SPARES: usize = 32;
/// The prefix of the tree's keys for packs' [`Usage`]. No table has the number 0.
const USAGE: [u8; 2] = [0, 2];

/// Where a value's bytes lie in a pack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    pub pack: u64,
    pub offset: u32,
    pub length: u32,
}

/// How many bytes of values have been written to a pack, and how many of those are still in use.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Usage {
    written: u64,
    used: u64,
}

fn usage_key(pack: u64) -> Vec<u8> {
    [&USAGE[..], &pack.to_be_bytes()].concat()
}

fn path(dir: &Path, pack: u64) -> PathBuf {
    dir.join(format!("{pack:x}"))
}

fn damaged(dir: &Path, pack: u64) -> StoreError {
    files::damaged(&path(dir, pack))
}

/// The pack that is being filled. None is taken up again after a restart, since its end may be torn.
struct Current {
    pack: u64,
    file: Option<File>,
    length: usize,
}

impl Current {
    fn new(pack: u64) -> Self {
        Self { pack, file: None, length: 0 }
    }
}

/// Cuts the file to its length, since a reused spare may have been longer. Should this fail or a
/// crash come first, the old end only takes room.
impl Drop for Current {
    fn drop(&mut self) {
        let _ = self.file.as_ref().map(|file| file.set_len(self.length as u64));
    }
}

/// An unused pack whose file is kept to be written over.
struct Spare {
    pack: u64,
    /// The bytes of values that were written to it.
    written: u64,
}

/// The writing side of the packs. A commit calls `add` and `release`, then `sync`, and after the
/// tree's commit `finish`.
pub struct Packs {
    pub is_short_of_room: bool,
    dir: PathBuf,
    reader: Arc<Reader>,
    /// Spares have no record in the tree, so opening the store removes them.
    spares: Vec<Spare>,
    usage: BTreeMap<u64, Usage>,
    total: Usage,
    current: Current,
    unwritten: Tail,
    drop_behind: DropBehind,
    /// The packs whose usage this commit has changed.
    changed: BTreeSet<u64>,
}

impl Packs {
    /// Loads the packs' usage from the tree, and removes the files that have no record there.
    pub fn open(dir: PathBuf, tree: &dyn Tree) -> Result<Self, StoreError> {
        files::create_private_dir(&dir)?;
        let (mut usage, mut total) = (BTreeMap::new(), Usage::default());
        for (key, record) in tree.scan(usage_key(0)..=usage_key(u64::MAX), usize::MAX)? {
            let own: Usage =
                codec::unpack(&record).map_err(crate::newer("its record of a pack"))?;
            let &pack = key
                .last_chunk()
                .ok_or_else(|| StoreError::Damaged("a bad key of a pack".into()))?;
            usage.insert(u64::from_be_bytes(pack), own);
            total = Usage { written: total.written + own.written, used: total.used + own.used };
        }
        for entry in fs::read_dir(&dir)? {
            let name = entry?.file_name();
            let pack = name.to_str().and_then(|name| u64::from_str_radix(name, 16).ok());
            if pack.is_some_and(|pack| !usage.contains_key(&pack)) {
                fs::remove_file(dir.join(name))?;
            }
        }
        let pack = usage.last_key_value().map_or(0, |(last, _)| last + 1);
        Ok(Self {
            is_short_of_room: false,
            reader: Arc::new(Reader::new(dir.clone())),
            spares: Vec::new(),
            dir,
            usage,
            total,
            current: Current::new(pack),
            unwritten: Tail::default(),
            drop_behind: DropBehind::default(),
            changed: BTreeSet::new(),
        })
    }

    pub fn reader(&self) -> Arc<Reader> {
        self.reader.clone()
    }

    /// Appends a value to the current pack. It is durable after [`Packs::sync`].
    pub fn add(&mut self, key: &[u8], value: &Bytes) -> Result<Slot, StoreError> {
        if self.current.length >= PACK_BYTES {
            self.write_out()?;
            self.begin_another();
        }
        self.drop_behind.add(value.len());
        let Self { current: Current { pack, length, .. }, unwritten, .. } = self;
        *length += unwritten.add(key, value);
        self.changed.insert(*pack);
        for usage in [self.usage.entry(*pack).or_default(), &mut self.total] {
            usage.written += value.len() as u64;
            usage.used += value.len() as u64;
        }
        Ok(Slot { pack: *pack, offset: (*length - value.len()) as u32, length: value.len() as u32 })
    }

    /// Notes that the value in `slot` is no longer used.
    pub fn release(&mut self, slot: Slot) -> Result<(), StoreError> {
        let usage = self.usage.get_mut(&slot.pack).filter(|usage| usage.used >= slot.length.into());
        usage.ok_or_else(|| damaged(&self.dir, slot.pack))?.used -= u64::from(slot.length);
        self.total.used -= u64::from(slot.length);
        self.changed.insert(slot.pack);
        Ok(())
    }

    fn begin_another(&mut self) {
        // The pack may be gone already.
        if let Some(old) = self.drop_behind.finish(self.current.pack)
            && let Ok(file) = File::open(path(&self.dir, old))
        {
            pages::forget(&file);
        }
        self.current = Current::new(self.current.pack + 1);
    }

    /// Writes and syncs the buffered end of the current pack. The first write creates its file,
    /// from a spare if there is one.
    fn write_out(&mut self) -> Result<(), StoreError> {
        let Self { current: Current { pack, file, .. }, unwritten, .. } = self;
        if unwritten.is_empty() {
            return Ok(());
        }
        match file {
            Some(file) => unwritten.write_to(file).and_then(|()| file.sync_data())?,
            None => {
                if let Some(Spare { pack: spare, .. }) = self.spares.pop() {
                    self.reader.rename(spare, *pack)?;
                }
                let file = file.insert(files::open_private(&path(&self.dir, *pack))?);
                unwritten.write_to(file).and_then(|()| file.sync_data())?;
                files::sync_dir(&self.dir)?;
            }
        }
        Ok(())
    }

    /// Makes the new values durable, and returns the records to commit with their slots.
    pub fn sync(&mut self) -> Result<Vec<Write>, StoreError> {
        self.write_out()?;
        let record = |&pack: &u64| {
            (usage_key(pack), self.usage.get(&pack).filter(|usage| usage.used > 0).map(codec::pack))
        };
        Ok(self.changed.iter().map(record).collect())
    }

    /// Turns the packs that are now unused into spares, and removes the spares that there is no
    /// room for. The tree must have committed, or a crash could leave it pointing into a pack that
    /// is gone.
    pub fn finish(&mut self) -> Result<(), StoreError> {
        for pack in std::mem::take(&mut self.changed) {
            if let Some(&Usage { written, used: 0 }) = self.usage.get(&pack) {
                self.usage.remove(&pack);
                self.total.written -= written;
                self.spares.push(Spare { pack, written });
                if pack == self.current.pack {
                    self.begin_another();
                }
            }
        }
        let room = self.allowed_bytes().saturating_sub(self.total.written).min(self.total.used);
        let fitting = self.spares.iter().scan(room, |room, spare| {
            room.checked_sub(spare.written).inspect(|&left| *room = left)
        });
        let kept = fitting.take(MAX_SPARES).count();
        for spare in self.spares.drain(kept..) {
            self.reader.remove(spare.pack)?;
        }
        Ok(())
    }

    /// The bound on space amplification: how much packs and spares may take.
    fn allowed_bytes(&self) -> u64 {
        let used = self.total.used;
        match self.is_short_of_room {
            true => used + used / SCANT_WASTE_PART + PACK_BYTES as u64,
            false => 2 * used + SLACK_BYTES,
        }
    }

    /// The pack to compact, if there is too much waste: the finished one with the least part in
    /// use.
    pub fn emptiest(&self) -> Option<u64> {
        if self.total.written <= self.allowed_bytes() {
            return None;
        }
        let full = self.usage.range(..self.current.pack);
        full.min_by_key(|(_, usage)| (usage.used << 10) / usage.written.max(1))
            .map(|(&pack, _)| pack)
    }

    /// Compacts `pack`: appends each value that `is_used` anew, and returns the keys with their new
    /// slots for the caller to commit.
    pub fn compact(
        &mut self,
        pack: u64,
        is_used: impl Fn(&[u8], Slot) -> Result<bool, StoreError>,
    ) -> Result<Vec<(Vec<u8>, Slot)>, StoreError> {
        let contents = Bytes::from(if_found(fs::read(path(&self.dir, pack)))?.unwrap_or_default());
        let (mut rest, mut moved) = (&contents[..], Vec::new());
        while self.usage.get(&pack).is_some_and(|usage| usage.used > 0) {
            let (key, value) = take_entry(&mut rest).ok_or_else(|| damaged(&self.dir, pack))?;
            let offset = (contents.len() - rest.len() - value.len()) as u32;
            let slot = Slot { pack, offset, length: value.len() as u32 };
            if is_used(key, slot)? {
                self.release(slot)?;
                moved.push((key.to_vec(), self.add(key, &contents.slice_ref(value))?));
            }
        }
        Ok(moved)
    }
}

/// Splits the next entry's key and value off a pack's contents.
fn take_entry<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (key, value) = (rest.try_get_u16().ok()?, rest.try_get_u32().ok()?);
    Some((
        rest.split_off(..usize::from(key)).filter(|key| !key.is_empty())?,
        rest.split_off(..value as usize)?,
    ))
}
