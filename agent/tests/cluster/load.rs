//! Reads and writes that go on in the background, and remember what was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rota_client::{BlobId, Client, Error};
use rota_harness::{Cluster, wait_until};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

const WRITERS: usize = 4;
const MAX_ROUNDS: u64 = 100_000;

#[derive(Default)]
struct Shared {
    should_stop: AtomicBool,
    rounds: AtomicU64,
}

/// What one writer knows. It counts up in one object, and stores a blob for each number.
#[derive(Default)]
struct Ledger {
    acknowledged: u64,
    attempted: u64,
    /// The numbers whose writes timed out. Each may land at any later time.
    unknown: Vec<u64>,
    blobs: Vec<(BlobId, String)>,
    timeouts: usize,
}

pub struct Load {
    runtime: Runtime,
    shared: Arc<Shared>,
    writers: Vec<JoinHandle<Ledger>>,
}

impl Load {
    pub fn start(cluster: &Cluster, timeout: Duration) -> Self {
        let (runtime, shared) = (Runtime::new().unwrap(), Arc::<Shared>::default());
        let client = runtime.block_on(async { cluster.client().with_timeout(timeout) });
        let writers =
            (0..WRITERS).map(|n| runtime.spawn(write(client.clone(), n, shared.clone()))).collect();
        Self { runtime, shared, writers }
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        let goal = self.shared.rounds.load(Ordering::Relaxed) + 40;
        wait_until("reads and writes to go on", || {
            self.shared.rounds.load(Ordering::Relaxed) >= goal
        });
    }

    /// Stops, and checks through a new client that nothing acknowledged is missing. Returns how
    /// many calls timed out.
    pub fn verify(self, cluster: &Cluster) -> usize {
        self.shared.should_stop.store(true, Ordering::Relaxed);
        self.runtime.block_on(async {
            let (client, mut timeouts) =
                (cluster.client().with_timeout(Duration::from_secs(60)), 0);
            for (n, writer) in self.writers.into_iter().enumerate() {
                let ledger = writer.await.unwrap();
                assert!(ledger.acknowledged > 0);
                check_counter(&client, n, &ledger).await.unwrap();
                for (id, text) in &ledger.blobs {
                    let mut blob = client
                        .blobs()
                        .get(*id)
                        .await
                        .unwrap()
                        .expect("an acknowledged blob is lost");
                    assert_eq!(blob.next().await.unwrap().unwrap(), text);
                }
                timeouts += ledger.timeouts;
            }
            timeouts
        })
    }
}

async fn write(client: Client, n: usize, shared: Arc<Shared>) -> Ledger {
    let mut ledger = Ledger::default();
    while !shared.should_stop.load(Ordering::Relaxed) && ledger.attempted < MAX_ROUNDS {
        match round(&client, n, &mut ledger).await {
            Ok(()) => drop(shared.rounds.fetch_add(1, Ordering::Relaxed)),
            Err(Error::Unavailable { .. }) => ledger.timeouts += 1,
            Err(error) => panic!("{error}"),
        }
        tokio::time::sleep(Duration::from_millis(60)).await;
    }
    ledger
}

async fn round(client: &Client, n: usize, ledger: &mut Ledger) -> Result<(), Error> {
    ledger.attempted += 1;
    let text = format!("writer {n} says {}", ledger.attempted);
    let counter = client.objects().own(&format!("counter {n}"))?;
    let put = client.objects().put(&counter, ledger.attempted.to_string()).await;
    if let Err(Error::Unavailable { may_have_happened: true, .. }) = put {
        ledger.unknown.push(ledger.attempted);
    }
    put?;
    ledger.acknowledged = ledger.attempted;
    ledger.blobs.push((client.blobs().put(text.as_bytes()).await?, text));
    check_counter(client, n, ledger).await
}

async fn check_counter(client: &Client, n: usize, ledger: &Ledger) -> Result<(), Error> {
    let value = client.objects().get(&format!("counter {n}")).await?.expect("a counter is lost");
    let value: u64 = str::from_utf8(&value).unwrap().parse().unwrap();
    let is_explained = value == ledger.acknowledged || ledger.unknown.contains(&value);
    assert!(
        is_explained,
        "counter {n} reads {value} after {} was acknowledged",
        ledger.acknowledged
    );
    Ok(())
}
