//! Small differences in throughput.
//!
//! Runs one after another differ by a fifth, which hides a cost of a few hundredths. So two clusters are loaded at
//! the same time, and share whatever the machine does meanwhile.

use rota_harness::Cluster;
use rota_harness::measure::at_least;

use crate::load::rest;
use crate::side_by_side;

const ROUNDS: usize = 4;

/// `sides` gives each round's cluster and flags to measure, and those to measure them against.
pub fn compare<'a>(
    what: &str,
    workload: &str,
    least: f64,
    sides: impl Fn(usize) -> [(&'a Cluster, &'a str); 2],
) -> bool {
    let load = format!("--workload {workload} --concurrency 512 --keys 10000 --duration 5s");
    let pairs: [_; ROUNDS] = std::array::from_fn(|round| {
        let sides = sides(round);
        sides.iter().for_each(|(cluster, _)| rest(cluster));
        side_by_side(sides.map(|(cluster, flags)| (cluster, format!("{load} {flags}"))))
    });
    println!("  {pairs:.0?}");
    let [own, base] = [0, 1].map(|side| pairs.iter().map(|pair| pair[side]).sum::<f64>());
    at_least(&format!("{workload} {what}"), own / base, least)
}
