//! Lists what one client has changed in a keyspace.

use std::collections::BTreeSet;

use bytes::Bytes;
use rota_kv::{Audit, Cursor, Reply, Trail, TrailEntry};

use super::{ChangeKind, KeyValue, Keys, Keyspace, Range, Result, unexpected};
use crate::PublicKey;

/// How many live keys are read at once.
const KEYS_AT_ONCE: u64 = 2048;
/// A keyspace begins at revision 1, which has no event.
const FIRST_CHANGE: u64 = 2;

/// One change to one key, as [`Keyspace::changes_by`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The changes of one transaction share it.
    pub revision: u64,
    /// The key.
    pub key: Bytes,
    /// What was done to it.
    pub kind: ChangeKind,
    /// `false` for a put that is known only because its key still has that value.
    pub is_in_history: bool,
}

/// One client's changes, up to the revision at which the listing began.
///
/// Those in the history come first, in order. If the history no longer reaches back far enough, the live keys that
/// the client has put before then follow, and [`ChangesBy::history_from`] says so.
#[derive(Debug)]
pub struct ChangesBy {
    keyspace: Keyspace,
    pub(super) writer: PublicKey,
    /// The first revision that is wanted, and that the client can have written.
    pub(super) since: u64,
    /// The next read of the history; `None` after the last.
    trail: Option<Trail>,
    /// The next read of the live keys starts here; `None` after the last.
    next_key: Option<Bytes>,
    history_from: Option<u64>,
    /// The keys that have been listed from a revision of which only a part is left.
    listed: BTreeSet<Bytes>,
    recorded_from: Option<u64>,
}

impl Keyspace {
    /// Begins to list what `writer` has changed from revision `since` on. It needs cluster version 2.
    pub async fn changes_by(&self, writer: PublicKey, since: u64) -> Result<ChangesBy> {
        let Reply::Tenure(tenure) = self.audit(Audit::Tenure(writer.0)).await? else {
            return Err(unexpected());
        };
        if since > tenure.revision + 1 {
            return Err(super::Error::FutureRevision(tenure.revision).into());
        }
        let since = since.max(FIRST_CHANGE);
        let recorded_from = Some(tenure.recorded_from).filter(|&from| from > since);
        // History that was lost before the client's first write hides nothing of it.
        let since = since.max(tenure.first_write.unwrap_or(0));
        let (from, through) = (Cursor::start_of(since), tenure.revision);
        Ok(ChangesBy {
            keyspace: self.clone(),
            writer,
            since,
            trail: tenure.first_write.map(|_| Trail { writer: writer.0, from, through }),
            next_key: Some(Bytes::new()),
            history_from: None,
            listed: BTreeSet::new(),
            recorded_from,
        })
    }
}

impl ChangesBy {
    /// The changes in the next stretch of the history or of the keys, which may be none. `None` after the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Change>>> {
        if let Some(entries) = self.next_entries().await? {
            for entry in &entries {
                if self.is_before_history(entry.event.revision) {
                    self.listed.insert(entry.key.clone());
                }
            }
            let change = |TrailEntry { event, key, kind, .. }| Change {
                revision: event.revision,
                key,
                kind,
                is_in_history: true,
            };
            return Ok(Some(entries.into_iter().map(change).collect()));
        }
        let Some(entries) = self.next_live_keys().await? else { return Ok(None) };
        let hidden = entries.into_iter().filter(|(entry, writer)| {
            self.is_hidden(entry, *writer) && !self.listed.contains(&entry.key)
        });
        let change = |(KeyValue { key, mod_revision, .. }, _)| Change {
            revision: mod_revision,
            key,
            kind: ChangeKind::Put,
            is_in_history: false,
        };
        Ok(Some(hidden.map(change).collect()))
    }

    /// The revision that the history reaches back to, if that is not far enough. Earlier deletions, and earlier puts
    /// that have been overwritten, are then missing from the listing. Ask after the last page.
    pub fn history_from(&self) -> Option<u64> {
        self.history_from
    }

    /// The first revision that has a writer, if some of those that were asked for were made at cluster version 1.
    pub fn recorded_from(&self) -> Option<u64> {
        self.recorded_from
    }

    /// Whether a live key's value is one of the wanted changes, whose event may have been dropped.
    pub(super) fn is_hidden(&self, entry: &KeyValue, writer: Option<PublicKey>) -> bool {
        writer == Some(self.writer) && self.is_before_history(entry.mod_revision)
    }

    /// Whether `revision` is wanted, and no longer in the history as a whole.
    pub(super) fn is_before_history(&self, revision: u64) -> bool {
        self.history_from.is_some_and(|from| (self.since..from).contains(&revision))
    }

    pub(super) async fn next_entries(&mut self) -> Result<Option<Vec<TrailEntry>>> {
        let Some(trail) = self.trail.clone() else { return Ok(None) };
        let Reply::Trail(page) = self.keyspace.audit(Audit::Trail(trail.clone())).await? else {
            return Err(unexpected());
        };
        self.history_from = page.skipped_to.or(self.history_from);
        self.trail = page.next.map(|from| Trail { from, ..trail });
        Ok(Some(page.entries))
    }

    /// The next live keys with their writers, if the history has fallen short. Each page is of its own moment, so no
    /// compaction can end the listing.
    pub(super) async fn next_live_keys(
        &mut self,
    ) -> Result<Option<Vec<(KeyValue, Option<PublicKey>)>>> {
        let (Some(start), Some(_)) = (&self.next_key, self.history_from) else { return Ok(None) };
        let range = Range::new(Keys::starting_at(start)).keys_only().limit(KEYS_AT_ONCE);
        let (page, writers) = self.keyspace.range_with_writers(range).await?;
        let last = page.entries.last().filter(|_| page.more);
        self.next_key = last.map(|last| [&last.key[..], &[0]].concat().into());
        Ok(Some(page.entries.into_iter().zip(writers).collect()))
    }
}
