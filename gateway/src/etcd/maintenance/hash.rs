//! A hash of the keyspace at one revision, by which operators compare endpoints.

use rota_client::Error;
use rota_client::kv::{self, KeyValue, Keys, Keyspace, Range};
use rota_core::Digest;
use tokio::sync::Semaphore;

use super::scan::{everything, scan};
use crate::etcd::errors::Fault;

/// Each reads the whole keyspace, so further calls wait.
const MAX_AT_ONCE: usize = 2;
/// A compaction can overtake the scan of what was the current revision.
const ATTEMPTS: usize = 3;

pub struct Hashes {
    keyspace: Keyspace,
    turns: Semaphore,
}

impl Hashes {
    pub fn new(keyspace: Keyspace) -> Self {
        Self { keyspace, turns: Semaphore::new(MAX_AT_ONCE) }
    }

    /// The hash of `revision`, or of the current one, and the current revision. It covers the revision's number and
    /// each key with its value, counters and lease. Unlike etcd's, it does not depend on what has been compacted.
    pub async fn at(&self, revision: Option<u64>) -> Result<(u32, u64), Fault> {
        let _turn = self.turns.acquire().await.expect("nothing closes the semaphore");
        let range = revision.map_or_else(everything, |revision| everything().at(revision));
        for _ in 0..ATTEMPTS {
            let mut keys = Digest([0; 32]);
            let read = scan(&self.keyspace, range.clone(), |page| {
                keys = page.entries.iter().fold(keys, link);
            });
            match read.await {
                Err(Error::Kv(kv::Error::Compacted(_))) if revision.is_none() => {}
                Err(error) => return Err(error.into()),
                Ok(current) => {
                    let hash = Digest::of("rota etcd hash", &(keys, revision.unwrap_or(current)));
                    return Ok((hash.prefix() as u32, current));
                }
            }
        }
        Err(Fault::RangeOvertaken)
    }

    /// The revision of the last compaction. The refusal to read revision 0 names it, at every cluster version.
    pub async fn compacted(&self) -> Result<Option<u64>, Fault> {
        match self.keyspace.range(Range::new(Keys::one([0])).at(0)).await {
            Ok(_) => Ok(None),
            Err(Error::Kv(kv::Error::Compacted(revision))) => Ok(Some(revision)),
            Err(error) => Err(error.into()),
        }
    }
}

fn link(before: Digest, entry: &KeyValue) -> Digest {
    let KeyValue { key, value, create_revision, mod_revision, version, lease, .. } = entry;
    let counters = (create_revision, mod_revision, version, lease);
    Digest::of("rota etcd hash of a key", &(before, key, value, counters))
}
