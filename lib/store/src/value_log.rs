//! Key-value separation: the tables whose values may lie outside the tree, and where each value
//! goes.
//!
//! A large item gets a file of its own. A medium value goes into a pack, if its commit has enough
//! of them. The rest stay inline in the tree.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;

use bytes::Bytes;
use rota_core::{StoreError, Table};

use crate::large::LargeValues;
use crate::packs::{PACK_BYTES, Packs, Reader};
use crate::place::Place;
use crate::slots::SlotCache;
use crate::tree::{Timed, Tree, Write};

/// A value in `Table::Values` that is larger than this gets a file of its own.
const MIN_FILE_BYTES: usize = 32 << 10;
const MIN_PACKED_BYTES: usize = 512;
/// A pack costs its commit a second sync, which fewer bytes are not worth.
const MIN_PACKED_AT_ONCE_BYTES: usize = 16 << 10;
/// The most that one call prefetches. It is about what one job reads.
const MAX_PREFETCH_BYTES: u32 = 1 << 20;

/// The values outside the tree. Keys here are the tree's, with the table's number in front.
pub struct ValueLog {
    large: LargeValues,
    reader: Arc<Reader>,
    packs: Mutex<Packs>,
    slots: SlotCache,
    /// Copied to `packs` by each commit. Setting it there would wait for the commit that holds the
    /// lock.
    is_short_of_room: AtomicBool,
}

fn needs_a_file((key, value): &Write) -> bool {
    key[0] == Table::Values as u8
        && value.as_ref().is_some_and(|value| value.len() > MIN_FILE_BYTES)
}

/// The size of a write's value if it suits a pack, and otherwise 0.
fn packable_bytes(write: &Write) -> usize {
    let bytes = write.1.as_ref().map_or(0, Bytes::len);
    if bytes < MIN_PACKED_BYTES || needs_a_file(write) { 0 } else { bytes }
}

impl ValueLog {
    pub fn open(data: &Path, tree: &dyn Tree) -> Result<Self, StoreError> {
        let large = LargeValues::open(data.join("values"), tree)?;
        let packs = Packs::open(data.join("packs"), tree)?;
        let (reader, is_short_of_room) = (packs.reader(), AtomicBool::new(false));
        Ok(Self { large, reader, packs: packs.into(), slots: SlotCache::new(), is_short_of_room })
    }

    pub fn set_short_of_room(&self, is_short: bool) {
        self.is_short_of_room.store(is_short, Ordering::Relaxed);
    }

    /// Whether the tree holds a [`Place`] for each of the table's values, and not the bare value.
    pub fn covers(table: Table) -> bool {
        matches!(table, Table::Values | Table::Nodes | Table::Blocks)
    }

    pub fn get(&self, key: &[u8], tree: &dyn Tree) -> Result<Option<Bytes>, StoreError> {
        self.slots.place(key, tree)?.map_or(Ok(None), |place| self.resolve(key, place, tree))
    }

    /// As [`ValueLog::get`], unless that would wait for the device. A value with a file of its own always counts as
    /// waiting, since most reads of those are direct.
    pub fn try_get(&self, key: &[u8], tree: &Timed) -> Result<Poll<Option<Bytes>>, StoreError> {
        let place = match tree.is_cold() {
            true => match self.slots.known_slot(key) {
                Some(slot) => Some(Place::Packed(slot)),
                None => return Ok(Poll::Pending),
            },
            false => self.slots.place(key, tree)?,
        };
        Ok(match place {
            None => Poll::Ready(None),
            Some(Place::Inline(value)) => Poll::Ready(Some(value)),
            Some(Place::Packed(slot)) => self.reader.try_read(slot).map(Some),
            Some(Place::File(_)) => Poll::Pending,
        })
    }

    /// The size of a packed value, without reading it, and 0 for any other. Callers pace their
    /// deletions by it, and freeing another value costs little, or the same whatever its size.
    pub fn size(&self, key: &[u8], tree: &dyn Tree) -> usize {
        match self.slots.place(key, tree) {
            Ok(Some(Place::Packed(slot))) => slot.length as usize,
            _ => 0,
        }
    }

    /// Starts reading these keys' packed values all at once. It leaves any error for the read itself to find.
    pub fn prefetch(&self, keys: impl Iterator<Item = Vec<u8>>, tree: &dyn Tree) {
        let mut room = MAX_PREFETCH_BYTES;
        for key in keys {
            if let Ok(Some(Place::Packed(slot))) = self.slots.place(&key, tree) {
                let Some(left) = room.checked_sub(slot.length) else { return };
                room = left;
                self.reader.prefetch(slot);
            }
        }
    }

    /// Reads the value that the tree had at `place`, or a later one if a commit has replaced it
    /// since.
    pub fn resolve(
        &self,
        key: &[u8],
        mut place: Place,
        tree: &dyn Tree,
    ) -> Result<Option<Bytes>, StoreError> {
        loop {
            let (value, name) = match place {
                Place::Inline(value) => return Ok(Some(value)),
                Place::File(number) => (self.large.read(number)?, ("value", number)),
                Place::Packed(slot) => (self.reader.read(slot)?, ("pack", slot.pack)),
            };
            if value.is_some() {
                return Ok(value);
            }
            // A commit may have replaced or moved the value since its place was read.
            match Place::find(key, tree)? {
                Some(latest) if latest != place => place = latest,
                Some(_) => {
                    return Err(StoreError::Damaged(format!(
                        "the file of {} {:x} is missing",
                        name.0, name.1
                    )));
                }
                None => return Ok(None),
            }
        }
    }

    /// Puts `values` in their places, and has `commit` make the tree point there. It may call
    /// `commit` again, for the values that compaction moves.
    pub fn write(
        &self,
        values: Vec<Write>,
        tree: &dyn Tree,
        mut commit: impl FnMut(Vec<Write>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let (mut files, mut packs) =
            (self.large.begin(), self.packs.lock().unwrap_or_else(PoisonError::into_inner));
        packs.is_short_of_room = self.is_short_of_room.load(Ordering::Relaxed);
        let may_pack = values.iter().map(packable_bytes).sum::<usize>() >= MIN_PACKED_AT_ONCE_BYTES;
        let (mut places, mut released_bytes) = (Vec::new(), 0);
        for write in values {
            match self.slots.place(&write.0, tree)? {
                Some(Place::File(number)) => files.release(number),
                Some(Place::Packed(slot)) => {
                    packs.release(slot)?;
                    released_bytes += slot.length as usize;
                }
                Some(Place::Inline(_)) | None => {}
            }
            let place = match &write.1 {
                None => None,
                Some(value) if needs_a_file(&write) => Some(Place::File(files.add(value)?)),
                Some(value) if may_pack && packable_bytes(&write) > 0 => {
                    Some(Place::Packed(packs.add(&write.0, value)?))
                }
                Some(value) => Some(Place::Inline(value.clone())),
            };
            places.push((write.0, place));
        }
        self.slots.commit(places, packs.sync()?.into_iter().chain(files.sync()?), &mut commit)?;
        files.finish()?;
        packs.finish()?;

        // Compaction keeps pace with deletion. Compacting a pack wins at least half of it, and a
        // release raises the excess by twice its bytes, hence the factor of 4. When room is short
        // it may win less, and the waste then goes over several commits.
        for _ in 0..=4 * released_bytes / PACK_BYTES {
            let Some(pack) = packs.emptiest() else { break };
            let is_used =
                |key: &[u8], slot| Ok(self.slots.place(key, tree)? == Some(Place::Packed(slot)));
            let moved = packs.compact(pack, is_used)?.into_iter();
            let moved = moved.map(|(key, slot)| (key, Some(Place::Packed(slot)))).collect();
            self.slots.commit(moved, packs.sync()?, &mut commit)?;
            packs.finish()?;
        }
        Ok(())
    }
}
