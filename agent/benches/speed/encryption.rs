//! What encryption costs in throughput: the same load on a plain keyspace and on an encrypted one, in turns.

use std::fs;

use rota_harness::measure::{at_least, median};
use rota_harness::{Cluster, Process, wait_for};
use serde_json::Value;

use crate::measure;

const RUNS: usize = 5;
const LEAST: f64 = 0.9;

/// A gateway, and the flag that sends a benchmark to it.
fn gateway(cluster: &Cluster, keyspace: &str, flags: &str) -> (Process, String) {
    let line =
        format!("gateway --etcd 127.0.0.1:0 --json --log error --keyspace {keyspace} {flags}");
    let process = cluster.rota.spawn(&line, keyspace);
    let urls: Value = wait_for("the gateway", || {
        serde_json::from_slice(&fs::read(cluster.path(keyspace)).ok()?).ok()
    });
    (process, format!("--etcd {}", urls["etcd"].as_str().unwrap().trim_start_matches("http://")))
}

/// `targets` are the flags for the plain keyspace and for the encrypted one.
fn compare(cluster: &Cluster, what: &str, load: &str, targets: [&str; 2]) -> bool {
    let rate = |target| {
        let flags = format!("{load} {target} --concurrency 512 --keys 10000 --duration 3s");
        measure(cluster, &flags, "ops_per_second")
    };
    // Each goes first in turn, since the second pays for the checkpoint of the first.
    let pair = |run: usize| {
        let mut rates = [0.0; 2];
        for side in [run % 2, 1 - run % 2] {
            rates[side] = rate(targets[side]);
        }
        rates
    };
    let pairs: Vec<_> = (0..RUNS).map(pair).collect();
    println!("  {pairs:.0?}");
    let ratio = median(pairs.iter().map(|[plain, encrypted]| encrypted / plain).collect());
    at_least(&format!("{load}, encrypted {what}"), ratio, LEAST)
}

pub fn run() -> bool {
    let cluster = Cluster::found(4, "");
    cluster.wait_until_ready();
    cluster.rota.ok("client key --out keys.toml");
    for keyspace in ["plain", "encrypted", "plain-etcd", "encrypted-etcd"] {
        cluster
            .rota
            .ok(&format!("kv retain --revisions 100000 --size 64MiB --keyspace {keyspace}"));
    }
    let direct = ["--keyspace plain", "--keyspace encrypted --encryption-key keys.toml"];
    let (_plain, plain) = gateway(&cluster, "plain-etcd", "");
    let (_encrypted, encrypted) = gateway(&cluster, "encrypted-etcd", "--encryption-key keys.toml");
    let in_the_client =
        ["kv-get", "kv-put", "kv-get --value-size 4096", "kv-cas --value-size 4096"]
            .map(|load| compare(&cluster, "in the client", &format!("--workload {load}"), direct));
    let in_a_gateway = ["kv-get", "kv-cas"].map(|load| {
        compare(&cluster, "in a gateway", &format!("--workload {load}"), [&plain, &encrypted])
    });
    in_the_client.into_iter().chain(in_a_gateway).all(|holds| holds)
}
