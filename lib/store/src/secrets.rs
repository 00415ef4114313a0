//! \[S14\] Secure erasure of key shares. Each secret is a file that only its owner can read, and is
//! overwritten when it is erased. Secrets never enter the engine, whose old pages linger: an
//! intruder could gather past epochs' shares from those, which would defeat proactive resharing.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use bytes::Bytes;
use rota_core::{Entry, StoreError};

use crate::files::{self, if_found};

/// Where a secret is written before it gets its name, and overwritten once it has lost it.
const UNFINISHED: &str = ".unfinished";

/// The directory of secrets. A secret's key is its file's name.
pub struct Secrets(PathBuf);

/// Overwrites and removes whatever is in the directory of a store's secrets. The store must be closed.
pub fn erase_secrets(dir: PathBuf) -> io::Result<()> {
    let secrets = Secrets(dir);
    for entry in if_found(fs::read_dir(&secrets.0))?.into_iter().flatten() {
        let entry = entry?;
        match (entry.file_type()?, entry.file_name().to_str()) {
            (kind, Some(name)) if kind.is_file() => secrets.shred(name)?,
            // The directory is a mount point, and this one may belong to root.
            (_, Some("lost+found")) => {}
            (kind, _) if kind.is_dir() => fs::remove_dir_all(entry.path())?,
            _ => fs::remove_file(entry.path())?,
        }
    }
    if_found(files::sync_dir(&secrets.0)).map(drop)
}

impl Secrets {
    pub fn open(dir: PathBuf) -> Result<Self, StoreError> {
        files::create_private_dir(&dir)?;
        let secrets = Self(dir);
        secrets.shred(UNFINISHED)?;
        // [S1] A process that was killed in a commit may have left a name that is not durable.
        files::sync_dir(&secrets.0)?;
        Ok(secrets)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(if_found(fs::read(self.0.join(name(key)?)))?.map(Bytes::from))
    }

    pub fn scan(
        &self,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let key = entry?.file_name().into_encoded_bytes();
            if name(&key).is_ok() && keys.contains(&key.as_slice()) {
                found.extend(self.get(&key)?.map(|secret| (key, secret)));
            }
        }
        found.sort();
        found.truncate(limit);
        Ok(found)
    }

    /// Stores secrets durably. Each is written under another name first, so a crash leaves none
    /// torn.
    pub fn keep(&self, secrets: &[(&[u8], &Bytes)]) -> Result<(), StoreError> {
        let unfinished = self.0.join(UNFINISHED);
        for (key, secret) in secrets {
            files::write_private(&unfinished, secret)?.sync_data()?;
            fs::rename(&unfinished, self.0.join(name(key)?))?;
        }
        self.sync_if(!secrets.is_empty())
    }

    /// Overwrites and removes the secrets with these keys.
    pub fn erase(&self, keys: &[&[u8]]) -> Result<(), StoreError> {
        for key in keys {
            // A crash while it is being overwritten must not leave zeros under its name: they would
            // read as damage. Under this name, opening the store finishes the job.
            if if_found(fs::rename(self.0.join(name(key)?), self.0.join(UNFINISHED)))?.is_some() {
                files::sync_dir(&self.0)?;
                self.shred(UNFINISHED)?;
            }
        }
        self.sync_if(!keys.is_empty())
    }

    /// Overwrites a file with zeros, syncs that, and removes the file.
    fn shred(&self, name: &str) -> io::Result<()> {
        let path = self.0.join(name);
        let Some(mut file) = if_found(OpenOptions::new().write(true).open(&path))? else {
            return Ok(());
        };
        io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
        file.sync_data()?;
        fs::remove_file(path)
    }

    fn sync_if(&self, has_changed: bool) -> Result<(), StoreError> {
        if has_changed {
            files::sync_dir(&self.0)?;
        }
        Ok(())
    }
}

/// The file name for `key`. Only plain names pass, so no key leads out of the directory.
fn name(key: &[u8]) -> Result<&str, StoreError> {
    let is_plain = key.first().is_some_and(u8::is_ascii_alphanumeric)
        && key.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'.');
    let name = str::from_utf8(key).ok().filter(|_| is_plain);
    name.ok_or_else(|| StoreError::Io("a secret's key is not a file name".into()))
}
