//! What nodes and clients cost at default settings: CPU when idle, and memory while a 1 GiB blob is
//! stored and read. It reads `/proc`, so it needs Linux, and 6 GiB of temporary disk space.
//!
//! `cargo bench --bench footprint`

#![allow(clippy::unwrap_used)]

#[expect(dead_code, unused_imports, reason = "the tests use more of the harness than this does")]
#[path = "../tests/harness/mod.rs"]
mod harness;

use std::fs;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use harness::{Cluster, Process, hash_of, write_noise};

const BLOB_MIB: u64 = 1024;
const IDLE: Duration = Duration::from_secs(60);
const MAX_MEMORY_MIB: f64 = 256.0;
const MAX_IDLE_PERCENT: f64 = 1.0;

/// The most that the process has had resident; `None` once it has exited.
fn peak_mib(process: &Process) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).ok()?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(kib.parse::<f64>().ok()? / 1024.0)
}

/// User and system time, of all threads. Linux reports it in hundredths of a second.
fn cpu_seconds(process: &Process) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.0.id())).unwrap();
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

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
    let largest = |values: &mut dyn Iterator<Item = f64>| values.fold(0.0, f64::max);

    write_noise(&cluster.path("blob"), BLOB_MIB << 20);
    let put = run(&cluster, "blob put blob", "put");
    let id = fs::read_to_string(cluster.path("put")).unwrap();
    let get = run(&cluster, &format!("blob get {id} --out copy"), "get");
    assert_eq!(hash_of(&cluster.path("copy")), hash_of(&cluster.path("blob")));
    let node = largest(&mut nodes.iter().map(|node| peak_mib(node).unwrap()));

    let before: Vec<_> = nodes.iter().map(|node| cpu_seconds(node)).collect();
    std::thread::sleep(IDLE);
    let idle =
        largest(&mut nodes.iter().zip(before).map(|(node, before)| cpu_seconds(node) - before));

    let figures = [
        ("client, storing (MiB)", put, MAX_MEMORY_MIB),
        ("client, reading (MiB)", get, MAX_MEMORY_MIB),
        ("largest node (MiB)", node, MAX_MEMORY_MIB),
        ("busiest idle node (% of a core)", 100.0 * idle / IDLE.as_secs_f64(), MAX_IDLE_PERCENT),
    ];
    for (what, figure, limit) in figures {
        println!("{what:32} {figure:8.2}   limit {limit}");
    }
    if figures.iter().all(|(_, figure, limit)| figure < limit) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
