//! Puts back what one client has changed in a keyspace.
//!
//! The client makes a plan, with one [`Undo`] for each key: which revision has to be the key's latest, and where its
//! old value is. The replicas check that and write, so a plan that has gone stale does no harm.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use rota_core::codec;
use rota_kv::{
    Audit, BackupReader, MAX_UNDOS, Operation, Reply, TrailEntry, Undo, UndoSource, Verdict,
};
use tokio::io::AsyncRead;

use super::writers::decode_from_version_2;
use super::{
    ChangeKind, ChangesBy, KeyValue, Keyspace, LeaseId, MAX_REQUEST_BYTES, Result, unexpected,
};
use crate::{Backup, Error, PublicKey};

/// What an operation takes besides its [`Undo`]s, at most.
const FRAMING_BYTES: usize = 8;

/// What has become of one key in a [`Revert`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reverted {
    /// It has its old value and lease again.
    PutBack,
    /// The writer had created it, and it is gone.
    Deleted,
    /// It was as before already.
    AsBefore,
    /// It has been changed since the writer's last change, and is left alone.
    #[non_exhaustive]
    ChangedSince {
        /// The key's latest revision.
        revision: u64,
        /// The client that has made that.
        writer: Option<PublicKey>,
    },
    /// Neither the history nor a backup has what it was before, so it is left as the writer has made it.
    Lost,
}

/// A plan for putting back one client's changes. [`Keyspace::plan_revert`] makes one.
///
/// Each key goes back to what it was before the writer's last unbroken run of changes to it. Values stay opaque, so an
/// encrypted keyspace needs no key. It is safe to plan and apply again, also after an error.
pub struct Revert {
    keyspace: Keyspace,
    changes: ChangesBy,
    /// The keys that have not been queued yet.
    planned: BTreeMap<Bytes, Undo>,
    queue: VecDeque<Undo>,
    /// The lease that each key had before its run, if that is in the history.
    leases: BTreeMap<Bytes, LeaseId>,
    /// The time to live of each lease that a key may go back to.
    ttls: BTreeMap<LeaseId, Duration>,
    /// Every live key with the revision that has created it, if the history has fallen short.
    live: BTreeMap<Bytes, u64>,
}

impl Keyspace {
    /// Reads what `writer` has changed from revision `since` on, and changes nothing. It needs cluster version 2.
    pub async fn plan_revert(&self, writer: PublicKey, since: u64) -> Result<Revert> {
        let mut revert = Revert {
            keyspace: self.clone(),
            changes: self.changes_by(writer, since).await?,
            planned: BTreeMap::new(),
            queue: VecDeque::new(),
            leases: BTreeMap::new(),
            ttls: BTreeMap::new(),
            live: BTreeMap::new(),
        };
        revert.read_history().await?;
        revert.read_live_keys().await?;
        Ok(revert)
    }
}

impl Revert {
    async fn read_history(&mut self) -> Result<()> {
        let mut history_from = None;
        while let Some(entries) = self.changes.next_entries().await? {
            // The history has been trimmed past the reader, so a run that was read before may have gone on unseen.
            if history_from != self.changes.history_from() {
                history_from = self.changes.history_from();
                self.planned.clear();
            }
            entries.into_iter().for_each(|entry| self.add(entry));
        }
        // A lease's time to live is in the event that has taken a key off it, which need not be the first of a run.
        for (key, undo) in &mut self.planned {
            undo.ttl = self.leases.get(key).and_then(|lease| self.ttls.get(lease)).copied();
        }
        Ok(())
    }

    /// Extends its key's run of changes by one, or begins a new run after somebody else's change.
    fn add(&mut self, TrailEntry { event, key, kind, previous, left_lease }: TrailEntry) {
        // A key that was put before `since` has run out as it would have anyway.
        if kind == ChangeKind::Expire && previous.is_some_and(|it| it.revision < self.changes.since)
        {
            return;
        }
        // The first is the true one, since a thief can grant a lease's id again.
        if let Some((lease, ttl)) = left_lease {
            self.ttls.entry(lease).or_insert(ttl);
        }
        let changed_at = Some(event.revision);
        if let Some(run) = self.planned.get_mut(&key)
            && [changed_at, previous.map(|it| it.revision)].contains(&run.changed_at)
        {
            run.changed_at = changed_at;
            return;
        }
        // What the key was before this event may itself be the writer's doing, in history that has been dropped.
        // Putting that back would pass it off as the operator's.
        let is_doubtful = match previous {
            Some(it) => it.may_be_own && self.changes.is_before_history(it.revision),
            None => self.changes.history_from().is_some(),
        };
        let source = if is_doubtful { UndoSource::Unknown } else { UndoSource::Before(event) };
        match previous.and_then(|it| it.lease) {
            Some(lease) => self.leases.insert(key.clone(), lease),
            None => self.leases.remove(&key),
        };
        let undo = Undo { key: key.clone(), changed_at, source, ttl: None };
        self.planned.insert(key, undo);
    }

    async fn read_live_keys(&mut self) -> Result<()> {
        while let Some(entries) = self.changes.next_live_keys().await? {
            for (entry, writer) in entries {
                if self.changes.is_hidden(&entry, writer) {
                    let (key, changed_at) = (entry.key.clone(), Some(entry.mod_revision));
                    let undo = Undo { key, changed_at, source: UndoSource::Unknown, ttl: None };
                    self.planned.entry(entry.key.clone()).or_insert(undo);
                }
                self.live.insert(entry.key, entry.create_revision);
            }
        }
        Ok(())
    }

    /// The revision that the history reaches back to, if that is not far enough. The writer's earlier deletions are
    /// then unknown, and the keys that it has put earlier are [lost](Reverted::Lost), unless a backup is given.
    pub fn history_from(&self) -> Option<u64> {
        self.changes.history_from()
    }

    /// As [`ChangesBy::recorded_from`].
    pub fn recorded_from(&self) -> Option<u64> {
        self.changes.recorded_from()
    }

    /// Takes the old values that the history has lost from a backup, which has to be from before the
    /// writer's changes. It reads the whole backup, and changes nothing. Call it before the first step.
    ///
    /// If the history has fallen short, a key of the backup that is gone without a trace is put back too, since
    /// nothing says who has deleted it.
    pub async fn fill_from(&mut self, backup: Backup<impl AsyncRead + Unpin>) -> Result<()> {
        let backup = backup.only_keyspaces(&[self.keyspace.item.name()])?;
        let mut found = BTreeMap::new();
        let (changes, planned, live) = (&self.changes, &self.planned, &self.live);
        let is_wanted = |key: &Bytes| match planned.get(key) {
            Some(undo) => matches!(undo.source, UndoSource::Unknown),
            None => changes.history_from().is_some() && !live.contains_key(key),
        };
        let (mut ttls, mut revision) = (BTreeMap::new(), 1);
        let on_key = |KeyValue { key, value, lease, .. }| {
            if is_wanted(&key) {
                found.insert(key, (value, lease));
            }
        };
        let on_end = |_, reader: BackupReader| (revision, ttls) = (reader.revision(), reader.ttls);
        backup.read_keyspaces(on_key, on_end).await?;
        if changes.history_from().is_none() {
            return Ok(());
        }
        // Such a backup may lack what the writer has deleted, and have its values.
        if revision >= changes.since {
            return Err(Error::invalid(format!(
                "the backup has the keyspace at revision {revision}, and the changes to put back begin at {}, so \
                 nothing was changed; give an older backup, or leave the changes up to revision {revision} in place, and begin after it",
                changes.since
            )));
        }

        // The backup's are from before the theft.
        self.ttls.extend(ttls);
        for (key, undo) in &mut self.planned {
            // A key that is older than the writer's changes and newer than the backup must not be deleted.
            let is_older = self.live.get(key).is_some_and(|&created| created < self.changes.since);
            if matches!(undo.source, UndoSource::Unknown) && !is_older {
                undo.source = UndoSource::Given(None);
            }
        }
        for (key, contents) in found {
            let changed_at = self.planned.get(&key).and_then(|undo| undo.changed_at);
            let ttl = contents.1.and_then(|lease| self.ttls.get(&lease).copied());
            let source = UndoSource::Given(Some(contents));
            let mut undo = Undo { key: key.clone(), changed_at, source, ttl };
            if codec::size(&undo) + FRAMING_BYTES > MAX_REQUEST_BYTES {
                undo.source = UndoSource::Unknown;
            }
            self.planned.insert(key, undo);
        }
        Ok(())
    }

    /// Puts the next keys back, in one revision, and says what has become of each. `None` after the last.
    pub async fn apply_next(&mut self) -> Result<Option<Vec<(Bytes, Reverted)>>> {
        let Some(undos) = self.next_undos() else { return Ok(None) };
        let reply = decode_from_version_2(self.keyspace.execute(Operation::Undo(undos)).await)?;
        self.take(reply).map(Some)
    }

    /// As [`Revert::apply_next`], but it only says what would become of the keys, and any role may call it.
    pub async fn preview_next(&mut self) -> Result<Option<Vec<(Bytes, Reverted)>>> {
        let Some(undos) = self.next_undos() else { return Ok(None) };
        let reply = self.keyspace.audit(Audit::Undo(undos)).await?;
        self.take(reply).map(Some)
    }

    /// As many from the head of the queue as fit in a request.
    fn next_undos(&mut self) -> Option<Vec<Undo>> {
        if !self.planned.is_empty() {
            let mut undos: Vec<_> = std::mem::take(&mut self.planned).into_values().collect();
            // Each write may push the oldest event out of a history that is full, so that one is used first.
            undos.sort_by_key(|undo| match undo.source {
                UndoSource::Before(event) => (false, Some(event)),
                UndoSource::Given(_) | UndoSource::Unknown => (true, None),
            });
            self.queue.extend(undos);
        }
        let mut bytes = FRAMING_BYTES;
        let fitting = self.queue.iter().take(MAX_UNDOS).take_while(|undo| {
            bytes += codec::size(undo);
            bytes <= MAX_REQUEST_BYTES
        });
        Some(fitting.cloned().collect::<Vec<_>>()).filter(|undos| !undos.is_empty())
    }

    fn take(&mut self, reply: Reply) -> Result<Vec<(Bytes, Reverted)>> {
        let verdicts = match reply {
            Reply::Verdicts(it) if (1..=self.queue.len()).contains(&it.len()) => it,
            _ => return Err(unexpected()),
        };
        let judged = self.queue.drain(..verdicts.len()).zip(verdicts);
        let outcome = |(Undo { key, changed_at, .. }, verdict)| {
            let outcome = match verdict {
                Verdict::PutBack => Reverted::PutBack,
                Verdict::Deleted => Reverted::Deleted,
                // A key of the backup that the writer turns out not to have deleted is none of this revert's business.
                Verdict::AsBefore | Verdict::ChangedSince { .. } if changed_at.is_none() => {
                    return None;
                }
                Verdict::AsBefore => Reverted::AsBefore,
                Verdict::ChangedSince { revision, writer } => {
                    Reverted::ChangedSince { revision, writer: writer.map(PublicKey) }
                }
                Verdict::Lost => Reverted::Lost,
            };
            Some((key, outcome))
        };
        Ok(judged.filter_map(outcome).collect())
    }
}

impl fmt::Debug for Revert {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let keys = self.planned.len() + self.queue.len();
        f.debug_struct("Revert").field("keys", &keys).finish_non_exhaustive()
    }
}
