//! Reads that keep to the page cache, read-ahead and drop-behind. They work only on Linux.

use std::fs::File;

/// Fills `value` from the page cache, and says whether it was all there. `None` if the system cannot tell.
#[cfg(target_os = "linux")]
pub fn read_cached(file: &File, value: &mut [u8], offset: u64) -> Option<bool> {
    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    let length = value.len();
    match preadv2(file, &mut [std::io::IoSliceMut::new(value)], offset, ReadWriteFlags::NOWAIT) {
        Ok(read) => Some(read == length),
        Err(Errno::AGAIN) => Some(false),
        // Some file systems know no such flag.
        Err(_) => None,
    }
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

/// Frees the file's cached pages, apart from any that have yet to be written.
#[cfg(target_os = "linux")]
pub fn forget(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
pub fn forget(_: &File) {}

#[cfg(not(target_os = "linux"))]
pub fn read_cached(_: &File, _value: &mut [u8], _offset: u64) -> Option<bool> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn fetch_ahead(_: &File, _offset: u64, _length: u64) {}
