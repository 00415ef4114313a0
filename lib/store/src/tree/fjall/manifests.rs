//! The check of fjall's manifests, which list the files that make up each of its trees.
//!
//! fjall stores a checksum of each manifest and never compares it. With a damaged one it may open a tree
//! that lacks files, or panic in a destructor, which no caller can catch.

use std::fs;
use std::path::Path;

use rota_core::StoreError;
use xxhash_rust::xxh3::xxh3_128;

use crate::files;

/// Checks the manifest of every tree of the database in `database`, which must not be open.
pub fn verify(database: &Path) -> Result<(), StoreError> {
    let trees = files::if_found(fs::read_dir(database.join("keyspaces")))?;
    trees.into_iter().flatten().try_for_each(|tree| verify_tree(&tree?.path()))
}

/// The file `current` begins with the manifest's number and its checksum, both little-endian.
fn verify_tree(tree: &Path) -> Result<(), StoreError> {
    let pointer = tree.join("current");
    // fjall takes a tree without it for unfinished, and deletes that. If it held data, `commits` reports the loss.
    if !pointer.is_file() {
        return Ok(());
    }
    let bytes = fs::read(&pointer)?;
    let fields = bytes.split_first_chunk().and_then(|(number, rest)| {
        Some((u64::from_le_bytes(*number), u128::from_le_bytes(*rest.first_chunk()?)))
    });
    let (number, checksum) = fields.ok_or_else(|| files::damaged(&pointer))?;

    let manifest = tree.join(format!("v{number}"));
    match files::if_found(fs::read(&manifest))? {
        Some(contents) if xxh3_128(&contents) == checksum => Ok(()),
        Some(_) => Err(files::damaged(&manifest)),
        None => Err(files::damaged(&pointer)),
    }
}
