//! One watch of the whole keyspace, which all of the gateway's watchers share. So they cost the
//! replicas no more than one, and the gateway knows how far each has come. It runs only for them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rota_client::kv::{self, Event, Keys, Keyspace, Watch};
use rota_client::{Bytes, Error};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::errors::Fault;
use super::wire::Span;

/// A stream that is further behind reads the history by itself.
const KEPT_STRETCHES: usize = 64;

/// All events of the revisions from `from` up to, and without, `to`.
pub struct Stretch {
    pub from: u64,
    pub to: u64,
    events: Vec<Event>,
    by_key: Vec<usize>,
}

impl Stretch {
    fn new(from: u64, to: u64, events: Vec<Event>) -> Self {
        let mut by_key: Vec<_> = (0..events.len()).collect();
        by_key.sort_unstable_by_key(|&index| &events[index].key);
        Self { from, to, events, by_key }
    }

    /// In the order in which they happened.
    pub fn within(&self, span: Span) -> impl Iterator<Item = &Event> + use<'_> {
        let key = |index: usize| -> &Bytes { &self.events[index].key };
        let rest = &self.by_key[self.by_key.partition_point(|&index| key(index) < span.0)..];
        let mut found = rest[..rest.partition_point(|&index| span.contains(key(index)))].to_vec();
        found.sort_unstable();
        found.into_iter().map(|index| &self.events[index])
    }
}

/// Reads the history, one stretch after another.
pub struct Reader {
    watch: Watch,
    pub next: u64,
}

impl Reader {
    pub fn new(keyspace: &Keyspace, next: u64) -> Self {
        Self { watch: keyspace.watch_from(Keys::prefix(""), next), next }
    }

    /// Dropping the future loses nothing.
    pub async fn read(&mut self) -> Result<Stretch, Error> {
        let batch = self.watch.next_batch().await?;
        let from = std::mem::replace(&mut self.next, batch.revision + 1);
        Ok(Stretch::new(from, self.next, batch.events))
    }
}

type News = Result<Arc<Stretch>, Status>;

pub struct Feed {
    keyspace: Keyspace,
    running: Mutex<Weak<Running>>,
}

struct Running {
    task: AbortOnDropHandle<()>,
    news: broadcast::WeakSender<News>,
    /// Moves on before the stretch that it has passed is sent.
    next: Arc<AtomicU64>,
}

pub struct Subscription {
    news: broadcast::Receiver<News>,
    _running: Arc<Running>,
}

impl Feed {
    pub fn new(keyspace: Keyspace) -> Self {
        Self { keyspace, running: Mutex::default() }
    }

    /// Also returns the first revision that is sure to come. `current` has been reached.
    pub fn subscribe(&self, current: u64) -> (Subscription, u64) {
        let mut slot = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let joined = slot.upgrade().filter(|running| !running.task.is_finished());
        let joined =
            joined.and_then(|running| Some((running.news.upgrade()?.subscribe(), running)));
        let (news, running) = joined.unwrap_or_else(|| {
            let (sender, news) = broadcast::channel(KEPT_STRETCHES);
            let (weak, next) = (sender.downgrade(), Arc::new(AtomicU64::new(current + 1)));
            let task = tokio::spawn(run(self.keyspace.clone(), sender, next.clone()));
            (news, Arc::new(Running { task: AbortOnDropHandle::new(task), news: weak, next }))
        });
        *slot = Arc::downgrade(&running);
        let next = running.next.load(Ordering::SeqCst);
        (Subscription { news, _running: running }, next)
    }
}

async fn run(keyspace: Keyspace, news: broadcast::Sender<News>, next: Arc<AtomicU64>) {
    let mut reader = Reader::new(&keyspace, next.load(Ordering::SeqCst));
    loop {
        let stretch = match reader.read().await {
            Ok(stretch) => stretch,
            // Whoever needs what is skipped finds out by looking for it.
            Err(Error::Kv(kv::Error::Compacted(oldest))) => {
                reader = Reader::new(&keyspace, oldest);
                Stretch::new(oldest, oldest, Vec::new())
            }
            Err(error) => return drop(news.send(Err(Fault::from(error).into()))),
        };
        next.store(stretch.to, Ordering::SeqCst);
        let _ = news.send(Ok(Arc::new(stretch)));
    }
}

impl Subscription {
    /// A subscriber that is slow misses some.
    pub async fn next(&mut self) -> News {
        loop {
            match self.news.recv().await {
                Ok(news) => return news,
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return Err(Status::unavailable("the watch has failed")),
            }
        }
    }
}
