//! The end of a backup of keyspaces: zeros up to a multiple of 512 bytes, and the SHA-256 of all before it.
//!
//! That is how etcd's snapshots end, and `etcdctl snapshot save` refuses a file of any other length.

use sha2::{Digest, Sha256};

const SECTOR_BYTES: u64 = 512;

/// Is shown a file's bytes, and makes the trailer for them.
#[derive(Default)]
pub(super) struct Trailer {
    hash: Sha256,
    length: u64,
}

impl Trailer {
    pub fn cover(&mut self, bytes: &[u8]) {
        self.hash.update(bytes);
        self.length += bytes.len() as u64;
    }

    pub fn finish(mut self) -> Vec<u8> {
        let mut bytes =
            vec![0; (self.length.next_multiple_of(SECTOR_BYTES) - self.length) as usize];
        self.hash.update(&bytes);
        bytes.extend_from_slice(&self.hash.finalize());
        bytes
    }
}
