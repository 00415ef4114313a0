//! Replaces an item's contents with a backup's, in steps that are ordered like any operation. From
//! the first step to the last the item serves nobody, so nobody sees a mixture.
//!
//! An *import* does the same with data from elsewhere, from version 2 on. Its steps carry *parts* that only the
//! item's service understands, and either kind can take over from the other.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, codec};
use serde::{Deserialize, Serialize};

use super::bills::Payer;
use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use super::meta::{Meta, Restoring};
use crate::request::Outcome;
use crate::service::{Rejection, Service, State, unless_it_panics};

/// The most entries in one step of a restore, and so in one piece of a backup.
pub(crate) const MAX_ENTRIES: usize = 4096;
/// The answer to a step that cannot be decoded, which is also what version 1 makes of an import's.
pub(crate) const NO_STEP: &str = "that is no step of a restore";
const CLEARED_AT_ONCE_BYTES: usize = 16 << 20;
/// The highest sequence number that a backup can set. It leaves room in a stamp for the count of restores.
const MAX_SEQUENCE: u64 = 1 << 47;

/// One operation of a restore. It travels with a number that tells its restore from any other.
#[derive(Serialize, Deserialize)]
pub(crate) enum RestoreStep {
    /// Takes over from any other restore, and deletes a part of the item. The reply is empty once
    /// the item is.
    Clear { service: String },
    /// Each value is added to the end of what its key has, since one may outgrow an operation.
    Append(#[serde(deserialize_with = "codec::at_most::<MAX_ENTRIES, _, _>")] Vec<(Bytes, Bytes)>),
    /// Sets the item's counters and its wake from the backup, and lets the item serve again.
    Finish { sequence: u64, now: Duration, wake: Option<Duration> },
    /// Takes over as `Clear` does, unless the service refuses. The service does the deleting.
    BeginImport { service: String, part: Bytes },
    /// A part of an import that has begun.
    Import(Bytes),
    /// Its last part, after which the item serves again.
    FinishImport(Bytes),
}

impl RestoreStep {
    /// The lowest cluster version whose binaries can decode it.
    fn version(&self) -> ClusterVersion {
        match self {
            Self::Clear { .. } | Self::Append(_) | Self::Finish { .. } => ClusterVersion::V1,
            Self::BeginImport { .. } | Self::Import(_) | Self::FinishImport(_) => {
                ClusterVersion::V2
            }
        }
    }
}

impl Executor {
    /// Runs one step of a restore. `None` if the step has to wait.
    pub(super) fn restore(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        caller: Payer,
        operation: &[u8],
        context: ExecContext,
        effects: &mut Effects,
    ) -> Option<Outcome> {
        // [S31] Release 1 cannot decode a later version's step, so at version 1 no replica does.
        let decoded = codec::unpack::<(u64, RestoreStep)>(operation).ok();
        let Some((run, step)) = decoded.filter(|(_, step)| step.version() <= self.version) else {
            return Some(Outcome::Rejected(NO_STEP.into()));
        };
        let mut carried = meta.restoring.map_or(0, |restoring| restoring.carried);
        let replaced = meta.is_half_restored().then_some(carried);
        match &step {
            RestoreStep::Clear { service } | RestoreStep::BeginImport { service, .. } => {
                match context.services.get(service) {
                    Ok(_) => meta.service.clone_from(service),
                    Err(_) => {
                        return Some(Outcome::Rejected(
                            "the cluster does not run its service".into(),
                        ));
                    }
                }
            }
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
            RestoreStep::Append(_) | RestoreStep::Import(_) | RestoreStep::FinishImport(_) => {}
        }

        // No waiting query sleeps through a restore, whatever keys it waits for.
        effects.changed.insert(key);
        let outcome =
            self.change(key, meta, Some(caller), context, effects, |service, state| {
                match &step {
                    RestoreStep::Clear { .. } => {
                        let read = unless_it_panics(|| service.before_restore(state));
                        carried = carried.max(read.unwrap_or(0));
                        // [S35] The backup has named the service, so the item may hold another's records.
                        state.forget_undecodable();
                        return clear(state);
                    }
                    RestoreStep::Append(entries) => append(state, entries)?,
                    RestoreStep::Finish { wake, .. } => {
                        state.wake_at(*wake);
                        service.after_restore(state, carried)?;
                    }
                    RestoreStep::BeginImport { part, .. } => {
                        let read = unless_it_panics(|| service.before_restore(state));
                        carried = carried.max(read.unwrap_or(0));
                        let reply = import_unwoken(service, state, part, replaced);
                        // [S35] An import has to be able to replace what a faulty backup has left.
                        state.forget_undecodable();
                        return reply;
                    }
                    RestoreStep::Import(part) => {
                        return import_unwoken(service, state, part, replaced);
                    }
                    RestoreStep::FinishImport(part) => {
                        return service.import(state, part, replaced);
                    }
                }
                Ok(Vec::new())
            })?;
        match (&outcome, step) {
            (Outcome::Done(_), RestoreStep::Finish { .. } | RestoreStep::FinishImport(_)) => {
                // From version 2 on the count wraps to 1, since 0 says that no backup has been here.
                let least = u16::from(self.version > ClusterVersion::V1);
                (meta.restoring, meta.restores) = (None, meta.restores.wrapping_add(1).max(least));
            }
            (Outcome::Done(_), _) => meta.restoring = Some(Restoring { run, carried }),
            _ => {}
        }
        Some(outcome)
    }
}

/// Deletes as much of the item as one step may. The reply is empty if nothing is left.
/// The item's clock stands still until the last step. Otherwise a lease could end while half of its keys were still
/// to come.
fn import_unwoken(
    service: &dyn Service,
    state: &mut State,
    part: &[u8],
    replaced: Option<u64>,
) -> Result<Vec<u8>, Rejection> {
    service.import(state, part, replaced).inspect(|_| state.wake_at(None))
}

fn clear(state: &mut State) -> Result<Vec<u8>, Rejection> {
    state.wake_at(None);
    state.declare_room_made();
    let mut bytes = 0;
    let some = state.prefix(b"").take(MAX_ENTRIES).take_while(|(key, value)| {
        bytes += key.len() + value.len();
        bytes < CLEARED_AT_ONCE_BYTES
    });
    let keys: Vec<_> = some.map(|(key, _)| key).collect();
    keys.into_iter().try_for_each(|key| state.delete(key))?;
    Ok(state.prefix(b"").next().map_or(Vec::new(), |_| b"more".into()))
}

fn append(state: &mut State, entries: &[(Bytes, Bytes)]) -> Result<(), Rejection> {
    entries.iter().try_for_each(|(key, part)| match state.get(key) {
        Some(start) => state.put(key, [start, part.clone()].concat()),
        None => state.put(key, part.clone()),
    })
}
