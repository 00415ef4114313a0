//! One watch of the whole keyspace, which all of the gateway's watchers share. So they cost the
//! replicas no more than one, and the gateway knows how far each has come. It runs only for them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rota_client::kv::{self, Event, KeyValue, Keys, Keyspace, Watch};
use rota_client::{Bytes, Error};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::errors::Fault;
use super::wire::Span;

/// How many stretches the feed keeps for slow subscribers. A stream that falls further behind
/// catches up with a `Reader` of its own.
const KEPT_STRETCHES: usize = 64;

/// An [`Event`] with its values decrypted.
pub struct Change {
    pub revision: u64,
    pub key: Bytes,
    pub current: Option<Decrypted>,
    pub previous: Option<Decrypted>,
}

/// An entry, or why its value does not decrypt.
pub type Decrypted = Result<KeyValue, String>;

/// All events of the revisions `from..to`.
pub struct Stretch {
    pub from: u64,
    pub to: u64,
    events: Vec<Change>,
    /// The indexes of `events`, sorted by key, so that each watcher finds its range by bisection.
    by_key: Vec<usize>,
}

impl Stretch {
    fn new(from: u64, to: u64, events: Vec<Change>) -> Self {
        let mut by_key: Vec<_> = (0..events.len()).collect();
        by_key.sort_unstable_by_key(|&index| &events[index].key);
        Self { from, to, events, by_key }
    }

    /// The events on the keys of `span`, in the order in which they happened.
    pub fn within(&self, span: Span) -> impl Iterator<Item = &Change> + use<'_> {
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
    keyspace: Keyspace,
    pub next: u64,
}

impl Reader {
    /// It watches `stored`, and decrypts with `keyspace`.
    pub fn new(stored: &Keyspace, keyspace: &Keyspace, next: u64) -> Self {
        Self { watch: stored.watch_from(Keys::prefix(""), next), keyspace: keyspace.clone(), next }
    }

    /// Waits for the next stretch. Dropping the future loses nothing, so it is safe in a `select!`.
    pub async fn read(&mut self) -> Result<Stretch, Error> {
        let batch = self.watch.next_batch().await?;
        let from = std::mem::replace(&mut self.next, batch.revision + 1);
        let decrypt = |entry| self.keyspace.decrypt(entry).map_err(|error| error.to_string());
        let change = |Event { revision, key, current, previous, .. }| Change {
            revision,
            key,
            current: current.map(decrypt),
            previous: previous.map(decrypt),
        };
        Ok(Stretch::new(from, self.next, batch.events.into_iter().map(change).collect()))
    }
}

type News = Result<Arc<Stretch>, Status>;

/// The shared watch. Its task starts with the first subscription, and ends with the last.
pub struct Feed {
    stored: Keyspace,
    keyspace: Keyspace,
    running: Mutex<Weak<Running>>,
}

struct Running {
    task: AbortOnDropHandle<()>,
    news: broadcast::WeakSender<News>,
    /// The first revision that the task has not read. It is raised before the stretch is sent, so a
    /// new subscriber is never promised a stretch that it has missed.
    next: Arc<AtomicU64>,
}

pub struct Subscription {
    news: broadcast::Receiver<News>,
    _running: Arc<Running>,
}

impl Feed {
    pub fn new(stored: Keyspace, keyspace: Keyspace) -> Self {
        Self { stored, keyspace, running: Mutex::default() }
    }

    /// Joins the feed, or starts it after `current`, a revision that the keyspace has reached. Also
    /// returns the first revision that the subscription is sure to bring.
    pub fn subscribe(&self, current: u64) -> (Subscription, u64) {
        let mut slot = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let joined = slot.upgrade().filter(|running| !running.task.is_finished());
        let joined =
            joined.and_then(|running| Some((running.news.upgrade()?.subscribe(), running)));
        let (news, running) = joined.unwrap_or_else(|| {
            let (sender, news) = broadcast::channel(KEPT_STRETCHES);
            let (weak, next) = (sender.downgrade(), Arc::new(AtomicU64::new(current + 1)));
            let task =
                tokio::spawn(run(self.stored.clone(), self.keyspace.clone(), sender, next.clone()));
            (news, Arc::new(Running { task: AbortOnDropHandle::new(task), news: weak, next }))
        });
        *slot = Arc::downgrade(&running);
        let next = running.next.load(Ordering::SeqCst);
        (Subscription { news, _running: running }, next)
    }
}

async fn run(
    stored: Keyspace,
    keyspace: Keyspace,
    news: broadcast::Sender<News>,
    next: Arc<AtomicU64>,
) {
    let mut reader = Reader::new(&stored, &keyspace, next.load(Ordering::SeqCst));
    loop {
        let stretch = match reader.read().await {
            Ok(stretch) => stretch,
            // The feed skips to the oldest revision left. A watcher that needs an earlier one is
            // then behind, reads the history, and meets the compaction itself.
            Err(Error::Kv(kv::Error::Compacted(oldest))) => {
                reader = Reader::new(&stored, &keyspace, oldest);
                Stretch::new(oldest, oldest, Vec::new())
            }
            Err(error) => return drop(news.send(Err(Fault::from(error).into()))),
        };
        next.store(stretch.to, Ordering::SeqCst);
        let _ = news.send(Ok(Arc::new(stretch)));
    }
}

impl Subscription {
    /// The next stretch. A slow subscriber misses some, and its watchers then catch up from the
    /// history.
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
