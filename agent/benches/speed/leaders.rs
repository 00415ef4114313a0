//! A slow leader is replaced, and an honest one is not.

use std::time::Duration;

use rota_harness::measure::{at_least, at_most};
use rota_harness::{Cluster, Liar};

use crate::{distance, load, measure};

/// A write waits for up to three of its leader's messages, and the view times out at 500 ms. So the
/// first is about as slow as a leader can be from the start. The last is slow enough to hurt, and
/// quick enough to be tolerated: it has no target, and shows what such a leader can cost.
const DELAYS_MS: [u64; 3] = [130, 60, 10];

fn puts(cluster: &Cluster, callers: u32, seconds: u32) -> f64 {
    let flags = format!("--workload kv-put --concurrency {callers} --duration {seconds}s");
    measure(cluster, &format!("{flags} --keys 10000"), "ops_per_second")
}

fn view_changes(cluster: &Cluster) -> f64 {
    let running = cluster.nodes.iter().filter(|node| node.is_running());
    running.map(|node| node.metric("rota_view_changes_total")).sum()
}

fn keeps_its_leader(place: &str, cluster: &Cluster) -> bool {
    let before = view_changes(cluster);
    for callers in [1, 32, 512] {
        puts(cluster, callers, 10);
    }
    at_most(&format!("changes of an honest leader {place}"), view_changes(cluster) - before, 0.0)
}

fn outlives_a_slow_leader(delay_ms: u64) -> bool {
    let mut cluster = Cluster::found(4, "");
    let (id, leaders) = load::leaders(&cluster);
    let fault_free = puts(&cluster, 512, 5);
    cluster.nodes[leaders[0]].kill();
    let liar = Liar::slow(&cluster.nodes[leaders[0]], id, Duration::from_millis(delay_ms));
    load::rest(&cluster);
    let at_first = puts(&cluster, 512, 2);
    assert_eq!(view_changes(&cluster), 0.0, "it has timed out, which shows nothing");
    // With the warm-ups, that makes 10 s.
    puts(&cluster, 512, 7);
    let ratio = puts(&cluster, 512, 5) / fault_free;
    assert!(liar.stop() > 10, "it has held nothing back");
    println!("  {:.2} of {fault_free:.0} puts a second at first", at_first / fault_free);
    let least = if delay_ms == DELAYS_MS[2] { 0.0 } else { 0.5 };
    at_least(&format!("puts after 10 s of a leader that is {delay_ms} ms late"), ratio, least)
}

pub fn run() -> bool {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    DELAYS_MS.map(outlives_a_slow_leader).iter().all(|&holds| holds)
        & keeps_its_leader("on loopback", &Cluster::found(4, ""))
        & keeps_its_leader("with 50 ms between hosts", &distance::far_apart(&runtime))
}
