//! Which of a keyspace's entries a backup holds: no history, and so no key that is deleted or doomed.
//!
//! A live value that is stored apart takes the place of its slot, and a slot has release 1's encoding. So any
//! version can restore a backup of any other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::PublicKey;
use rota_core::codec::{self, DecodeError};

use crate::attachments::attached_key;
use crate::meta::Meta;
use crate::protocol::Cursor;
use crate::records::{LOG, SLOTS};
use crate::slot::{Slot, VALUES, split_value_key};
use crate::store::{META, slot_key};
use crate::sweeps::{SWEEPS, Sweeps};
use crate::terms::{TERMS, Term};
use crate::types::{KeyValue, LeaseId};
use crate::writers::{NAME, WRITERS};

/// Is shown the entries of one keyspace, in order. The sweeps come first, so it knows which keys are doomed.
#[derive(Default)]
pub(crate) struct Filter {
    sweeps: Sweeps,
    /// The events of the live values that are apart, and still to come.
    apart: BTreeSet<Cursor>,
}

/// The key and the value that a backup has for an entry, if they are not its own.
pub(crate) fn entry_in_backup(key: &[u8], value: &Bytes) -> Option<(Bytes, Bytes)> {
    let key = split_value_key(key).map(|(_, key)| key).or_else(|| key.strip_prefix(&[SLOTS]))?;
    let slot = codec::unpack::<Slot>(value).ok().and_then(Slot::for_backup);
    let value = slot.map_or_else(|| value.clone(), |slot| codec::pack(&slot));
    Some((Bytes::copy_from_slice(&slot_key(key)), value))
}

impl Filter {
    /// A record that cannot be decoded is kept as it is.
    pub fn keeps(&mut self, key: &[u8], value: &[u8]) -> bool {
        let is_spared = |key| self.sweeps.doom_of(key).is_none();
        match key {
            SWEEPS => codec::unpack(value).map(|sweeps| self.sweeps = sweeps).is_err(),
            [LOG, ..] => false,
            [SLOTS, key @ ..] if !is_spared(key) => false,
            [SLOTS, ..] => codec::unpack::<Slot<&[u8]>>(value).ok().is_none_or(|slot| {
                self.apart.extend(slot.is_apart().then_some(slot.event));
                slot.is_live() && !slot.is_apart()
            }),
            [VALUES, ..] => {
                split_value_key(key).is_some_and(|(event, _)| self.apart.remove(&event))
            }
            _ => attached_key(key).is_none_or(is_spared),
        }
    }
}

/// Is shown the entries that a backup has of one keyspace, in order, and makes sense of them without a cluster.
#[derive(Default)]
pub struct BackupReader {
    /// `None` unless a client has written to the keyspace at version 2.
    pub name: Option<String>,
    /// Each lease's time to live.
    pub ttls: BTreeMap<LeaseId, Duration>,
    writers: BTreeSet<PublicKey>,
    meta: Meta,
}

impl BackupReader {
    /// Returns a key, if the entry is one.
    pub fn read(&mut self, key: &Bytes, value: &[u8]) -> Result<Option<KeyValue>, DecodeError> {
        match &key[..] {
            NAME => self.name = String::from_utf8(value.into()).ok(),
            META => self.meta = codec::unpack(value)?,
            [WRITERS, _, ..] => _ = self.writers.insert(codec::unpack(value)?),
            [TERMS, id @ ..] => {
                let id = id.try_into().map_err(|_| DecodeError::Malformed)?;
                let Term { ttl, .. } = codec::unpack(value)?;
                self.ttls.insert(LeaseId(u64::from_be_bytes(id)), ttl);
            }
            [SLOTS, name @ ..] => {
                let slot: Slot = codec::unpack(value)?;
                // A copy, so that whoever keeps the key does not keep the backup's whole record.
                return Ok(slot.into_entry(&Bytes::copy_from_slice(name)));
            }
            _ => {}
        }
        Ok(None)
    }

    /// Whether the client has ever changed the keyspace's keys or its history, at version 2.
    pub fn has_writer(&self, key: PublicKey) -> bool {
        self.writers.contains(&key)
    }

    /// The keyspace's revision when the backup was taken.
    pub fn revision(&self) -> u64 {
        self.meta.changes.saturating_add(1)
    }
}
