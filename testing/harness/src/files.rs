//! Files to store, and to compare.

use std::fs;
use std::path::{Path, PathBuf};

/// Writes a file that does not compress.
pub fn write_noise(path: &Path, bytes: u64) {
    let noise = blake3::Hasher::new().update(&bytes.to_le_bytes()).finalize_xof();
    std::io::copy(&mut std::io::Read::take(noise, bytes), &mut fs::File::create(path).unwrap())
        .unwrap();
}

pub fn hash_of(path: &Path) -> blake3::Hash {
    blake3::Hasher::new().update_reader(fs::File::open(path).unwrap()).unwrap().finalize()
}

/// Every file below `dir`, sorted.
pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries
        .flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}
