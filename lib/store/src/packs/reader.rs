//! Reads values out of packs, during commits too, and keeps the latest packs open.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::task::Poll;

use bytes::Bytes;
use rota_core::StoreError;

use super::{PACK_BYTES, Slot, damaged, pages, path};
use crate::files::{if_found, share_of_open_files};

const MAX_OPEN_PACKS: usize = 1024;
/// The most that is read for one slot, so that a damaged one cannot exhaust memory.
const MAX_VALUE_BYTES: u32 = 64 << 20;

/// This many cache misses take about as long as reading a whole pack, which is then read ahead. If
/// the pack does not stay in memory, each further read-ahead takes twice as many misses.
const WAITS_FOR_A_PACK: u32 = 32;

struct OpenPack {
    number: u64,
    file: File,
    /// How many reads of this pack have had to wait for the device.
    waits: AtomicU32,
}

impl OpenPack {
    fn note_wait(&self) {
        let waits = self.waits.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        if waits >= WAITS_FOR_A_PACK && waits.is_power_of_two() {
            pages::fetch_ahead(&self.file, 0, PACK_BYTES as u64);
        }
    }
}

/// The reading side of the packs, which all threads share.
pub struct Reader {
    dir: PathBuf,
    /// A direct-mapped cache of open files, by the pack's number.
    open: Box<[Mutex<Option<Arc<OpenPack>>>]>,
    /// Held for each read, and exclusively to rename a spare. Otherwise a read with an old slot
    /// could go on in a file that is being written over as another pack.
    names: RwLock<()>,
}

impl Reader {
    pub fn new(dir: PathBuf) -> Self {
        let allowed = share_of_open_files();
        let open = (0..allowed.clamp(1, MAX_OPEN_PACKS)).map(|_| Mutex::default()).collect();
        Self { dir, open, names: RwLock::default() }
    }

    /// The value in `slot`, or `None` if its pack is gone.
    pub fn read(&self, slot: Slot) -> Result<Option<Bytes>, StoreError> {
        let _unchanged = self.names.read();
        let Some(pack) = self.open(slot.pack)? else { return Ok(None) };
        let mut value = vec![0; slot.length.min(MAX_VALUE_BYTES) as usize];
        let is_cached = pages::read_cached(&pack.file, &mut value, slot.offset.into());
        if is_cached == Some(true) {
            return Ok(Some(value.into()));
        }
        match pack.file.read_exact_at(&mut value, slot.offset.into()) {
            Ok(()) => {
                if is_cached.is_some() {
                    pack.note_wait();
                }
                Ok(Some(value.into()))
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(damaged(&self.dir, slot.pack))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// The value in `slot`, if it is in the page cache. Anything unusual is left for [`Reader::read`] to find.
    pub fn try_read(&self, slot: Slot) -> Poll<Bytes> {
        // A rename waits for the reads under way, and those may be waiting for the device.
        let Ok(_unchanged) = self.names.try_read() else { return Poll::Pending };
        let Ok(Some(pack)) = self.open(slot.pack) else { return Poll::Pending };
        let mut value = vec![0; slot.length.min(MAX_VALUE_BYTES) as usize];
        let is_read = pages::read_cached(&pack.file, &mut value, slot.offset.into())
            .unwrap_or_else(|| pack.file.read_exact_at(&mut value, slot.offset.into()).is_ok());
        if is_read { Poll::Ready(value.into()) } else { Poll::Pending }
    }

    /// Has the device start on the value in `slot`, which is not in the page cache, without waiting for it.
    pub fn prefetch(&self, slot: Slot) {
        let _unchanged = self.names.read();
        if let Ok(Some(pack)) = self.open(slot.pack) {
            let length = slot.length.min(MAX_VALUE_BYTES);
            pages::fetch_ahead(&pack.file, slot.offset.into(), length.into());
            pack.note_wait();
        }
    }

    fn place_of(&self, pack: u64) -> MutexGuard<'_, Option<Arc<OpenPack>>> {
        self.open[pack as usize % self.open.len()].lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open(&self, number: u64) -> Result<Option<Arc<OpenPack>>, StoreError> {
        let mut kept = self.place_of(number);
        if kept.as_ref().is_none_or(|open| open.number != number) {
            let file = if_found(File::open(path(&self.dir, number)))?;
            *kept = file.map(|file| OpenPack { number, file, waits: AtomicU32::new(0) }.into());
        }
        Ok(kept.clone())
    }

    /// Gives a spare the number of a new pack.
    pub(super) fn rename(&self, old: u64, new: u64) -> Result<(), StoreError> {
        let _alone = self.names.write();
        self.close(old);
        Ok(if_found(fs::rename(path(&self.dir, old), path(&self.dir, new))).map(drop)?)
    }

    /// Deletes a pack, and closes it, since it would take room for as long as it stayed open.
    pub(super) fn remove(&self, pack: u64) -> Result<(), StoreError> {
        if_found(fs::remove_file(path(&self.dir, pack)))?;
        self.close(pack);
        Ok(())
    }

    fn close(&self, pack: u64) {
        self.place_of(pack).take_if(|open| open.number == pack);
    }
}
