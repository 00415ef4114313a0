//! Direct I/O: files that bypass the page cache. A fresh page of the cache costs more than the copy
//! into it, and blobs would push the tree and the packs out. Direct I/O moves only whole blocks, so
//! such a file is padded:
//!
//! ```text
//! the value | zeros | the value's length: u64
//! ```

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use bytes::Bytes;

use crate::files;

const BLOCK_BYTES: usize = 4096;
const LENGTH_BYTES: usize = size_of::<u64>();
/// The most that is read of a file, so that a damaged one cannot exhaust memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// Grows `buffer`, and returns a range of so many `bytes` in it whose address is aligned to a
/// block.
fn aligned(buffer: &mut Vec<u8>, bytes: usize) -> std::ops::Range<usize> {
    buffer.resize(buffer.len().max(bytes + BLOCK_BYTES), 0);
    let start = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
    start..start + bytes
}

/// Runs `act` with direct I/O, and again through the page cache if the file system refuses that.
fn directly<T>(
    options: &OpenOptions,
    mut act: impl FnMut(&OpenOptions) -> io::Result<T>,
) -> io::Result<T> {
    let mut direct = options.clone();
    #[cfg(target_os = "linux")]
    std::os::unix::fs::OpenOptionsExt::custom_flags(
        &mut direct,
        rustix::fs::OFlags::DIRECT.bits() as i32,
    );
    match act(&mut direct) {
        Err(error) if error.kind() == ErrorKind::InvalidInput => act(options),
        done => done,
    }
}

/// Writes `value` as a new file, which the caller has yet to sync. `buffer` is scratch space that
/// is reused between calls.
pub fn write(path: &Path, value: &[u8], buffer: &mut Vec<u8>) -> io::Result<File> {
    let blocks = aligned(buffer, (value.len() + LENGTH_BYTES).next_multiple_of(BLOCK_BYTES));
    let contents = &mut buffer[blocks];
    let (start, rest) = contents.split_at_mut(value.len());
    let (zeros, length) = rest.split_at_mut(rest.len() - LENGTH_BYTES);
    start.copy_from_slice(value);
    zeros.fill(0);
    length.copy_from_slice(&(value.len() as u64).to_be_bytes());
    directly(files::private().truncate(true), |options| {
        let mut file = options.open(path)?;
        file.write_all(contents).map(|()| file)
    })
}

/// The file's value, or `None` if it is not as `write` left it.
pub fn read(path: &Path, is_worth_caching: bool) -> io::Result<Option<Bytes>> {
    let read = |options: &OpenOptions| {
        let (mut file, mut buffer) = (options.open(path)?, Vec::new());
        let blocks = aligned(&mut buffer, file.metadata()?.len().min(MAX_FILE_BYTES) as usize);
        file.read_exact(&mut buffer[blocks.clone()])?;
        Ok(Bytes::from(buffer).slice(blocks))
    };
    let mut options = OpenOptions::new();
    options.read(true);
    let contents = if is_worth_caching { read(&options) } else { directly(&options, read) }?;
    Ok(contents.split_last_chunk().and_then(|(padded, &length)| {
        let value = padded.get(..usize::try_from(u64::from_be_bytes(length)).ok()?)?;
        let zeros = &padded[value.len()..];
        let is_whole = zeros.len() < BLOCK_BYTES && zeros.iter().all(|&byte| byte == 0);
        is_whole.then(|| contents.slice_ref(value))
    }))
}
