//! Throughput with an epoch every 5 s.
//!
//! A machine's speed drifts by far more than the twentieth that is in question. So a cluster with such
//! epochs and one without are loaded at the same time, and then change parts. Each has half of the
//! processor, which doubles what an epoch's work weighs.

use rota_harness::Cluster;
use rota_harness::measure::at_least;

use crate::load::{WORKLOADS, rest, warm_up};
use crate::side_by_side;

/// Several epochs, and enough for a checkpoint.
const SECONDS: u64 = 20;

/// For each workload, with short epochs and without.
fn rates([hurried, calm]: [&Cluster; 2]) -> [[f64; 2]; 4] {
    hurried.submit("set", "epoch=5s");
    calm.submit("set", "epoch=10m");
    [hurried, calm].into_iter().for_each(rest);
    let epoch = || hurried.status()["epoch"].as_u64().unwrap();
    WORKLOADS.map(|workload| {
        let flags = format!("--workload {workload} --concurrency 512 --duration {SECONDS}s");
        let (first, rates) = (epoch(), side_by_side([hurried, calm].map(|it| (it, flags.clone()))));
        // An epoch lasts for its 5 s and then for its change.
        assert!(epoch() >= first + SECONDS / 6, "the load has seen too few epochs");
        rates
    })
}

pub fn run() -> bool {
    let [one, other] = &[(); 2].map(|()| Cluster::found(4, "epoch=5s"));
    [one, other].into_iter().for_each(warm_up);
    let runs = [[one, other], [other, one]].map(rates);
    let holds = |(at, workload): (usize, &str)| {
        let pairs = runs.map(|run| run[at]);
        println!("  {pairs:.0?}");
        let [own, base] = [0, 1].map(|side| pairs.iter().map(|pair| pair[side]).sum::<f64>());
        at_least(&format!("{workload} with an epoch every 5 s"), own / base, 0.95)
    };
    WORKLOADS.into_iter().enumerate().map(holds).fold(true, |all, holds| all & holds)
}
