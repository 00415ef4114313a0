//! Helpers for files that only their owner can read, and that survive a power cut.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rota_core::StoreError;
use rustix::process::{Resource, getrlimit};

/// How many files the engine may keep open, and the packs too: a quarter each of what the process may.
pub fn share_of_open_files() -> usize {
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
    limit.unwrap_or(usize::MAX) / 4
}

/// Creates a directory if it is missing, and makes its name durable.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        sync_dir(&path.join(".."))?;
    }
    Ok(())
}

/// Writes a file, which the caller has yet to sync. Its name is durable only once its directory has
/// been synced too.
pub fn write_private(path: &Path, bytes: &[u8]) -> io::Result<File> {
    let mut file = private().truncate(true).open(path)?;
    file.write_all(bytes)?;
    Ok(file)
}

/// Opens or creates a file for writing from its start, over whatever it holds.
pub fn open_private(path: &Path) -> io::Result<File> {
    private().open(path)
}

pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(false).mode(0o600);
    options
}

pub fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub fn damaged(path: &Path) -> StoreError {
    StoreError::Damaged(format!("{} is not as it was written", path.display()))
}

/// Turns "not found" into `None`.
pub fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
