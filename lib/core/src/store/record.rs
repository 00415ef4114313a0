//! A stored record: its encoding, and then a checksum of that and of the place where it belongs. The
//! checksum is checked first, so that a flipped bit is never taken for a later format.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{StoreError, Table};
use crate::codec::{self, DecodeError};

const CHECKSUM_BYTES: usize = 8;

fn checksum(table: Table, key: &[u8], body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(body, xxh3_64_with_seed(key, table as u64)).to_le_bytes()
}

pub(super) fn seal<T: Serialize>(table: Table, key: &[u8], value: &T) -> Bytes {
    let mut record = codec::pack_with_room(value, CHECKSUM_BYTES);
    record.extend(checksum(table, key, &record));
    record.into()
}

/// The encoding, if it is what was written there.
pub(super) fn check<'a>(
    table: Table,
    key: &[u8],
    record: &'a [u8],
) -> Result<&'a [u8], StoreError> {
    let intact =
        record.split_last_chunk().filter(|(body, sum)| checksum(table, key, body) == **sum);
    let damage = || StoreError::Damaged(format!("a record of {table:?} fails its checksum"));
    intact.map(|(body, _)| body).ok_or_else(damage)
}

pub(super) fn open<T: DeserializeOwned>(
    table: Table,
    key: &[u8],
    record: &Bytes,
) -> Result<T, StoreError> {
    codec::unpack_shared(check(table, key, record)?, record).map_err(|error| match error {
        DecodeError::UnknownFormat(format) => StoreError::UnknownFormat(format),
        DecodeError::Malformed => {
            StoreError::Damaged(format!("a record of {table:?} is malformed"))
        }
    })
}
