//! The tree on sled, the optional engine.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;

use bytes::Bytes;
use rota_core::{Entry, StoreError};

use super::{CACHE_BYTES, Tree, Write};

pub struct Sled {
    database: sled::Db,
    dir: File,
}

impl Sled {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        crate::files::create_private_dir(path)?;
        let config =
            sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let sled = Self { database: config.open().map_err(failure)?, dir: File::open(path)? };
        // [S1] A process that was killed in a commit may have left writes that can be read, and are not durable.
        sled.sync_file_system()?;
        Ok(sled)
    }

    /// sled's own flush does not reach the device, and skips the files of its large pages.
    fn sync_file_system(&self) -> std::io::Result<()> {
        #[cfg(target_os = "linux")]
        return Ok(rustix::fs::syncfs(&self.dir)?);
        #[cfg(not(target_os = "linux"))]
        {
            rustix::fs::sync();
            self.dir.sync_all()
        }
    }
}

impl Tree for Sled {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.database.get(key).map_err(failure)?.map(Bytes::from_owner))
    }

    fn scan(&self, keys: RangeInclusive<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, StoreError> {
        let entries = self.database.range(keys).take(limit).map(|entry| entry.map_err(failure));
        entries
            .map(|entry| entry.map(|(key, value)| (key.to_vec(), Bytes::from_owner(value))))
            .collect()
    }

    fn commit(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(key, &value[..]),
                None => batch.remove(key),
            }
        }
        self.database.apply_batch(batch).map_err(failure)?;
        self.database.flush().map_err(failure)?;
        Ok(self.sync_file_system()?)
    }
}

fn failure(error: sled::Error) -> StoreError {
    match error {
        sled::Error::Io(error) => super::io_failure(error),
        other => StoreError::Damaged(other.to_string()),
    }
}
