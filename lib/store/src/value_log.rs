//! The tables whose values may lie outside the tree, and where each value goes.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use rota_core::{StoreError, Table};

use crate::large::LargeValues;
use crate::packs::{PACK_BYTES, Packs, Reader};
use crate::place::Place;
use crate::slots::Slots;
use crate::tree::{Tree, Write};

/// Of an item that gets a file of its own.
const MIN_FILE_BYTES: usize = 32 << 10;
const MIN_PACKED_BYTES: usize = 512;
/// A pack costs its commit a second sync, which fewer bytes are not worth.
const MIN_PACKED_AT_ONCE_BYTES: usize = 16 << 10;
/// Of one hint. It is about what one message can answer with.
const MAX_EXPECTED_BYTES: u32 = 512 << 10;

pub struct ValueLog {
    large: LargeValues,
    reader: Arc<Reader>,
    packs: Mutex<Packs>,
    slots: Slots,
    /// It is not in `packs`, which a commit keeps locked.
    is_short_of_room: AtomicBool,
}

fn needs_a_file((key, value): &Write) -> bool {
    key[0] == Table::Values as u8
        && value.as_ref().is_some_and(|value| value.len() > MIN_FILE_BYTES)
}

fn packable_bytes(write: &Write) -> usize {
    let bytes = write.1.as_ref().map_or(0, Bytes::len);
    if bytes < MIN_PACKED_BYTES || needs_a_file(write) { 0 } else { bytes }
}

impl ValueLog {
    pub fn open(data: &Path, tree: &dyn Tree) -> Result<Self, StoreError> {
        let large = LargeValues::open(data.join("values"), tree)?;
        let packs = Packs::open(data.join("packs"), tree)?;
        let (reader, is_short_of_room) = (packs.reader(), AtomicBool::new(false));
        Ok(Self { large, reader, packs: packs.into(), slots: Slots::new(), is_short_of_room })
    }

    pub fn set_short_of_room(&self, is_short: bool) {
        self.is_short_of_room.store(is_short, Ordering::Relaxed);
    }

    pub fn covers(table: Table) -> bool {
        matches!(table, Table::Values | Table::Nodes | Table::Blocks)
    }

    pub fn get(&self, key: &[u8], tree: &dyn Tree) -> Result<Option<Bytes>, StoreError> {
        self.slots.place(key, tree)?.map_or(Ok(None), |place| self.resolve(key, place, tree))
    }

    /// Of a packed value, without reading it. Freeing any other costs little, or the same whatever its size.
    pub fn size(&self, key: &[u8], tree: &dyn Tree) -> usize {
        match self.slots.place(key, tree) {
            Ok(Some(Place::Packed(slot))) => slot.length as usize,
            _ => 0,
        }
    }

    /// It costs nothing while the system has the packs' pages. Whatever fails is left to the read.
    pub fn prefetch(&self, keys: impl Iterator<Item = Vec<u8>>, tree: &dyn Tree) {
        if !self.reader.is_cold() {
            return;
        }
        let mut room = MAX_EXPECTED_BYTES;
        for key in keys {
            if let Ok(Some(Place::Packed(slot))) = self.slots.place(&key, tree) {
                let Some(left) = room.checked_sub(slot.length) else { return };
                room = left;
                self.reader.prefetch(slot);
            }
        }
    }

    /// The value that the tree had at `place`, or a later one.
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

    /// Puts `values` in their places, and has `commit` make the tree point there. To move values
    /// out of wasteful packs, it may call that again.
    pub fn write(
        &self,
        values: Vec<Write>,
        tree: &dyn Tree,
        mut commit: impl FnMut(Vec<Write>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let (mut spill, mut packs) =
            (self.large.begin(), self.packs.lock().unwrap_or_else(PoisonError::into_inner));
        packs.is_short_of_room = self.is_short_of_room.load(Ordering::Relaxed);
        let may_pack = values.iter().map(packable_bytes).sum::<usize>() >= MIN_PACKED_AT_ONCE_BYTES;
        let (mut places, mut released_bytes) = (Vec::new(), 0);
        for write in values {
            match self.slots.place(&write.0, tree)? {
                Some(Place::File(number)) => spill.release(number),
                Some(Place::Packed(slot)) => {
                    packs.release(slot)?;
                    released_bytes += slot.length as usize;
                }
                Some(Place::Inline(_)) | None => {}
            }
            let place = match &write.1 {
                None => None,
                Some(value) if needs_a_file(&write) => Some(Place::File(spill.add(value)?)),
                Some(value) if may_pack && packable_bytes(&write) > 0 => {
                    Some(Place::Packed(packs.add(&write.0, value)?))
                }
                Some(value) => Some(Place::Inline(value.clone())),
            };
            places.push((write.0, place));
        }
        self.slots.commit(places, packs.sync()?.into_iter().chain(spill.sync()?), &mut commit)?;
        spill.finish()?;
        packs.finish()?;

        // Emptying a pack wins at least half of it, and a release raises the excess by twice its bytes. When room is
        // short it may win less, and the waste then goes over several commits.
        for _ in 0..=4 * released_bytes / PACK_BYTES {
            let Some(pack) = packs.emptiest() else { break };
            let is_used =
                |key: &[u8], slot| Ok(self.slots.place(key, tree)? == Some(Place::Packed(slot)));
            let moved = packs.empty(pack, is_used)?.into_iter();
            let moved = moved.map(|(key, slot)| (key, Some(Place::Packed(slot)))).collect();
            self.slots.commit(moved, packs.sync()?, &mut commit)?;
            packs.finish()?;
        }
        Ok(())
    }
}
