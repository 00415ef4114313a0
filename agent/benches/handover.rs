//! The pause that a client sees when one member of a keyspace's group is replaced, for a small
//! keyspace and a large one, and the newcomer's memory while it catches up under that client's writes.
//!
//! `cargo bench --profile dist --bench handover`

#![allow(clippy::unwrap_used)]

use std::ops::Range;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rota_client::kv::{Keyspace, Put, Txn};
use rota_harness::measure::{judge, largest, median, peak_mib, wait_until_quiet};
use rota_harness::{BRISK, Cluster};
use tokio::runtime::Runtime;

const VALUE_BYTES: usize = 1024;
const REPLACEMENTS: usize = 3;
const NEAR: Duration = Duration::from_millis(500);
const MAX_WRITES: u64 = 10_000_000;

fn value(seed: u64) -> Vec<u8> {
    let mut value = vec![0; VALUE_BYTES];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut value);
    value
}

async fn load(keyspace: &Keyspace, keys: u64) {
    let mut txns = tokio::task::JoinSet::new();
    for first in (0..keys).step_by(128) {
        if txns.len() == 8 {
            txns.join_next().await.unwrap().unwrap();
        }
        let txn = (first..first + 128)
            .fold(Txn::new(), |txn, key| txn.then(Put::new(key.to_be_bytes(), value(key))));
        let keyspace = keyspace.clone();
        txns.spawn(async move { drop(keyspace.txn(txn).await.unwrap()) });
    }
    txns.join_all().await;
}

/// Overwrites scattered keys, one after another. Returns when each write began and ended.
async fn write(keyspace: &Keyspace, keys: u64, stop: &AtomicBool) -> Vec<Range<Instant>> {
    let mut writes = Vec::new();
    for turn in (0..MAX_WRITES).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let began = Instant::now();
        keyspace.put((turn * 2_654_435_761 % keys).to_be_bytes(), value(!turn)).await.unwrap();
        writes.push(began..Instant::now());
    }
    writes
}

struct Figures {
    /// The longest write within half a second of the change of Config; the median of the replacements.
    pause_ms: f64,
    /// The longest of all, from before the newcomer starts until it is ready.
    longest_ms: f64,
    newcomer_mib: f64,
}

fn measure(mib: u64) -> Figures {
    let (mut cluster, runtime) =
        (Cluster::found(4, &format!("{BRISK} inactive_after=60")), Runtime::new().unwrap());
    let keyspace = runtime.block_on(async {
        cluster.client().with_timeout(Duration::from_mins(2)).keyspace("bench")
    });
    let (keys, began) = ((mib << 20) / VALUE_BYTES as u64, Instant::now());
    runtime.block_on(load(&keyspace, keys));
    println!("{mib} MiB: loaded in {:.1?}", began.elapsed());

    let (mut pauses, mut longest, mut memory) = (Vec::new(), Vec::new(), Vec::new());
    for founder in 0..REPLACEMENTS {
        wait_until_quiet(&cluster);
        // The revocation waits for the joiner, so one Config swaps the two.
        cluster.submit("revoke", &format!("--key {}", cluster.nodes[founder].key));
        let (newcomer, stop) = (cluster.prepare_joiner(), AtomicBool::new(false));
        let (writes, swapped) = std::thread::scope(|scope| {
            let writer = scope.spawn(|| runtime.block_on(write(&keyspace, keys, &stop)));
            std::thread::sleep(Duration::from_secs(1));
            cluster.nodes[newcomer].start();
            cluster.nodes[founder].wait_until_it_says("leaving");
            let swapped = Instant::now();
            cluster.nodes[newcomer].wait_until_ready();
            stop.store(true, Ordering::Relaxed);
            (writer.join().unwrap(), swapped)
        });
        let ms = |write: &Range<Instant>| (write.end - write.start).as_secs_f64() * 1000.0;
        let is_near =
            |write: &&Range<Instant>| write.start < swapped + NEAR && write.end + NEAR > swapped;
        let (pause, worst) =
            (largest(writes.iter().filter(is_near).map(ms)), largest(writes.iter().map(ms)));
        let (ready, typical) = (swapped.elapsed(), median(writes.iter().map(ms).collect()));
        println!(
            "{mib} MiB: ready after {ready:.1?}; writes: median {typical:.0} ms, pause \
             {pause:.0} ms, longest {worst:.0} ms"
        );
        pauses.push(pause);
        longest.push(worst);
        memory.extend(cluster.nodes[newcomer].process.iter().filter_map(peak_mib));
        cluster.nodes[founder].wait_until_it_says("can be switched off");
        cluster.nodes[founder].stop();
    }
    Figures {
        pause_ms: median(pauses),
        longest_ms: largest(longest),
        newcomer_mib: largest(memory),
    }
}

fn main() -> ExitCode {
    let (small, large) = (measure(5), measure(500));
    println!(
        "longest write of all: {:.0} ms with 5 MiB, {:.0} ms with 500 MiB",
        small.longest_ms, large.longest_ms
    );
    judge(&[
        ("pause with 5 MiB (ms)", small.pause_ms, 500.0),
        ("pause with 500 MiB (ms)", large.pause_ms, 500.0),
        ("the one over the other", large.pause_ms / small.pause_ms, 2.0),
        ("newcomer's memory with 500 MiB (MiB)", large.newcomer_mib, 512.0),
    ])
}
