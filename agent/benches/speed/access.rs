//! What scopes and the record of writers cost in throughput.
//!
//! Three hundredths are far less than a machine's drift, so two clusters are loaded at the same time, and then
//! change parts. Nothing turns the record off, so it is measured only if `BASELINE` names a `rota` from before it.

use rota_harness::measure::at_least;
use rota_harness::{Cluster, Node};

use crate::load::rest;
use crate::side_by_side;

const WORKLOADS: [&str; 2] = ["kv-get", "kv-put"];
const ROUNDS: usize = 4;
const LEAST: f64 = 0.97;

fn prepare(cluster: Cluster) -> Cluster {
    cluster.add_client("plain", "writer");
    cluster.rota.ok("kv retain --revisions 100000 --size 64MiB --keyspace rota-bench");
    cluster
}

/// `sides` gives each round's cluster and profile to measure, and those to measure them against.
fn compare<'a>(what: &str, sides: impl Fn(usize) -> [(&'a Cluster, &'a str); 2]) -> bool {
    let holds = WORKLOADS.map(|workload| {
        let pairs: [_; ROUNDS] = std::array::from_fn(|round| {
            let load =
                format!("--workload {workload} --concurrency 512 --keys 10000 --duration 5s");
            let sides = sides(round);
            sides.iter().for_each(|(cluster, _)| rest(cluster));
            side_by_side(
                sides.map(|(it, profile)| (it, format!("{load} --profile {profile}.toml"))),
            )
        });
        println!("  {pairs:.0?}");
        let [own, base] = [0, 1].map(|side| pairs.iter().map(|pair| pair[side]).sum::<f64>());
        at_least(&format!("{workload} {what}"), own / base, LEAST)
    });
    holds.iter().all(|&holds| holds)
}

fn scopes() -> bool {
    let clusters = [(); 2].map(|()| prepare(Cluster::found(4, "")));
    for cluster in &clusters {
        let others = "--allow read:kv:shared/* --allow write:table:events --allow read:blob";
        cluster.add_client("scoped", &format!("writer {others} --allow write:kv:rota-*"));
    }
    compare("with four scopes", |round| {
        [(&clusters[round % 2], "scoped"), (&clusters[1 - round % 2], "plain")]
    })
}

fn writers() -> bool {
    let Some(program) = std::env::var_os("BASELINE") else {
        println!("the record of writers is not measured, since BASELINE is not set");
        return true;
    };
    let baseline = prepare(Cluster::found_by(4, "", |rota, index, flags| {
        let mut rota = rota.clone();
        rota.program = program.clone().into();
        Node::init(&rota, index, "fjall", flags)
    }));
    let own = prepare(Cluster::found(4, ""));
    compare("with the record of writers", |_| [(&own, "plain"), (&baseline, "plain")])
}

pub fn run() -> bool {
    scopes() & writers()
}
