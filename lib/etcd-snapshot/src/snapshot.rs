//! A snapshot as of its last revision: checked in full, and then read key by key.

use std::collections::{BTreeMap, btree_map};
use std::io::{Read, Seek};
use std::time::Duration;

use prost::Message;

use crate::bolt::Bucket;
use crate::error::Error;
use crate::file::{Checksum, Database};
use crate::index::{Index, Place};
use crate::records::{self, Change, KeyValue};

/// They are all held in memory, at about 40 bytes each.
const MAX_LEASES: u64 = 2_000_000;

/// What the caller can take. Only live keys count: one that was overwritten or deleted may have any size.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Of a key.
    pub key_bytes: usize,
    /// Of a key and its value together.
    pub entry_bytes: usize,
    /// The highest revision.
    pub revision: u64,
    /// The memory for sorting keys. It refuses nothing: more keys take more passes over the file.
    pub index_bytes: usize,
}

/// What a snapshot holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The one that etcd would report after starting from the file.
    pub revision: u64,
    /// How many keys are live.
    pub keys: u64,
    /// Of those keys and their values.
    pub bytes: u64,
    /// How many keys name a lease that the snapshot lacks. etcd keeps such keys for good, so they are read as
    /// having no lease.
    pub orphans: u64,
    /// Whether etcd asked for passwords. Its users and roles are not read.
    pub has_authentication: bool,
}

/// A file that has passed every check. As an iterator it gives the live keys in order, and fails only if the file
/// has changed since, or cannot be read.
pub struct Snapshot<R> {
    database: Database<R>,
    changes: Bucket,
    limits: Limits,
    summary: Summary,
    /// Each lease's time to live in seconds, by its id.
    leases: BTreeMap<u64, u64>,
    /// The keys of the current pass that have yet to be read.
    unread: btree_map::IntoIter<Box<[u8]>, Place>,
    /// Where the next pass starts, if there is one.
    next_start: Option<Box<[u8]>>,
}

impl<R: Read + Seek> Snapshot<R> {
    /// Reads the whole file: once for its checksum, and once for each [`Limits::index_bytes`] of keys.
    pub fn open(reader: R, checksum: Checksum, limits: Limits) -> Result<Self, Error> {
        let mut database = Database::open(reader, checksum)?;
        let (Some(changes), Some(meta)) = (database.bucket("key")?, database.bucket("meta")?)
        else {
            return Err(Error::OtherKind("a bbolt database, but not etcd's"));
        };
        // A compaction may have dropped the last revision's own records, if those were deletions.
        let mut revision = 1;
        database.walk(&meta, |entry| {
            records::compaction(&entry).map(|at| revision = revision.max(at.unwrap_or(0)))
        })?;
        let has_authentication = has_authentication(&mut database)?;
        let mut snapshot = Self {
            leases: read_leases(&mut database)?,
            summary: Summary { revision, has_authentication, ..Summary::default() },
            unread: btree_map::IntoIter::default(),
            next_start: Some(Box::default()),
            database,
            changes,
            limits,
        };
        snapshot.check_keys()?;
        Ok(snapshot)
    }

    /// What the checks have found.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Each lease's id, and the time to live that it was granted with.
    pub fn leases(&self) -> impl ExactSizeIterator<Item = (u64, Duration)> {
        self.leases.iter().map(|(&id, &seconds)| (id, Duration::from_secs(seconds)))
    }

    /// Makes every pass. If one was enough its index is kept, and otherwise reading makes them again.
    fn check_keys(&mut self) -> Result<(), Error> {
        let (mut start, mut is_first) = (Some(Box::default()), true);
        while let Some(from) = start {
            let Index { places, end, .. } = self.pass(from)?;
            places.iter().try_for_each(|(key, place)| self.check_key(key, place))?;
            if is_first && end.is_none() {
                (self.unread, self.next_start) = (places.into_iter(), None);
            }
            (start, is_first) = (end, false);
        }
        let (revision, limit) = (self.summary.revision, self.limits.revision);
        let past_limit = || Error::PastLimit { what: format!("the revision {revision}"), limit };
        (revision <= limit).then_some(()).ok_or_else(past_limit)
    }

    fn check_key(&mut self, key: &[u8], place: &Place) -> Result<(), Error> {
        let (Limits { key_bytes, entry_bytes, .. }, named) = (self.limits, || key.to_vec().into());
        let bytes = key.len() + place.value_bytes as usize;
        if key.len() > key_bytes {
            return Err(Error::KeyTooLong { key: named(), limit: key_bytes });
        }
        if bytes > entry_bytes {
            return Err(Error::ValueTooLarge { key: named(), bytes, limit: entry_bytes });
        }
        self.summary.keys += 1;
        self.summary.bytes += bytes as u64;
        self.summary.orphans += u64::from(self.is_orphan(place.lease));
        Ok(())
    }

    fn is_orphan(&self, lease: u64) -> bool {
        lease != 0 && !self.leases.contains_key(&lease)
    }

    fn pass(&mut self, start: Box<[u8]>) -> Result<Index, Error> {
        let mut index = Index::new(start, self.limits.index_bytes);
        self.database.walk(&self.changes, |entry| {
            let (revision, change) = records::change(&entry)?;
            self.summary.revision = self.summary.revision.max(revision);
            match change {
                Change::Put(put) => index.put(&put, &entry.value),
                Change::Delete(key) => index.delete(&key),
                Change::Nothing => {}
            }
            Ok(())
        })?;
        Ok(index)
    }

    fn read_next(&mut self) -> Result<Option<KeyValue>, Error> {
        loop {
            if let Some((key, place)) = self.unread.next() {
                let record = self.database.read(place.offset, place.record_bytes.into())?;
                let entry = KeyValue::decode(record).ok().filter(|entry| entry.key[..] == *key);
                let entry =
                    entry.ok_or_else(|| Error::damaged("it has changed while being read"))?;
                let lease = if self.is_orphan(entry.lease) { 0 } else { entry.lease };
                return Ok(Some(KeyValue { lease, ..entry }));
            }
            let Some(start) = self.next_start.take() else { return Ok(None) };
            let Index { places, end, .. } = self.pass(start)?;
            (self.unread, self.next_start) = (places.into_iter(), end);
        }
    }
}

impl<R: Read + Seek> Iterator for Snapshot<R> {
    type Item = Result<KeyValue, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_next().transpose()
    }
}

fn read_leases(database: &mut Database<impl Read + Seek>) -> Result<BTreeMap<u64, u64>, Error> {
    let mut leases = BTreeMap::new();
    let Some(bucket) = database.bucket("lease")? else { return Ok(leases) };
    database.walk(&bucket, |entry| {
        if leases.len() as u64 == MAX_LEASES {
            return Err(Error::PastLimit { what: "too many leases".into(), limit: MAX_LEASES });
        }
        let lease = records::lease(&entry)?;
        leases.insert(lease.id, lease.ttl_seconds);
        Ok(())
    })?;
    Ok(leases)
}

fn has_authentication(database: &mut Database<impl Read + Seek>) -> Result<bool, Error> {
    let mut is_enabled = false;
    let Some(bucket) = database.bucket("auth")? else { return Ok(false) };
    database.walk(&bucket, |entry| {
        is_enabled |= entry.key == "authEnabled" && entry.value.bytes[..] == [1];
        Ok(())
    })?;
    Ok(is_enabled)
}
