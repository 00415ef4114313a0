//! Watches. A watch is a series of long polls, each of which waits for the next events. Its cursor
//! lives in the client, so it outlasts any replica and any handover.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream};
use rota_core::codec;
use rota_dbft::Response;
use rota_kv::{Changes, Cursor, Query, Reply};

use super::{Event, Keys, Keyspace, Result, decode, unexpected};
use crate::Error;

/// The pause between polls while the keyspace is being restored, since those fail at once.
pub(super) const RESTORE_PAUSE: Duration = Duration::from_millis(250);

/// A [`Stream`] of changes, in order, with none missed or repeated. Each change rests on a quorum.
///
/// A watch waits out any outage. It yields an error if it falls behind compaction, as every watch
/// does at a restore, or if the client is refused. The stream never ends: after an error it asks for
/// the same events again, so stop at the first error.
///
/// The watch of a handle that [encrypts](Keyspace::encrypted) also stops at an event whose value, or previous value,
/// does not decrypt. It hands out all events before that one.
pub struct Watch {
    keyspace: Keyspace,
    /// The next poll, which holds the cursor.
    query: Changes,
    /// Events that have arrived and have not been handed out, as they are stored.
    events: VecDeque<Event>,
    /// The revision that the last batch went through.
    batched: u64,
    /// The poll in flight. Keeping it here is what makes `next` safe to cancel.
    call: Option<BoxFuture<'static, Result<Response>>>,
}

/// What a [`Watch`] has found in some revisions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batch {
    /// In order. There may be none.
    pub events: Vec<Event>,
    /// No change up to and including this revision is still to come.
    pub revision: u64,
}

impl Watch {
    pub(super) fn new(keyspace: Keyspace, keys: Keys, revision: u64) -> Self {
        let query =
            Changes { keys, from: Cursor { revision, index: 0 }, through: 0, is_resumed: false };
        Self {
            keyspace,
            query,
            events: VecDeque::new(),
            batched: revision.saturating_sub(1),
            call: None,
        }
    }

    /// The next change. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Event> {
        std::future::poll_fn(|context| self.poll_event(context)).await
    }

    /// The changes of the next revisions, none of which is split. Dropping the future loses nothing.
    pub async fn next_batch(&mut self) -> Result<Batch> {
        // A reply may end within a revision. Only the revisions before the cursor's are whole.
        while self.query.from.revision.saturating_sub(1) <= self.batched {
            std::future::poll_fn(|context| self.poll_query(context)).await?;
        }
        let (mut events, mut through) = (Vec::new(), self.query.from.revision - 1);
        while let Some(revision) =
            self.events.front().map(|it| it.revision).filter(|&it| it <= through)
        {
            let count = self.events.partition_point(|event| event.revision == revision);
            match self.hand_out(count, &mut events) {
                Ok(()) => {}
                Err(error) if events.is_empty() => return Err(error),
                Err(_) => through = revision - 1,
            }
        }
        self.batched = through;
        Ok(Batch { events, revision: through })
    }

    /// Moves the first `count` events to `out`, decrypted. After an error all of them are still to come.
    fn hand_out(&mut self, count: usize, out: &mut Vec<Event>) -> Result<()> {
        if self.keyspace.keyring.is_none() {
            out.extend(self.events.drain(..count));
        } else {
            let events = self.events.range(..count).map(|event| self.decrypted(event));
            out.extend(events.collect::<Result<Vec<_>>>()?);
            self.events.drain(..count);
        }
        Ok(())
    }

    fn decrypted(&self, stored: &Event) -> Result<Event> {
        let mut event = stored.clone();
        self.keyspace.decrypt_all(event.current.iter_mut().chain(&mut event.previous))?;
        Ok(event)
    }

    fn poll_event(&mut self, context: &mut Context) -> Poll<Result<Event>> {
        loop {
            if let Some(stored) = self.events.front() {
                let event = self.decrypted(stored)?;
                self.events.pop_front();
                return Poll::Ready(Ok(event));
            }
            ready!(self.poll_query(context))?;
        }
    }

    fn poll_query(&mut self, context: &mut Context) -> Poll<Result<()>> {
        let call = self.call.get_or_insert_with(|| {
            let (item, query) =
                (self.keyspace.item.clone(), codec::pack(&Query::Changes(self.query.clone())));
            let may_wait = self.query.is_resumed;
            async move {
                let response = item.poll(query, may_wait).await;
                if let Err(Error::Restoring) = response {
                    tokio::time::sleep(RESTORE_PAUSE).await;
                }
                response
            }
            .boxed()
        });
        let result = ready!(call.poll_unpin(context));
        self.call = None;
        Poll::Ready(match result {
            Ok(response) => self.take(&response),
            Err(Error::Unavailable { .. } | Error::Restoring) => Ok(()),
            Err(error) => Err(error),
        })
    }

    fn take(&mut self, response: &Response) -> Result<()> {
        let Reply::Changes { events, next } = decode(&response.reply)? else {
            return Err(unexpected());
        };
        self.events.extend(events);
        (self.query.from, self.query.through, self.query.is_resumed) =
            (next, response.sequence, true);
        Ok(())
    }
}

impl Stream for Watch {
    type Item = Result<Event>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Event>>> {
        self.get_mut().poll_event(context).map(Some)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Watch")
            .field("keys", &self.query.keys)
            .field("from", &self.query.from)
            .finish()
    }
}
