//! Whether a node levels off under a million overwrites of 1,000 keys. After each tenth it stops one
//! node and looks at its store.
//!
//! `cargo bench --profile dist --bench overwrites`

#![allow(clippy::unwrap_used)]

use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use rota_client::kv::Retention;
use rota_core::Table;
use rota_harness::measure::{judge, largest};
use rota_harness::{Cluster, files_under};

const KEYS: u64 = 1000;
const STAGES: u64 = 10;
const WRITES_PER_STAGE: u64 = 100_000;
const WRITERS: u64 = 250;
const VALUE_BYTES: usize = 256;

fn main() -> ExitCode {
    let (mut cluster, runtime) = (Cluster::found(4, ""), tokio::runtime::Runtime::new().unwrap());
    let _context = runtime.enter();
    let keyspace = cluster.client().with_timeout(Duration::from_mins(2)).keyspace("bench");
    // The default history would last the whole run.
    runtime.block_on(keyspace.retain(Retention::new(WRITES_PER_STAGE, 64 << 20))).unwrap();
    let mut samples = Vec::new();
    println!("   writes  per second  log records  state nodes  disk MiB");
    for stage in 0..STAGES {
        let (began, mut writers) = (Instant::now(), tokio::task::JoinSet::new());
        for writer in 0..WRITERS {
            let keyspace = keyspace.clone();
            writers.spawn(async move {
                for write in (writer..WRITES_PER_STAGE).step_by(WRITERS as usize) {
                    let mut value = vec![0; VALUE_BYTES];
                    blake3::Hasher::new()
                        .update(&(stage * WRITES_PER_STAGE + write).to_le_bytes())
                        .finalize_xof()
                        .fill(&mut value);
                    keyspace.put((write % KEYS).to_be_bytes(), value).await.unwrap();
                }
            });
        }
        runtime.block_on(writers.join_all());
        let rate = WRITES_PER_STAGE as f64 / began.elapsed().as_secs_f64();

        let node = &mut cluster.nodes[0];
        node.stop();
        let blocks: u64 = files_under(&node.path("data"))
            .iter()
            .map(|file| file.metadata().unwrap().blocks())
            .sum();
        // The state's nodes hold the keys, their history and the table of calls.
        let sample = [
            node.stored(Table::Blocks).len() as f64,
            node.stored(Table::Nodes).len() as f64,
            blocks as f64 / 2048.0,
        ];
        node.start();
        node.wait_until_ready();
        let [log, nodes, disk] = sample;
        println!("{:9} {rate:11.0} {log:12} {nodes:12} {disk:9.0}", (stage + 1) * WRITES_PER_STAGE);
        samples.push(sample);
    }
    // What grows with the writes would double.
    let (early, late) = samples.split_at(samples.len() / 2);
    let growth = |at: usize| {
        largest(late.iter().map(|sample| sample[at]))
            / largest(early.iter().map(|sample| sample[at]))
    };
    judge(&[
        ("log: second half's peak over first's", growth(0), 1.3),
        ("state: second half's peak over first's", growth(1), 1.3),
        ("disk: second half's peak over first's", growth(2), 1.3),
    ])
}
