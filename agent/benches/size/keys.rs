//! Reading, counting and deleting the keys of a large prefix, through etcd's protocol.

use std::time::{Duration, Instant};

use bytes::Bytes;
use rota_gateway::Remote;
use rota_harness::measure::{at_most, median};

use crate::endpoint::Endpoint;
use crate::stage::{Stage, judge, noise};

pub const VALUE_BYTES: usize = 256;
const KEYS_IN_A_TXN: usize = 125;
const PAGE: i64 = 500;
/// Rota's reads are repeated so often, to take enough processor time to measure.
const LISTS: usize = 15;
const GLANCES: usize = 2000;
/// etcd's are, on each of its members.
const ETCD_RUNS: usize = 5;
/// After its load, as long as Rota's nodes have to be calm.
const ETCD_REST: Duration = Duration::from_secs(6);

pub fn key(number: usize) -> Bytes {
    format!("/registry/pods/{number:010}").into()
}

pub fn prefix() -> (Bytes, Bytes) {
    ("/registry/pods/".into(), "/registry/pods0".into())
}

pub fn load(stage: &Stage, endpoint: &Endpoint, keys: usize) {
    stage.drive(keys / KEYS_IN_A_TXN, 8, async |txn| {
        let numbers = txn * KEYS_IN_A_TXN..(txn + 1) * KEYS_IN_A_TXN;
        let pairs = numbers.map(|number| (key(number), noise(number, VALUE_BYTES))).collect();
        endpoint.first().put_all(pairs).await.unwrap();
    });
}

#[derive(Clone, Copy, Debug)]
enum Read {
    /// As Kubernetes does it: every page is of the first one's revision.
    List,
    First,
    Count,
}

impl Read {
    async fn run(self, remote: &Remote, keys: usize) {
        match self {
            Self::List => assert_eq!(list(remote).await, keys),
            Self::First => assert_eq!(remote.page(prefix(), 1, 0).await.unwrap().keys, [key(0)]),
            Self::Count => assert_eq!(remote.count(prefix()).await, Ok(keys as i64)),
        }
    }

    /// The median of so many runs on each server, on the fastest of those.
    fn milliseconds(self, stage: &Stage, endpoint: &Endpoint, keys: usize, runs: usize) -> f64 {
        let time = |remote| 1000.0 * stage.drive(1, 1, |_| self.run(remote, keys));
        let medians =
            endpoint.remotes.iter().map(|it| median((0..runs).map(|_| time(it)).collect()));
        medians.fold(f64::MAX, f64::min)
    }
}

async fn list(remote: &Remote) -> usize {
    let ((mut start, end), mut revision, mut listed) = (prefix(), None, 0);
    loop {
        let page = remote.page((start, end.clone()), PAGE, revision.unwrap_or(0)).await.unwrap();
        listed += page.keys.len();
        let Some(last) = page.keys.last().filter(|_| page.has_more) else { return listed };
        start = [last, &b"\0"[..]].concat().into();
        revision.get_or_insert(page.revision);
    }
}

/// The time of each read on whichever etcd is fastest at it.
fn on_etcd<const N: usize>(stage: &Stage, keys: usize, reads: [Read; N]) -> [f64; N] {
    Endpoint::etcds(stage).fold([f64::MAX; N], |best, etcd| {
        load(stage, &etcd, keys);
        std::thread::sleep(ETCD_REST);
        let times = reads.map(|read| read.milliseconds(stage, &etcd, keys, ETCD_RUNS));
        println!("{} with {keys} keys: {reads:?} in {times:.1?} ms", etcd.name);
        std::array::from_fn(|at| best[at].min(times[at]))
    })
}

/// A keyspace of so many keys, with its gateway.
struct Loaded<'a> {
    stage: &'a Stage,
    keyspace: &'a str,
    gateway: Endpoint,
    keys: usize,
}

impl<'a> Loaded<'a> {
    fn new(stage: &'a Stage, keyspace: &'a str, keys: usize) -> Self {
        let gateway = Endpoint::gateway(stage, keyspace);
        load(stage, &gateway, keys);
        stage.wait_until_calm();
        Self { stage, keyspace, gateway, keys }
    }

    fn read(&self, read: Read) -> f64 {
        let runs = if let Read::List = read { LISTS } else { GLANCES };
        let time = read.milliseconds(self.stage, &self.gateway, self.keys, runs);
        println!("Rota with {} keys: {read:?} in {time:.1} ms", self.keys);
        time
    }

    /// It also compacts. A million deletions exceed the history's limit and are trimmed at once, while a tenth
    /// of them would leave that half of the work to later writes.
    fn delete(&self) {
        let ((start, end), remote) = (prefix(), self.gateway.first());
        let began = Instant::now();
        self.stage.block_on(remote.delete(start, end)).unwrap();
        println!("Rota with {} keys: deleted in {:.1?}", self.keys, began.elapsed());
        let rest = self.stage.block_on(remote.page(prefix(), 1, 0)).unwrap();
        assert!(rest.keys.is_empty());
        self.stage.block_on(remote.compact(rest.revision)).unwrap();
    }
}

fn judge_read(read: Read, [small, large]: [&Loaded; 2], etcd_ms: f64, most_over_etcd: f64) -> bool {
    let stage = large.stage;
    let [(_, small_work), (time, work)] = [small, large].map(|it| stage.alone(|| it.read(read)));
    let (_, harm) = stage.beside_bystanders(large.keyspace, work, || large.read(read));
    judge(&format!("{read:?} among {} keys", large.keys), [small_work, work], &harm)
        & (matches!(read, Read::List)
            || at_most("  its work, which should not grow at all", work.over(small_work), 2.0))
        & at_most("  its time, over etcd's", time / etcd_ms, most_over_etcd)
}

pub fn pages(stage: &Stage) -> bool {
    let [etcd_ms] = on_etcd(stage, 100_000, [Read::List]);
    let small = Loaded::new(stage, "few-pages", 10_000);
    judge_read(Read::List, [&small, &Loaded::new(stage, "pages", 100_000)], etcd_ms, 2.0)
}

pub fn million(stage: &Stage) -> bool {
    let [etcd_first_ms, etcd_count_ms] = on_etcd(stage, 1_000_000, [Read::First, Read::Count]);
    let (small, large) =
        (Loaded::new(stage, "tenth", 100_000), Loaded::new(stage, "million", 1_000_000));
    let reads_hold = judge_read(Read::First, [&small, &large], etcd_first_ms, 1.0)
        & judge_read(Read::Count, [&small, &large], etcd_count_ms, 1.0);

    let work = [small, large].map(|loaded| stage.alone(|| loaded.delete()).1);
    let again = Loaded::new(stage, "another", 1_000_000);
    let (_, harm) = stage.beside_bystanders(again.keyspace, work[1], || again.delete());
    reads_hold & judge("the deletion of a million keys", work, &harm)
}
