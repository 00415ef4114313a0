//! Reads and watches that say who has written, and the hold that keeps that record from being compacted.

use std::collections::VecDeque;

use bytes::Bytes;
use rota_core::{Refusal, Role, codec};
use rota_dbft::Response;
use rota_kv::{Audit, Changes, Cursor, HOLD_NEEDS_ADMIN, Operation, Query, Reply, values};
use rota_node::Failure;

use super::watch::RESTORE_PAUSE;
use super::{Event, KeyValue, Keys, Keyspace, Page, Range, Result, bytes, decode, unexpected};
use crate::{Error, PublicKey};

/// How far a keyspace's stored history reaches. That may be further than it can be read or watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The current revision.
    pub revision: u64,
    /// Every change from this revision on can be listed and put back.
    pub kept_from: u64,
    /// The revision from which an admin [holds](Keyspace::hold) the history.
    pub held_from: Option<u64>,
}

/// A [`Watch`](super::Watch) that also yields each change's writer, which is `None` for a change at cluster version 1.
#[derive(Debug)]
pub struct WatchWithWriters {
    keyspace: Keyspace,
    /// The next poll, which holds the cursor.
    query: Changes,
    /// Whether the keyspace is known to be past version 1.
    has_writers: bool,
    events: VecDeque<(Event, Option<PublicKey>)>,
}

/// Whether a keyspace has rejected a call because it is at version 1, where the call does not decode.
fn is_unknown_call(error: &Error) -> bool {
    matches!(error, Error::Rejected(why) if *why == codec::DecodeError::Malformed.to_string())
}

/// Decodes the reply to a call that needs version 2.
pub(super) fn decode_from_version_2(reply: Result<Bytes>) -> Result<Reply> {
    match reply {
        Err(error) if is_unknown_call(&error) => Err(Error::Unsupported(
            "a cluster at version 1 records no writers, and nothing was changed; raise it with \
             `rota authority set version=2` and `rota cluster submit`"
                .into(),
        )),
        reply => decode(&reply?),
    }
}

fn public(writers: Vec<Option<rota_core::PublicKey>>) -> Vec<Option<PublicKey>> {
    writers.into_iter().map(|writer| writer.map(PublicKey)).collect()
}

impl Keyspace {
    pub(super) async fn audit(&self, query: Audit) -> Result<Reply> {
        decode_from_version_2(self.query(Query::Audit(query)).await)
    }

    /// Asks `audit`, or at version 1 its `plain` counterpart. Each comes with whether it is a long poll.
    async fn ask_either(&self, audit: (Audit, bool), plain: (Query, bool)) -> Result<Response> {
        let (query, may_wait) = (codec::pack(&Query::Audit(audit.0)), audit.1);
        match self.item.poll(query.clone(), may_wait).await {
            Err(error) if is_unknown_call(&error) => {}
            response => return response,
        }
        let response = self.item.poll(codec::pack(&plain.0), plain.1).await?;
        // The version may have been raised meanwhile, and then what has been read may have writers.
        match self.item.poll(query, may_wait).await {
            Err(error) if is_unknown_call(&error) => Ok(response),
            response => response,
        }
    }

    /// As [`Keyspace::get`], with the client that has put the key. That is `None` if it was put at cluster version 1.
    pub async fn get_with_writer(
        &self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<(KeyValue, Option<PublicKey>)>> {
        let (audit, plain) = (Audit::Get(bytes(&key)), Query::Get(bytes(&key)));
        let response = self.ask_either((audit, false), (plain, false)).await?;
        let (entry, writer) = match decode(&response.reply)? {
            Reply::ValueWithWriter(entry, writer) => (entry, writer.map(PublicKey)),
            Reply::Value(entry) => (entry, None),
            _ => return Err(unexpected()),
        };
        entry.map(|entry| Ok((self.decrypt(entry)?, writer))).transpose()
    }

    /// As [`Keyspace::range`], with the client that has put each entry, in the same order. That is `None` for an
    /// entry that was put at cluster version 1.
    pub async fn range_with_writers(&self, range: Range) -> Result<(Page, Vec<Option<PublicKey>>)> {
        let has_values = values::are_read_by(&range);
        let (audit, plain) = (Audit::Range(range.clone()), Query::Range(range));
        let response = self.ask_either((audit, false), (plain, false)).await?;
        let (mut page, writers) = match decode(&response.reply)? {
            Reply::PageWithWriters(page, writers) => (page, public(writers)),
            Reply::Page(page) => {
                let writers = vec![None; page.entries.len()];
                (page, writers)
            }
            _ => return Err(unexpected()),
        };
        if has_values {
            self.decrypt_all(&mut page.entries)?;
        }
        Ok((page, writers))
    }

    /// As [`Keyspace::watch_from`], with the client that has made each change.
    pub fn watch_with_writers(&self, keys: Keys, revision: u64) -> WatchWithWriters {
        let query =
            Changes { keys, from: Cursor::start_of(revision), through: 0, is_resumed: false };
        WatchWithWriters {
            keyspace: self.clone(),
            query,
            has_writers: false,
            events: VecDeque::new(),
        }
    }

    /// Keeps every change from `revision` on for [`Keyspace::changes_by`] and [`Keyspace::plan_revert`], whatever is
    /// compacted and whatever the retention is. It replaces any earlier hold, and `None` releases that.
    ///
    /// It takes the admin role and cluster version 2. Held history grows without a limit, so move the hold up.
    pub async fn hold(&self, revision: Option<u64>) -> Result<()> {
        match decode_from_version_2(self.execute(Operation::Hold(revision)).await) {
            Err(Error::Rejected(why)) if why == HOLD_NEEDS_ADMIN => {
                Err(Error::from_failure(Failure::Refused(Refusal::LacksRole(Role::Admin))))
            }
            reply => reply.map(drop),
        }
    }

    /// How far the stored history reaches, and what is held. It needs cluster version 2.
    pub async fn extent(&self) -> Result<Extent> {
        let Reply::Extent(extent) = self.audit(Audit::Extent).await? else {
            return Err(unexpected());
        };
        let rota_kv::Extent { revision, kept_from, held_from } = extent;
        Ok(Extent { revision, kept_from, held_from })
    }
}

impl WatchWithWriters {
    /// The next change, and its writer. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<(Event, Option<PublicKey>)> {
        loop {
            if let Some((mut event, writer)) = self.events.front().cloned() {
                self.keyspace.decrypt_all(event.current.iter_mut().chain(&mut event.previous))?;
                self.events.pop_front();
                return Ok((event, writer));
            }
            let may_wait = self.query.is_resumed;
            let audit = (Audit::Changes(self.query.clone()), may_wait && self.has_writers);
            let plain = (Query::Changes(self.query.clone()), may_wait);
            match self.keyspace.ask_either(audit, plain).await {
                Ok(response) => self.take(&response)?,
                Err(Error::Unavailable { .. }) => {}
                Err(Error::Restoring) => tokio::time::sleep(RESTORE_PAUSE).await,
                Err(error) => return Err(error),
            }
        }
    }

    fn take(&mut self, response: &Response) -> Result<()> {
        let (events, next, writers) = match decode(&response.reply)? {
            Reply::ChangesWithWriters { events, next, writers } => {
                self.has_writers = true;
                (events, next, public(writers))
            }
            Reply::Changes { events, next } => (events, next, Vec::new()),
            _ => return Err(unexpected()),
        };
        self.events
            .extend(events.into_iter().zip(writers.into_iter().chain(std::iter::repeat(None))));
        (self.query.from, self.query.through, self.query.is_resumed) =
            (next, response.sequence, true);
        Ok(())
    }
}
