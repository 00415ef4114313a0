//! What nodes and clients cost at default settings: CPU when idle, and memory while a 1 GiB blob is
//! stored, read and scrubbed. It needs 6 GiB of temporary disk space.
//!
//! `cargo bench --profile dist --bench footprint`

#![allow(clippy::unwrap_used)]

use std::fs;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use rota_harness::measure::{cpu_seconds, judge, largest, peak_mib};
use rota_harness::{Cluster, hash_of, write_noise};

const BLOB_MIB: u64 = 1024;
const IDLE: Duration = Duration::from_secs(60);
const MAX_MEMORY_MIB: f64 = 256.0;
const MAX_IDLE_PERCENT: f64 = 1.0;

/// Returns the command's peak memory.
fn run(cluster: &Cluster, line: &str, log: &str) -> f64 {
    let (started, mut peak) = (Instant::now(), 0.0);
    let process = cluster.rota.spawn(line, log);
    while let Some(so_far) = peak_mib(&process) {
        peak = so_far;
        std::thread::sleep(Duration::from_millis(2));
    }
    println!("{log}: {:.0} MiB/s", BLOB_MIB as f64 / started.elapsed().as_secs_f64());
    assert_eq!(process.exit_code(), Some(0), "{}", fs::read_to_string(cluster.path(log)).unwrap());
    peak
}

fn main() -> ExitCode {
    let cluster = Cluster::found(4, "");
    cluster.wait_until_ready();
    let nodes: Vec<_> = cluster.nodes.iter().flat_map(|node| &node.process).collect();

    write_noise(&cluster.path("blob"), BLOB_MIB << 20);
    let put = run(&cluster, "blob put blob", "put");
    let id = fs::read_to_string(cluster.path("put")).unwrap();
    let get = run(&cluster, &format!("blob get {id} --out copy"), "get");
    assert_eq!(hash_of(&cluster.path("copy")), hash_of(&cluster.path("blob")));
    // The first pass begins a minute after the start, and reads all that is there by then.
    cluster.nodes.iter().for_each(|node| node.wait_until_it_logs("the scrub found no damage"));
    let node = largest(nodes.iter().map(|node| peak_mib(node).unwrap()));

    let before: Vec<_> = nodes.iter().map(|node| cpu_seconds(node)).collect();
    std::thread::sleep(IDLE);
    let idle = largest(nodes.iter().zip(before).map(|(node, before)| cpu_seconds(node) - before));

    judge(&[
        ("client, storing (MiB)", put, MAX_MEMORY_MIB),
        ("client, reading (MiB)", get, MAX_MEMORY_MIB),
        ("largest node (MiB)", node, MAX_MEMORY_MIB),
        ("busiest idle node (% of a core)", 100.0 * idle / IDLE.as_secs_f64(), MAX_IDLE_PERCENT),
    ])
}
