//! What encryption costs in throughput: the same load on a plain keyspace and on an encrypted one.

use std::fs;

use rota_harness::{Cluster, Process, wait_for};
use serde_json::Value;

use crate::paired;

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

/// A cluster with a key file and two gateways, and the flags for a plain and an encrypted keyspace through those.
fn prepare() -> (Cluster, [(Process, String); 2]) {
    let cluster = Cluster::found(4, "");
    cluster.wait_until_ready();
    cluster.rota.ok("client key --out keys.toml");
    for keyspace in ["plain", "encrypted", "plain-etcd", "encrypted-etcd"] {
        cluster
            .rota
            .ok(&format!("kv retain --revisions 100000 --size 64MiB --keyspace {keyspace}"));
    }
    let gateways = [("plain-etcd", ""), ("encrypted-etcd", "--encryption-key keys.toml")]
        .map(|(keyspace, flags)| gateway(&cluster, keyspace, flags));
    (cluster, gateways)
}

pub fn run() -> bool {
    let both = [(); 2].map(|()| prepare());
    // The clusters change parts in each round.
    let parts = |round: usize| (&both[round % 2], &both[1 - round % 2]);
    let in_the_client =
        ["kv-get --value-size 4096", "kv-cas --value-size 4096", "kv-get", "kv-put"].map(|load| {
            paired::compare("encrypted in the client", load, LEAST, |round| {
                let ((one, _), (other, _)) = parts(round);
                [
                    (one, "--keyspace encrypted --encryption-key keys.toml"),
                    (other, "--keyspace plain"),
                ]
            })
        });
    let in_a_gateway = ["kv-get", "kv-cas"].map(|load| {
        paired::compare("encrypted in a gateway", load, LEAST, |round| {
            let ((one, [_, encrypted]), (other, [plain, _])) = parts(round);
            [(one, &encrypted.1), (other, &plain.1)]
        })
    });
    in_the_client.into_iter().chain(in_a_gateway).all(|holds| holds)
}
