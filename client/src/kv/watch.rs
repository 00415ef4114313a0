//! A watch is one query after another, each of which waits for the next events.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream};
use rota_core::codec;
use rota_dbft::Response;
use rota_dbft::kv::{Changes, Cursor, Query, Reply};

use super::{Event, Keys, Result, decode, unexpected};
use crate::{Error, Item};

const RESTORE_PAUSE: Duration = Duration::from_millis(250);

/// A stream of changes, in order, with none missed or repeated. Each rests on a quorum.
///
/// It waits out any outage. It fails if it falls behind compaction, as all do at a restore, or if the
/// client is refused; it never ends, and after an error it tries the same events again.
pub struct Watch {
    item: Item,
    query: Changes,
    events: VecDeque<Event>,
    call: Option<BoxFuture<'static, Result<Response>>>,
}

impl Watch {
    pub(super) fn new(item: Item, keys: Keys, revision: u64) -> Self {
        let query =
            Changes { keys, from: Cursor { revision, index: 0 }, through: 0, is_resumed: false };
        Self { item, query, events: VecDeque::new(), call: None }
    }

    /// The next change. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Event> {
        std::future::poll_fn(|context| self.poll_event(context)).await
    }

    fn poll_event(&mut self, context: &mut Context) -> Poll<Result<Event>> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Poll::Ready(Ok(event));
            }
            let call = self.call.get_or_insert_with(|| {
                let (item, query) =
                    (self.item.clone(), codec::pack(&Query::Changes(self.query.clone())));
                async move {
                    let response = item.poll(query).await;
                    if let Err(Error::Restoring) = response {
                        tokio::time::sleep(RESTORE_PAUSE).await;
                    }
                    response
                }
                .boxed()
            });
            let result = ready!(call.poll_unpin(context));
            self.call = None;
            match result {
                Ok(response) => self.take(&response)?,
                Err(Error::Unavailable { .. } | Error::Restoring) => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }

    fn take(&mut self, response: &Response) -> Result<()> {
        let Reply::Changes { events, next } = decode(&response.reply)? else {
            return Err(unexpected());
        };
        self.events = events.into();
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
