//! Writers of every kind and size, which run until a cut and read back after it.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_client::Client;
use rota_client::kv::Retention;
use rota_harness::Cluster;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::writer::{KEYSPACE, Kind, Writer};

const KIB: usize = 1 << 10;
/// How many writers there are of each kind, and the sizes of their values. Those of objects and rows
/// fall on both sides of the store's limits for its tree, its packs and its large values.
const WRITERS: [(usize, Kind, Range<usize>); 9] = [
    (3, Kind::Key, 16..400),
    (2, Kind::Key, 8 * KIB..256 * KIB),
    (1, Kind::Object, 16..KIB),
    (1, Kind::Object, KIB..32 * KIB),
    (1, Kind::Object, 32 * KIB..128 * KIB),
    (1, Kind::Row, 16..KIB),
    (1, Kind::Row, KIB..32 * KIB),
    (1, Kind::Row, 32 * KIB..128 * KIB),
    (1, Kind::Blob, 16..1200 * KIB),
];
/// A blob is never deleted, so there is one for so many other writes.
const WRITES_PER_BLOB: usize = 400;
/// Of the keyspace. Every cut copies and audits all that is stored.
const HISTORY_BYTES: u64 = 4 << 20;
/// Of one writer between two cuts.
const MAX_WRITES: usize = 100_000;
/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

/// What has been acknowledged since the test began.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub writes: usize,
    pub bytes: usize,
}

pub struct Load {
    runtime: Runtime,
    writers: Vec<Writer>,
    progress: watch::Sender<Progress>,
}

impl Load {
    pub fn new(cluster: &Cluster, rng: &mut ChaCha8Rng) -> Self {
        let runtime = Runtime::new().unwrap();
        runtime.block_on(async {
            let keyspace = cluster.client().with_timeout(TIMEOUT).keyspace(KEYSPACE);
            keyspace.retain(Retention::new(u64::MAX, HISTORY_BYTES)).await.unwrap();
        });
        let writers = WRITERS
            .into_iter()
            .flat_map(|(count, kind, sizes)| std::iter::repeat_n((kind, sizes), count))
            .enumerate()
            .map(|(id, (kind, sizes))| Writer::new(kind, id, sizes, rng.random()));
        let progress = watch::Sender::default();
        Self { runtime, writers: writers.collect(), progress }
    }

    pub fn progress(&self) -> Progress {
        *self.progress.borrow()
    }

    /// Writes until `cut` returns, which is called once `writes` more have been acknowledged.
    pub fn run_until(&mut self, cluster: &Cluster, writes: usize, cut: impl FnOnce()) {
        let _context = self.runtime.enter();
        let (client, is_over) = (cluster.client().with_timeout(TIMEOUT), watch::Sender::new(false));
        let (goal, mut tasks) = (self.progress().writes + writes, JoinSet::new());
        for mut writer in self.writers.drain(..) {
            let (client, progress) = (client.clone(), self.progress.clone());
            let mut is_over = is_over.subscribe();
            tasks.spawn(async move {
                tokio::select! {
                    () = keep_writing(&mut writer, &client, &progress) => {}
                    _ = is_over.changed() => {}
                }
                writer
            });
        }
        let mut progress = self.progress.subscribe();
        self.runtime.block_on(async {
            tokio::select! {
                _ = progress.wait_for(|progress| progress.writes >= goal) => {}
                _ = tasks.join_next() => panic!("a writer has ended before the cut"),
            }
        });
        cut();
        is_over.send_replace(true);
        self.writers = self.runtime.block_on(tasks.join_all());
    }

    /// Reads every name that was ever written, through a new client.
    pub fn read_back(&mut self, cluster: &Cluster) {
        let _context = self.runtime.enter();
        let client = cluster.client().with_timeout(TIMEOUT);
        let readers = self.writers.drain(..).map(|mut writer| {
            let client = client.clone();
            async move {
                writer.read_back(&client).await;
                writer
            }
        });
        self.writers = self.runtime.block_on(readers.collect::<JoinSet<_>>().join_all());
    }
}

async fn keep_writing(writer: &mut Writer, client: &Client, progress: &watch::Sender<Progress>) {
    for _ in 0..MAX_WRITES {
        if writer.kind == Kind::Blob {
            let turn = (progress.borrow().writes + 1).next_multiple_of(WRITES_PER_BLOB);
            progress.subscribe().wait_for(|progress| progress.writes >= turn).await.unwrap();
        }
        let bytes = writer.write(client).await.unwrap();
        progress.send_modify(|progress| {
            progress.writes += 1;
            progress.bytes += bytes;
        });
    }
}
