//! Members that come back at other IP addresses behind the same name. That name is `localhost`, which goes on
//! resolving to 127.0.0.1 as DNS does that is stale for good.

use std::time::Duration;

use rota_client::{Client, Profile};
use rota_harness::{Cluster, Node, free_port};
use tokio::runtime::Runtime;

use crate::load::Load;

const TIMEOUT: Duration = Duration::from_secs(60);

/// No node becomes ready just because time has passed.
fn found(founders: usize) -> Cluster {
    let cluster = Cluster::found_by(founders, "", |rota, index, flags| {
        let port = free_port();
        let flags = format!("--http 127.0.0.1:{port} --dns-ttl 1h {flags}");
        let mut node = Node::init_at(rota, index, format!("localhost:{port}"), "fjall", &flags);
        node.address = format!("127.0.0.1:{port}");
        node
    });
    cluster.wait_until_ready();
    cluster
}

/// Starts a node at 127.0.0.`last`, and returns that address.
fn start_at(node: &mut Node, last: u8) -> String {
    let address = node.address.replace(".1:", &format!(".{last}:"));
    let line = node.run_line.split(" --listen").next().unwrap();
    node.run_line = format!("{line} --listen {address}");
    node.start();
    address
}

#[test]
fn every_member_moves_in_turn_and_no_name_ever_follows() {
    let mut cluster = found(5);
    let (load, runtime) = (Load::start(&cluster, TIMEOUT), Runtime::new().unwrap());
    let steady = runtime.block_on(async {
        Client::new(Profile::load(cluster.path("admin.toml")).unwrap()).unwrap()
    });
    let steady = steady.with_timeout(TIMEOUT).keyspace("default");
    let mut seed = String::new();
    for (round, last) in [2, 3].into_iter().enumerate() {
        for node in 0..5 {
            runtime.block_on(steady.put("before", "a move")).unwrap();
            if node % 2 == round {
                cluster.nodes[node].stop();
            } else {
                cluster.nodes[node].kill();
            }
            // Each of these needs all the other members of its group, wherever they are.
            runtime.block_on(steady.put("during", "a move")).unwrap();
            load.wait_for_progress();
            // A client that starts now needs one address that works: a name, until none is left.
            let flag =
                if round == 0 && node < 4 { String::new() } else { format!("--seed {seed}") };
            let count = cluster.rota.ok(&format!("kv incr moves --timeout 60s {flag}"));
            assert_eq!(count, (5 * round + node + 1).to_string());
            seed = start_at(&mut cluster.nodes[node], last);
            cluster.nodes[node].wait_until_ready();
        }
    }
    // The harness gives its clients this node's address as a seed.
    cluster.nodes[4].address = seed;
    assert_eq!(load.verify(&cluster), 0);
}

#[test]
fn a_member_that_has_moved_is_ready_only_once_all_its_neighbours_reach_it() {
    let mut cluster = found(4);
    (0..2).for_each(|node| cluster.nodes[node].stop());
    start_at(&mut cluster.nodes[0], 2);
    cluster.nodes[0].wait_until_it_says("waiting for its neighbours to learn its new address");
    assert_eq!(cluster.nodes[0].get("/readyz").unwrap().0, 503);
    // Neither knows where the other has gone, and a damaged file tells this one of nobody.
    std::fs::write(cluster.nodes[1].path("addresses"), "damaged").unwrap();
    start_at(&mut cluster.nodes[1], 3);
    cluster.wait_until_ready();
    cluster.nodes[2].stop();
    assert_eq!(cluster.rota.ok("kv incr moves --timeout 60s"), "1");
}
