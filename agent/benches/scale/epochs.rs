//! Epochs of real processes.

use std::time::{Duration, Instant};

use rota_harness::measure::{at_most, largest, peak_mib};
use rota_harness::{Cluster, wait_until};

const NODES: usize = 50;

fn epoch(cluster: &Cluster) -> u64 {
    cluster.status()["epoch"].as_u64().unwrap()
}

/// Over all nodes.
fn total(cluster: &Cluster, metric: &str) -> f64 {
    let of = |node: &rota_harness::Node| {
        let (_, metrics) = node.get("/metrics").unwrap();
        metrics
            .lines()
            .find_map(|line| line.strip_prefix(metric)?.trim().parse::<f64>().ok())
            .unwrap()
    };
    cluster.nodes.iter().map(of).sum()
}

/// From STOP to the signed Config, as the committee's own metric has it. With two members to spare,
/// the committee moves in every epoch.
fn mean_change_ms(f_ms: usize, changes: u64) -> f64 {
    let cluster = Cluster::found(3 * f_ms + 3, &format!("f_ms={f_ms} epoch=1s"));
    cluster.wait_until_ready();
    let totals = || {
        ["sum", "count"]
            .map(|part| total(&cluster, &format!("rota_reconfiguration_duration_seconds_{part}")))
    };
    let (before, first) =
        (totals(), cluster.nodes[0].log().matches("INFO epoch ").count() as u64 - 1);
    for next in first + 1..=first + changes {
        // Asking the committee would take its time.
        cluster.nodes[0].wait_until_it_logs(&format!("epoch {next} "));
    }
    let after = totals();
    println!("f_ms={f_ms}: {} redraws", total(&cluster, "rota_redraws_total"));
    1e3 * (after[0] - before[0]) / (after[1] - before[1])
}

pub fn changes() -> bool {
    at_most("an epoch change at f_ms=1 (ms)", mean_change_ms(1, 4), 150.0)
        & at_most("an epoch change at f_ms=4 (ms)", mean_change_ms(4, 4), 1500.0)
}

/// It has no target.
pub fn large_committee() -> bool {
    println!("an epoch change at f_ms=10: {:.0} ms", mean_change_ms(10, 1));
    true
}

/// In each round one node joins, one is revoked, and one is killed and later started again, while
/// a client writes to keyspaces all over the ring.
pub fn churn() -> bool {
    let settings =
        "f_ms=1 epoch=5s min_epoch=1s lease=30s probe_interval=1s inactive_after=4 probe_share=25";
    let (mut cluster, began) = (Cluster::found(NODES, settings), Instant::now());
    cluster.wait_until_ready();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(async { cluster.client().with_timeout(Duration::from_mins(1)) });
    let mut rounds = 0;
    let mut count_everywhere = || {
        rounds += 1;
        for keyspace in (0..NODES).map(|n| client.keyspace(&format!("keyspace {n}"))) {
            assert_eq!(runtime.block_on(keyspace.increment("n", 1)).unwrap(), rounds);
        }
    };
    for (revoked, killed) in (0..5).map(|round| (2 * round, 2 * round + 1)) {
        let joiner = cluster.admit();
        cluster.submit("revoke", &format!("--key {}", cluster.nodes[revoked].key));
        cluster.nodes[killed].kill();
        wait_until("the round's changes", || {
            count_everywhere();
            let status = cluster.status();
            let states = [joiner, revoked, killed].map(|node| cluster.is_active(&status, node));
            status["settled"] == true && states == [Some(true), None, Some(false)]
        });
        cluster.nodes[revoked].stop();
        cluster.nodes[killed].start();
        cluster.wait_for_member(killed, Some(true));
    }
    cluster.wait_until_ready();
    count_everywhere();
    let memory = largest(cluster.nodes.iter().flat_map(|node| &node.process).filter_map(peak_mib));
    let (epochs, took, writes) = (epoch(&cluster), began.elapsed(), rounds as usize * NODES);
    println!(
        "{NODES} nodes: {epochs} epochs in {took:.0?}, {writes} increments, each counted once"
    );
    at_most("the largest node (MiB)", memory, 512.0)
}
