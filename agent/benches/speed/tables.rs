//! Tables through a proxy, while another node sends bad MACs.

use rota_core::files::GenesisFile;
use rota_harness::Cluster;
use rota_harness::measure::{at_least, wait_until_quiet};

use crate::{higher, measure};
use rota_harness::Liar;

const MIXES: [char; 5] = ['c', 'b', 'd', 'a', 'f'];
/// The least that the paper kept.
const KEPT: f64 = 0.4;

fn rates(cluster: &Cluster, table: &str) -> [f64; 5] {
    cluster.wait_until_ready();
    wait_until_quiet(cluster);
    let route = format!("--table {table} --via {}", cluster.nodes[0].address);
    let sizes = "--concurrency 512 --keys 20000 --value-size 1000 --duration 3s";
    MIXES.map(|mix| {
        measure(cluster, &format!("--workload ycsb-{mix} {route} {sizes}"), "ops_per_second")
    })
}

fn run_on(table: &str) -> bool {
    let mut cluster = Cluster::found(4, "min_epoch=100ms");
    let genesis = std::fs::read(cluster.path("genesis.toml")).unwrap();
    let id = rota_core::document::parse::<GenesisFile>(&genesis).unwrap().genesis.cluster();
    let before = rates(&cluster, table);
    cluster.nodes[1].stop();
    let liar = Liar::start(&cluster.nodes[1], id);
    let lied_to = rates(&cluster, table);
    assert!(liar.stop() > 100, "it has hardly lied");
    cluster.nodes[1].start();
    let base = higher(before, rates(&cluster, table));
    let holds = |at: usize| {
        let what = format!(
            "{table} {}: {:.0} with bad MACs, over {:.0}",
            MIXES[at], lied_to[at], base[at]
        );
        at_least(&what, lied_to[at] / base[at], KEPT)
    };
    (0..MIXES.len()).map(holds).fold(true, |all, holds| all & holds)
}

pub fn run() -> bool {
    run_on("strong") & run_on("eventual")
}
