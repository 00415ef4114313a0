//! Attested storage with one caller on seven nodes, beside the ratios that GRADE's authors measured.

use std::time::{Duration, Instant};

use rota_client::attested::Attested;
use rota_harness::Cluster;
use rota_harness::measure::{median, wait_until_quiet};
use tokio::runtime::Builder;

const CALLS: usize = 60;
const RUNS: usize = 3;

async fn milliseconds<T>(call: impl Future<Output = Result<T, rota_client::Error>>) -> f64 {
    let began = Instant::now();
    call.await.unwrap();
    began.elapsed().as_secs_f64() * 1e3
}

/// The medians of puts and of gets.
async fn latencies(attested: &Attested) -> [f64; 2] {
    let (mut puts, mut gets) = (Vec::new(), Vec::new());
    for call in 0..CALLS {
        let name = call.to_string();
        puts.push(milliseconds(attested.put(&name, vec![7; 64])).await);
        // The slowest members finish their part meanwhile.
        tokio::time::sleep(Duration::from_millis(10)).await;
        gets.push(milliseconds(attested.get(&name)).await);
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    [puts, gets].map(median)
}

/// A put reads first, which the paper counts apart from its write.
fn ratios() -> [f64; 3] {
    let cluster = Cluster::found(7, "min_epoch=100ms f_attested=2");
    cluster.rota.ok("attested state --timeout 1m");
    wait_until_quiet(&cluster);
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let attested = cluster.client().attested();
        let [put, get] = latencies(&attested).await;
        let switch = milliseconds(attested.degrade("a benchmark")).await;
        let [slow_put, slow_get] = latencies(&attested).await;
        println!(
            "ms: put {put:.1} and {slow_put:.1}, get {get:.1} and {slow_get:.1}, \
             the switch {switch:.1}"
        );
        [(slow_put - slow_get) / (put - get), slow_get / get, switch / get]
    })
}

/// It has no targets.
pub fn run() -> bool {
    let runs = [(); RUNS].map(|()| ratios());
    let papers = [
        ("writes, dissemination over masking", 1.88),
        ("reads", 1.09),
        ("the switch over a read", 0.65),
    ];
    for (at, (what, papers)) in papers.into_iter().enumerate() {
        println!(
            "{what:56} {:10.2}   the paper's {papers}",
            median(runs.map(|run| run[at]).into())
        );
    }
    true
}
