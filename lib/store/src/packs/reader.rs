//! Reads values out of packs, during commits too, and keeps the latest packs open.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use rota_core::StoreError;

use super::{Slot, damaged, path};
use crate::files::if_found;

const OPEN_PACKS: usize = 128;
/// A damaged slot takes no more memory than this.
const MAX_VALUE_BYTES: u32 = 64 << 20;

/// With its number.
type OpenPack = (u64, Arc<File>);

pub struct Reader {
    dir: PathBuf,
    open: Mutex<[Option<OpenPack>; OPEN_PACKS]>,
}

impl Reader {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, open: Mutex::new([const { None }; OPEN_PACKS]) }
    }

    /// `None` if the pack is gone.
    pub fn read(&self, slot: Slot) -> Result<Option<Bytes>, StoreError> {
        let Some(file) = self.file(slot.pack)? else { return Ok(None) };
        let mut value = vec![0; slot.length.min(MAX_VALUE_BYTES) as usize];
        match file.read_exact_at(&mut value, slot.offset.into()) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(damaged(&self.dir, slot.pack))
            }
            read => Ok(read.map(|()| Some(value.into()))?),
        }
    }

    fn file(&self, pack: u64) -> Result<Option<Arc<File>>, StoreError> {
        let kept = &mut self.open.lock().unwrap_or_else(PoisonError::into_inner)
            [pack as usize % OPEN_PACKS];
        if kept.as_ref().is_none_or(|(open, _)| *open != pack) {
            *kept = if_found(File::open(path(&self.dir, pack)))?.map(|file| (pack, file.into()));
        }
        Ok(kept.as_ref().map(|(_, file)| file.clone()))
    }

    /// A deleted pack takes room for as long as it is open.
    pub(super) fn close(&self, pack: u64) {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)[pack as usize % OPEN_PACKS]
            .take_if(|(open, _)| *open == pack);
    }
}
