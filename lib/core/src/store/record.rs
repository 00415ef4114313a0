//! A stored record: its encoding, and then a checksum of that, its table and its key. So a record
//! in the wrong place is damage too.
//!
//! \[S35\] The checksum is checked before the format. Damage makes a node give its store up, while
//! a record from a newer release must stop the node and leave the store alone, so neither may be
//! taken for the other.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{StoreError, Table};
use crate::codec::{self, DecodeError};

const CHECKSUM_BYTES: usize = 8;

/// A record that has had several shapes, each with its own number for a first byte. It is migrated as it
/// is read. Any other record has one shape, whose number is 1.
pub trait Versioned: Sized {
    /// The shape's number, and the value in that shape. A shape that an earlier release cannot read is
    /// for when no node can go back to that release.
    fn encode(&self) -> (u8, Vec<u8>);

    fn decode(format: u8, body: &[u8]) -> Result<Self, DecodeError>;
}

fn checksum(table: Table, key: &[u8], body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(body, xxh3_64_with_seed(key, table as u64)).to_le_bytes()
}

pub(super) fn encode<T: Serialize>(table: Table, key: &[u8], value: &T) -> Bytes {
    with_checksum(table, key, codec::pack_with_room(value, CHECKSUM_BYTES))
}

pub(super) fn encode_versioned(table: Table, key: &[u8], value: &impl Versioned) -> Bytes {
    let (format, body) = value.encode();
    with_checksum(table, key, [&[format], &body[..]].concat())
}

fn with_checksum(table: Table, key: &[u8], mut record: Vec<u8>) -> Bytes {
    record.extend(checksum(table, key, &record));
    record.into()
}

/// The record's encoding, if the checksum shows that it was written under this table and key.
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

pub(super) fn decode<T: DeserializeOwned>(
    table: Table,
    key: &[u8],
    record: &Bytes,
) -> Result<T, StoreError> {
    codec::unpack_shared(check(table, key, record)?, record).map_err(|error| newer(table, error))
}

pub(super) fn decode_versioned<T: Versioned>(
    table: Table,
    key: &[u8],
    record: &[u8],
) -> Result<T, StoreError> {
    let parts = check(table, key, record)?.split_first().ok_or(DecodeError::Malformed);
    parts.and_then(|(&format, body)| T::decode(format, body)).map_err(|error| newer(table, error))
}

/// \[S35\] The error for a record that is intact and does not decode: a newer release must have
/// written it.
fn newer(table: Table, error: DecodeError) -> StoreError {
    StoreError::Newer(match error {
        DecodeError::UnknownFormat(format) => {
            format!("a record of {table:?} is in format {format}")
        }
        DecodeError::Malformed => format!("a record of {table:?} has an unknown shape"),
    })
}
