//! The Watch service: a task for each stream, which waits out any outage.

use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use rota_client::{Error, kv};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tonic::{Request, Response, Status, Streaming};

use super::errors::Fault;
use super::feed::{Reader, Stretch, Subscription};
use super::watchers::Watchers;
use super::wire::pb;
use super::{Etcd, Reply};

/// How many requests of a stream share one read of the keyspace's revision.
const REQUESTS_AT_ONCE: usize = 256;
/// The most responses that wait for a slow client. The stream's task then stops, and later catches
/// up from the history.
const QUEUED_RESPONSES: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

type Outgoing = Result<pb::WatchResponse, Status>;

#[tonic::async_trait]
impl pb::watch_server::Watch for Etcd {
    type WatchStream = BoxStream<'static, Outgoing>;

    async fn watch(
        &self,
        request: Request<Streaming<pb::WatchRequest>>,
    ) -> Reply<Self::WatchStream> {
        let (out, mut responses) = mpsc::channel(QUEUED_RESPONSES);
        let session = Session {
            watchers: Watchers::new(self.identity, self.watcher_room.clone()),
            etcd: self.clone(),
            out: out.clone(),
            feed: None,
            history: None,
        };
        // A client that has no more to ask goes on listening.
        let requests = request.into_inner().ready_chunks(REQUESTS_AT_ONCE).chain(stream::pending());
        tokio::spawn(async move {
            tokio::select! {
                () = out.closed() => {}
                Err(status) = session.run(requests) => drop(out.send(Err(status)).await),
            }
        });
        Ok(Response::new(stream::poll_fn(move |context| responses.poll_recv(context)).boxed()))
    }
}

/// One gRPC stream, which carries any number of watchers.
struct Session {
    etcd: Etcd,
    out: mpsc::Sender<Outgoing>,
    watchers: Watchers,
    feed: Option<Subscription>,
    /// A reader of past revisions, while some watchers are behind the feed.
    history: Option<Reader>,
}

/// Awaits the future, or waits for ever if there is none, for an optional branch of a `select!`.
async fn or_never<T>(future: Option<impl Future<Output = T>>) -> T {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}

async fn send(
    out: &mpsc::Sender<Outgoing>,
    responses: impl IntoIterator<Item = pb::WatchResponse>,
) -> Result<(), Status> {
    for response in responses {
        out.send(Ok(response)).await.map_err(|_| Status::cancelled("the client has gone"))?;
    }
    Ok(())
}

impl Session {
    async fn run(
        mut self,
        mut requests: impl Stream<Item = Vec<Result<pb::WatchRequest, Status>>> + Unpin,
    ) -> Result<(), Status> {
        let every = self.etcd.progress_every;
        let mut progress = interval_at(Instant::now() + every, every);
        progress.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(requests) = requests.next() => self.handle(requests).await?,
                news = or_never(self.feed.as_mut().map(Subscription::next)) => {
                    let stretch = news?;
                    self.watchers.live = self.watchers.live.max(stretch.to);
                    send(&self.out, self.watchers.deliver(&stretch)).await?;
                }
                read = or_never(self.history.as_mut().map(Reader::read)) => self.catch_up(read).await?,
                _ = progress.tick() => send(&self.out, self.watchers.periodic_progress()).await?,
            }
            send(&self.out, self.watchers.failed()).await?;
            send(&self.out, self.watchers.asked_progress()).await?;
            self.feed.take_if(|_| self.watchers.is_empty());
            // One reader serves all watchers that are behind, from the oldest revision that any
            // needs. It starts again when that changes, as when a new watcher asks for older
            // history.
            let behind = self.watchers.behind();
            if behind != self.history.as_ref().map(|reader| reader.next) {
                self.history =
                    behind.map(|next| Reader::new(&self.etcd.stored, &self.etcd.keyspace, next));
            }
        }
    }

    async fn handle(
        &mut self,
        requests: Vec<Result<pb::WatchRequest, Status>>,
    ) -> Result<(), Status> {
        let current = loop {
            match self.etcd.keyspace.revision().await {
                Err(Error::Unavailable { .. } | Error::Restoring) => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                revision => break revision.map_err(Fault::from)?,
            }
        };
        for request in requests {
            send(&self.out, self.watchers.handle(request?, current)).await?;
        }
        if self.feed.is_none() && !self.watchers.is_empty() {
            let (feed, live) = self.etcd.feed.subscribe(current);
            (self.feed, self.watchers.live) = (Some(feed), live);
        }
        Ok(())
    }

    async fn catch_up(&mut self, read: Result<Stretch, Error>) -> Result<(), Status> {
        match read {
            Ok(stretch) => send(&self.out, self.watchers.deliver(&stretch)).await,
            Err(Error::Kv(kv::Error::Compacted(oldest))) => {
                send(&self.out, self.watchers.compacted(oldest)).await
            }
            Err(error) => Err(Fault::from(error).into()),
        }
    }
}
