//! Throughput with 512 callers and 256-byte values, beside faults and with more data.

use rota_core::ClusterId;
use rota_core::files::GenesisFile;
use rota_harness::Cluster;
use rota_harness::measure::{
    at_least, at_most, largest, median, peak_mib, wait_until_quiet, wait_until_quiet_but_for_scrubs,
};

use crate::{higher, measure};
use rota_harness::Liar;

/// Key puts come last, or the next would be charged with their checkpoint and its garbage.
pub const WORKLOADS: [&str; 4] = ["kv-get", "object-get", "object-put", "kv-put"];
const RUNS: usize = 3;

fn rates(cluster: &Cluster, keys: usize, seconds: u32) -> [f64; 4] {
    WORKLOADS.map(|workload| {
        // Long enough to include a checkpoint.
        let seconds = if workload == "kv-put" { 3 * seconds } else { seconds };
        let flags =
            format!("--workload {workload} --concurrency 512 --keys {keys} --duration {seconds}s");
        measure(cluster, &flags, "ops_per_second")
    })
}

fn judge(what: &str, runs: &[([f64; 4], [f64; 4])], least: f64) -> bool {
    let holds = |(at, workload): (usize, &str)| {
        let pairs: Vec<_> = runs.iter().map(|(own, base)| [own[at], base[at]]).collect();
        println!("  {pairs:.0?}");
        let ratio = median(pairs.iter().map(|[own, base]| own / base).collect());
        at_least(&format!("{workload} {what}"), ratio, least)
    };
    WORKLOADS.into_iter().enumerate().map(holds).fold(true, |all, holds| all & holds)
}

/// Until the history is as long as it gets, and the first scrub is over.
pub fn warm_up(cluster: &Cluster) {
    cluster.rota.ok("kv retain --revisions 100000 --size 64MiB --keyspace rota-bench");
    rates(cluster, 100_000, 1);
    measure(cluster, "--workload kv-put --concurrency 512 --duration 20s", "ops_per_second");
    cluster.nodes.iter().for_each(|node| node.wait_until_it_logs("the scrub found no damage"));
}

pub fn rest(cluster: &Cluster) {
    cluster.wait_until_ready();
    wait_until_quiet(cluster);
}

fn rates_from_rest(cluster: &Cluster) -> [f64; 4] {
    rest(cluster);
    rates(cluster, 100_000, 5)
}

/// With a liar, and with a dead node.
fn rates_beside_faults(cluster: &mut Cluster, faulty: usize, id: ClusterId) -> [[f64; 4]; 2] {
    cluster.nodes[faulty].stop();
    let liar = Liar::start(&cluster.nodes[faulty], id);
    let lied_to = rates_from_rest(cluster);
    assert!(liar.stop() > 1000, "it has hardly lied");
    [lied_to, rates_from_rest(cluster)]
}

/// The cluster's id, and its nodes in the order in which they lead the benchmark's keyspace.
pub fn leaders(cluster: &Cluster) -> (ClusterId, Vec<usize>) {
    let genesis = std::fs::read(cluster.path("genesis.toml")).unwrap();
    let config = rota_core::document::parse::<GenesisFile>(&genesis).unwrap().genesis.config();
    let group = config.group_for(rota_dbft::item_key("kv", "rota-bench")).unwrap();
    let node_of = |key: String| cluster.nodes.iter().position(|node| node.key == key).unwrap();
    (config.cluster(), group.keys().map(|key| node_of(key.to_string())).collect())
}

/// The faulty node is each of the first leaders of the keyspace's group in turn.
pub fn faults() -> bool {
    // A dead node stays a member, so that every run has the same groups.
    let mut cluster = Cluster::found(4, "inactive_after=1000");
    let (id, leaders) = leaders(&cluster);
    warm_up(&cluster);
    let mut latest = rates_from_rest(&cluster);
    let runs: [_; RUNS] = std::array::from_fn(|run| {
        let faulty = leaders[run];
        let rates = rates_beside_faults(&mut cluster, faulty, id);
        cluster.nodes[faulty].start();
        let before = std::mem::replace(&mut latest, rates_from_rest(&cluster));
        (rates, higher(before, latest))
    });
    let beside = |fault: usize| runs.map(|(rates, base)| (rates[fault], base));
    judge("with a liar", &beside(0), 0.7) & judge("with a dead node", &beside(1), 0.7)
}

pub fn growth() -> bool {
    let [(small, small_mib), (large, large_mib)] = [100_000, 1_000_000].map(|keys| {
        let cluster = Cluster::found(4, "");
        rates(&cluster, keys, 1);
        wait_until_quiet_but_for_scrubs(&cluster);
        let rates = rates(&cluster, keys, 15);
        (rates, largest(cluster.nodes.iter().flat_map(|node| &node.process).filter_map(peak_mib)))
    });
    judge("with ten times the data", &[(large, small)], 0.5)
        & at_most("the largest node with 100,000 keys and objects (MiB)", small_mib, 512.0)
        & at_most("and with 1,000,000 (MiB)", large_mib, 512.0)
}
