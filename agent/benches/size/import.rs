//! The import of a real etcd's snapshot of a million keys, into a new cluster.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use rota_client::kv::{Keys, Range};
use rota_harness::Cluster;
use rota_harness::measure::{at_most, largest, peak_mib, wait_until_quiet_but_for_scrubs};

use crate::endpoint::Endpoint;
use crate::keys::{VALUE_BYTES, key, load};
use crate::stage::{Stage, noise};

const KEYS: usize = 1_000_000;
const LIMIT_MIB: f64 = 512.0;

fn save_snapshot(stage: &Stage, file: &Path) {
    let etcd = Endpoint::etcds(stage).next().expect("ETCD lists a program");
    load(stage, &etcd, KEYS);
    // A linearizable read, after which this member has applied every put.
    stage.block_on(etcd.first().read("key".into(), "".into())).unwrap();
    let words = ["--endpoints", &etcd.address, "snapshot", "save"];
    let saved = Command::new("etcdctl").args(words).arg(file).output().unwrap();
    assert!(saved.status.success(), "{}", String::from_utf8_lossy(&saved.stderr));
    println!("{} has saved {} MB", etcd.name, file.metadata().unwrap().len() / 1_000_000);
}

pub fn run(stage: &Stage) -> bool {
    let file = stage.cluster.path("snapshot.db");
    save_snapshot(stage, &file);
    let (cluster, began) = (Cluster::found(4, ""), Instant::now());
    let mut import = cluster.rota.spawn(&format!("kv import {}", file.display()), "import.log");
    // A process that has exited has no peak to read.
    let mut command_mib = 0.0;
    while let Some(peak) = peak_mib(&import) {
        command_mib = peak;
        std::thread::sleep(Duration::from_millis(10));
    }
    let (status, seconds) = (import.0.wait().unwrap(), began.elapsed().as_secs_f64());
    let log = std::fs::read_to_string(cluster.path("import.log")).unwrap();
    assert!(status.success(), "{log}");
    println!("{} in {seconds:.1} s", log.trim());

    stage.block_on(async {
        let keyspace = cluster.client().keyspace("default");
        let page = keyspace.range(Range::new(Keys::prefix("")).limit(0).count()).await.unwrap();
        assert_eq!(page.count, Some(KEYS as u64));
        for number in (0..KEYS).step_by(9973) {
            let entry = keyspace.get(key(number)).await.unwrap().unwrap();
            assert_eq!(entry.value, noise(number, VALUE_BYTES));
        }
    });
    wait_until_quiet_but_for_scrubs(&cluster);
    let nodes = cluster.nodes.iter().flat_map(|node| &node.process).filter_map(peak_mib);
    at_most("  the command (MiB)", command_mib, LIMIT_MIB)
        & at_most("  the largest node (MiB)", largest(nodes), LIMIT_MIB)
}
