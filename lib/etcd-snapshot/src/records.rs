//! What etcd keeps in its buckets.
//!
//! ```text
//! key     revision | _ | index | t, for a deletion    a KeyValue: what one key became
//! lease   id                                          a Lease
//! meta    finishedCompactRev, scheduledCompactRev     revision | _ | index
//! ```

use bytes::Bytes;
use prost::Message;

use crate::bolt::Entry;
use crate::error::Error;

/// etcd's own limit.
const MAX_TTL_SECONDS: u64 = 9_000_000_000;

/// A key as of the snapshot: etcd's `mvccpb.KeyValue`, with its numbers unsigned.
#[derive(Clone, PartialEq, Eq, Message)]
#[allow(missing_docs)]
pub struct KeyValue {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(uint64, tag = "2")]
    pub create_revision: u64,
    #[prost(uint64, tag = "3")]
    pub mod_revision: u64,
    #[prost(uint64, tag = "4")]
    pub version: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
    /// 0 is none.
    #[prost(uint64, tag = "6")]
    pub lease: u64,
}

/// etcd's `leasepb.Lease`, without the time that was left at its latest checkpoint.
#[derive(Message)]
pub(crate) struct Lease {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub ttl_seconds: u64,
}

/// One entry of the bucket `key`.
pub(crate) enum Change {
    Put(KeyValue),
    Delete(Bytes),
    /// What `etcdutl snapshot restore --bump-revision` leaves, only to raise the revision.
    Nothing,
}

fn malformed(what: &str, entry: &Entry) -> Error {
    Error::damaged(format!("the {what} at byte {} is malformed", entry.value.offset))
}

/// The revision, and what follows its index.
fn split_revision(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (&revision, rest) = bytes.split_first_chunk()?;
    Some((u64::from_be_bytes(revision), rest.strip_prefix(b"_")?.get(8..)?))
}

pub(crate) fn change(entry: &Entry) -> Result<(u64, Change), Error> {
    let parse = || {
        let (revision, mark) = split_revision(&entry.key)?;
        let record = KeyValue::decode(entry.value.bytes.clone()).ok()?;
        let KeyValue { create_revision, mod_revision, version, .. } = record;
        let is_consistent = mod_revision == revision
            && (1..=revision).contains(&create_revision)
            && i64::try_from(version).is_ok_and(|version| version > 0);
        let change = match mark {
            b"" if entry.value.bytes.is_empty() => Change::Nothing,
            _ if record.key.is_empty() => return None,
            b"" if is_consistent => Change::Put(record),
            b"t" => Change::Delete(record.key),
            _ => return None,
        };
        Some((revision, change))
    };
    parse().ok_or_else(|| malformed("record of a key", entry))
}

pub(crate) fn lease(entry: &Entry) -> Result<Lease, Error> {
    let is_consistent = |lease: &Lease| {
        lease.id != 0
            && entry.key[..] == lease.id.to_be_bytes()
            && (1..=MAX_TTL_SECONDS).contains(&lease.ttl_seconds)
    };
    let lease = Lease::decode(entry.value.bytes.clone()).ok().filter(is_consistent);
    lease.ok_or_else(|| malformed("lease", entry))
}

/// The revision of a compaction, if that is what this entry of the bucket `meta` holds.
pub(crate) fn compaction(entry: &Entry) -> Result<Option<u64>, Error> {
    if entry.key != "finishedCompactRev" && entry.key != "scheduledCompactRev" {
        return Ok(None);
    }
    let revision = split_revision(&entry.value.bytes).ok_or_else(|| malformed("compaction", entry));
    revision.map(|(revision, _)| Some(revision))
}
