//! Clients that fight over objects and keyspaces, and a record of what they saw for the simulator's
//! linearizability checker.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_client::kv::{Compare, Delete, KeyValue, Keys, Put, Range, Relation, Txn};
use rota_client::{Client, Error};
use rota_sim::workload::history::History;
use rota_sim::workload::keys::{self, Intent, Keyspace, Seen};
use rota_sim::workload::objects::{Access, Register};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::{Cluster, wait_until};

const CALLERS: u64 = 6;
const MAX_CALLS: usize = 1_000_000;
/// Then all move on to another object and keyspace, which keeps the checker's search small.
const CALLS_PER_THING: usize = 200;
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Record {
    ticks: AtomicI64,
    started: AtomicUsize,
    completed: AtomicUsize,
    unknown: AtomicUsize,
    should_stop: AtomicBool,
    objects: Mutex<History<Register>>,
    keyspaces: Mutex<History<Keyspace>>,
}

pub struct Recorder {
    callers: Mutex<JoinSet<()>>,
    record: Arc<Record>,
    auditor: Client,
    runtime: Runtime,
}

impl Recorder {
    pub fn start(cluster: &Cluster, seed: u64) -> Self {
        let (runtime, record) = (Runtime::new().unwrap(), Arc::<Record>::default());
        let context = runtime.enter();
        let clients = [(); 3].map(|()| cluster.client().with_timeout(TIMEOUT));
        let callers = (0..CALLERS).zip(clients.iter().cycle()).map(|(caller, client)| {
            keep_calling(
                client.clone(),
                record.clone(),
                ChaCha8Rng::seed_from_u64(seed * CALLERS + caller),
            )
        });
        let callers = Mutex::new(callers.collect());
        let auditor = cluster.client().with_timeout(Duration::from_secs(60));
        drop(context);
        Self { callers, record, auditor, runtime }
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        let goal = self.record.completed.load(SeqCst) + 100;
        wait_until("calls to succeed", || self.record.completed.load(SeqCst) >= goal);
    }

    pub fn stop(&self) {
        self.record.should_stop.store(true, SeqCst);
        let callers = std::mem::take(&mut *self.callers.lock().unwrap());
        self.runtime.block_on(callers.join_all());
    }

    /// The last so many objects and keyspaces.
    pub fn read_back(&self, things: usize) {
        for thing in (0..=self.record.started.load(SeqCst) / CALLS_PER_THING).rev().take(things) {
            assert!(self.runtime.block_on(self.record.on_object(&self.auditor, thing, None)));
            assert!(self.runtime.block_on(self.record.on_keyspace(
                &self.auditor,
                thing,
                Intent::List
            )));
        }
    }

    /// Panics unless all of it is linearizable.
    pub fn judge(&self) -> String {
        self.record.objects.lock().unwrap().check("object").unwrap();
        self.record.keyspaces.lock().unwrap().check("keyspace").unwrap();
        let [completed, unknown] =
            [&self.record.completed, &self.record.unknown].map(|n| n.load(SeqCst));
        format!("{completed} calls, and {unknown} writes with unknown outcomes, are linearizable")
    }
}

async fn keep_calling(client: Client, record: Arc<Record>, mut rng: ChaCha8Rng) {
    while !record.should_stop.load(SeqCst)
        && let number @ ..MAX_CALLS = record.started.fetch_add(1, SeqCst)
    {
        let thing = number / CALLS_PER_THING;
        match rng.random_range(0..10) {
            0..2 => record.on_object(&client, thing, Some(number as u64)).await,
            2..5 => record.on_object(&client, thing, None).await,
            _ => {
                record
                    .on_keyspace(&client, thing, Intent::choose(1000 * number as i64, &mut rng))
                    .await
            }
        };
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..40))).await;
    }
}

impl Record {
    fn tick(&self) -> i64 {
        self.ticks.fetch_add(1, SeqCst)
    }

    /// `Err(true)` if the outcome is unknown.
    fn count<T>(&self, result: Result<T, Error>) -> Result<T, bool> {
        result.inspect(|_| _ = self.completed.fetch_add(1, SeqCst)).map_err(|error| match error {
            Error::Unavailable { may_have_happened, .. } => {
                self.unknown.fetch_add(may_have_happened.into(), SeqCst);
                may_have_happened
            }
            other => panic!("{other}"),
        })
    }

    /// Reads, if there is nothing to write. Returns whether the call succeeded.
    async fn on_object(&self, client: &Client, thing: usize, write: Option<u64>) -> bool {
        let (object, began) = (client.objects().own(&thing.to_string()).unwrap(), self.tick());
        let result = match write {
            Some(value) => client
                .objects()
                .put(&object, value.to_string())
                .await
                .map(|()| Access::Write(write)),
            None => client
                .objects()
                .get(&object)
                .await
                .map(|value| Access::Read(value.map(|value| parse(&value)))),
        };
        let (result, mut history) = (self.count(result), self.objects.lock().unwrap());
        match result {
            Ok(access) => history.completed(thing, (began, self.tick()), access),
            Err(true) => history.abandoned(thing, began, Access::Write(write)),
            Err(false) => {}
        }
        result.is_ok()
    }

    async fn on_keyspace(&self, client: &Client, thing: usize, intent: Intent) -> bool {
        let began = self.tick();
        let result = self.count(run(client.keyspace(&thing.to_string()), intent).await);
        let (access, mut history) =
            (keys::Access { intent, seen: result.clone().ok() }, self.keyspaces.lock().unwrap());
        match result {
            Ok(_) => history.completed(thing, (began, self.tick()), access),
            Err(true) => history.abandoned(thing, began, access),
            Err(false) => {}
        }
        result.is_ok()
    }
}

fn parse<T: std::str::FromStr>(bytes: &[u8]) -> T {
    str::from_utf8(bytes).ok().and_then(|text| text.parse().ok()).expect("nobody wrote that")
}

async fn run(keyspace: rota_client::kv::Keyspace, intent: Intent) -> Result<Seen, Error> {
    let put = |key, value: i64| Txn::new().then(Put::new([key], value.to_string()));
    let number = |entry: KeyValue| (entry.key[0], parse(&entry.value));
    let txn = match intent {
        Intent::Put(key, value) => put(key, value),
        Intent::Delete(key) => Txn::new().then(Delete::new(Keys::one([key]))),
        Intent::Create(key, value) => {
            put(key, value).when(Compare::version(Keys::one([key]), Relation::Equal, 0))
        }
        Intent::Increment(key) => return keyspace.increment([key], 1).await.map(Seen::Number),
        Intent::Get(key) => {
            return Ok(Seen::Value(keyspace.get([key]).await?.map(|entry| number(entry).1)));
        }
        Intent::List => {
            let page = keyspace.range(Range::new(Keys::prefix(""))).await?;
            return Ok(Seen::Contents(
                page.revision,
                page.entries.into_iter().map(number).collect(),
            ));
        }
    };
    let result = keyspace.txn(txn).await?;
    Ok(Seen::Txn { succeeded: result.succeeded, revision: result.revision })
}
