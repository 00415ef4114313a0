//! Replaces an item's contents with a backup's, in steps that are ordered like any operation. From
//! the first step to the last the item serves nobody, so nobody sees a mixture.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, codec};
use serde::{Deserialize, Serialize};

use super::bills::Caller;
use super::meta::Meta;
use super::{Effects, ExecContext, Executor};
use crate::backup::MAX_ENTRIES;
use crate::request::Outcome;
use crate::{Item, Rejection, Service, kv};

const CLEARED_AT_ONCE_BYTES: usize = 16 << 20;
/// Leaves room for the restores in a stamp.
const MAX_SEQUENCE: u64 = 1 << 47;

#[derive(Serialize, Deserialize)]
pub(crate) enum RestoreStep {
    /// Takes over from any other restore, and deletes a part of the item. The reply is empty once
    /// the item is.
    Clear {
        service: String,
    },
    /// Each value is added to the end of what its key has, since one may outgrow an operation.
    Append(#[serde(deserialize_with = "codec::at_most::<MAX_ENTRIES, _, _>")] Vec<(Bytes, Bytes)>),
    Finish {
        sequence: u64,
        now: Duration,
        wake: Option<Duration>,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Restoring {
    /// Tells one restore's steps from another's.
    run: u64,
    /// Of a keyspace, before it was cleared.
    revision: u64,
}

/// Holds the name. Its operations need the item's `Meta`, so the executor runs them itself.
pub(crate) struct Administration;

impl Service for Administration {
    fn execute(&self, item: &mut Item, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        self.query(item, operation)
    }

    fn query(&self, _: &Item, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Err(Rejection::new("this service is only for backups and restores"))
    }
}

impl Executor {
    pub(super) fn restore(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        caller: Caller,
        operation: &[u8],
        shop: ExecContext,
        effects: &mut Effects,
    ) -> Option<Outcome> {
        let Ok((run, step)) = codec::unpack::<(u64, RestoreStep)>(operation) else {
            return Some(Outcome::Rejected("that is no step of a restore".into()));
        };
        let mut revision = meta.restoring.map_or(0, |restoring| restoring.revision);
        match &step {
            RestoreStep::Clear { service } => match shop.services.get(service) {
                Ok(_) => meta.service.clone_from(service),
                Err(_) => {
                    return Some(Outcome::Rejected("the cluster does not run its service".into()));
                }
            },
            _ if meta.restoring.is_none_or(|restoring| restoring.run != run) => {
                return Some(Outcome::Rejected(
                    "another restore has taken this one's place".into(),
                ));
            }
            // Neither goes back, so no lease's id comes twice, and one that has ended stays so.
            &RestoreStep::Finish { sequence, now, .. } => {
                meta.sequence = meta.sequence.max(sequence.min(MAX_SEQUENCE));
                meta.now = meta.now.max(now.min(Duration::MAX / 2));
            }
            RestoreStep::Append(_) => {}
        }

        let is_keyspace = meta.service == kv::SERVICE;
        let outcome = self.change(key, meta, Some(caller), shop, effects, |_, item| {
            match &step {
                RestoreStep::Clear { .. } => {
                    revision = revision.max(if is_keyspace { kv::revision(item) } else { 0 });
                    // [S35] The backup has named the service, so the item may be no keyspace at all.
                    item.forget_undecodable();
                    return clear(item);
                }
                RestoreStep::Append(entries) => append(item, entries)?,
                RestoreStep::Finish { wake, .. } => {
                    item.wake_at(*wake);
                    if is_keyspace {
                        kv::begin_history_after(item, revision)?;
                    }
                }
            }
            Ok(Vec::new())
        })?;
        match (&outcome, step) {
            (Outcome::Done(_), RestoreStep::Finish { .. }) => {
                // From version 2 on the count wraps to 1, since 0 says that no backup has been here.
                let least = u16::from(self.version > ClusterVersion::V1);
                (meta.restoring, meta.restores) = (None, meta.restores.wrapping_add(1).max(least));
            }
            (Outcome::Done(_), _) => meta.restoring = Some(Restoring { run, revision }),
            _ => {}
        }
        Some(outcome)
    }
}

fn clear(item: &mut Item) -> Result<Vec<u8>, Rejection> {
    item.wake_at(None);
    item.declare_room_made();
    let mut bytes = 0;
    let some = item.prefix(b"").take(MAX_ENTRIES).take_while(|(key, value)| {
        bytes += key.len() + value.len();
        bytes < CLEARED_AT_ONCE_BYTES
    });
    let keys: Vec<_> = some.map(|(key, _)| key).collect();
    keys.into_iter().try_for_each(|key| item.delete(key))?;
    Ok(item.prefix(b"").next().map_or(Vec::new(), |_| b"more".into()))
}

fn append(item: &mut Item, entries: &[(Bytes, Bytes)]) -> Result<(), Rejection> {
    entries.iter().try_for_each(|(key, part)| match item.get(key) {
        Some(start) => item.put(key, [start, part.clone()].concat()),
        None => item.put(key, part.clone()),
    })
}
