//! What scopes and the record of writers cost in throughput.
//!
//! Nothing turns the record off, so it is measured only if `BASELINE` names a `rota` from before it.

use rota_harness::{Cluster, Node};

use crate::paired;

const WORKLOADS: [&str; 2] = ["kv-get", "kv-put"];
const PLAIN: &str = "--profile plain.toml";
const LEAST: f64 = 0.97;

fn prepare(cluster: Cluster) -> Cluster {
    cluster.add_client("plain", "writer");
    cluster.rota.ok("kv retain --revisions 100000 --size 64MiB --keyspace rota-bench");
    cluster
}

fn compare<'a>(what: &str, sides: impl Fn(usize) -> [(&'a Cluster, &'a str); 2]) -> bool {
    WORKLOADS
        .map(|workload| paired::compare(what, workload, LEAST, &sides))
        .iter()
        .all(|&holds| holds)
}

fn scopes() -> bool {
    let clusters = [(); 2].map(|()| prepare(Cluster::found(4, "")));
    for cluster in &clusters {
        let others = "--allow read:kv:shared/* --allow write:table:events --allow read:blob";
        cluster.add_client("scoped", &format!("writer {others} --allow write:kv:rota-*"));
    }
    compare("with four scopes", |round| {
        [(&clusters[round % 2], "--profile scoped.toml"), (&clusters[1 - round % 2], PLAIN)]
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
    compare("with the record of writers", |_| [(&own, PLAIN), (&baseline, PLAIN)])
}

pub fn run() -> bool {
    scopes() & writers()
}
