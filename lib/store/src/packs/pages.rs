//! Reads that tell whether they missed the page cache, and read-ahead. Both work only on Linux.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// Fills `value`, and says whether that had to wait for the device.
#[cfg(target_os = "linux")]
pub fn read(file: &File, value: &mut [u8], offset: u64) -> io::Result<bool> {
    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    let at_once = preadv2(file, &mut [io::IoSliceMut::new(value)], offset, ReadWriteFlags::NOWAIT);
    if at_once == Ok(value.len()) {
        return Ok(false);
    }
    // Some file systems know no such flag.
    file.read_exact_at(value, offset).map(|()| matches!(at_once, Ok(_) | Err(Errno::AGAIN)))
}

/// Has the device start on these bytes.
#[cfg(target_os = "linux")]
pub fn fetch_ahead(file: &File, offset: u64, length: u64) {
    use rustix::fs::{Advice, fadvise};

    // Linux fetches no more for one call than the device takes in one request, which may be this little.
    const STEP_BYTES: u64 = 128 << 10;
    for done in (0..length).step_by(STEP_BYTES as usize) {
        let step = STEP_BYTES.min(length - done).try_into().ok();
        let _ = fadvise(file, offset + done, step, Advice::WillNeed);
    }
}

#[cfg(not(target_os = "linux"))]
pub fn read(file: &File, value: &mut [u8], offset: u64) -> io::Result<bool> {
    file.read_exact_at(value, offset).map(|()| false)
}

#[cfg(not(target_os = "linux"))]
pub fn fetch_ahead(_: &File, _offset: u64, _length: u64) {}
