//! `kill -9`.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use rota_core::Table;
use rota_harness::{BRISK, Cluster, Node, wait_until};
use rustix::process::Signal;

use crate::load::Load;

/// How many of the running nodes hold each item. It restarts them to look.
fn copies(cluster: &mut Cluster) -> Vec<usize> {
    cluster.wait_until_ready();
    let mut running: Vec<_> = cluster.nodes.iter_mut().filter(|node| node.is_running()).collect();
    running.iter_mut().for_each(|node| node.stop());
    let mut copies = BTreeMap::new();
    for key in running.iter().flat_map(|node| node.stored(Table::Index)) {
        *copies.entry(key).or_insert(0) += 1;
    }
    running.iter_mut().for_each(|node| node.start());
    copies.into_values().collect()
}

/// A write needs only a quorum, so the last copy may come with the next round of anti-entropy.
#[track_caller]
fn assert_copies(cluster: &mut Cluster, expected: usize) {
    wait_until(&format!("{expected} copies of each item"), || {
        let copies = copies(cluster);
        assert!(copies.len() > 40);
        copies.iter().all(|&count| count == expected)
    });
}

fn survives_one_death(nodes: usize, copies_without_it: usize) {
    let mut cluster = Cluster::found(nodes, BRISK);
    let load = Load::start(&cluster, Duration::from_secs(60));
    load.wait_for_progress();
    cluster.nodes[0].kill();
    load.wait_for_progress();
    cluster.wait_for_member(0, Some(false));
    load.wait_for_progress();
    assert_eq!(load.verify(&cluster), 0, "calls timed out");

    let is_still_a_replica =
        cluster.rota.ok("locate object any").contains(&cluster.nodes[0].address);
    assert_eq!(is_still_a_replica, copies_without_it < 4);
    assert_copies(&mut cluster, copies_without_it);

    cluster.wait_until_ready();
    cluster.nodes[0].start();
    cluster.wait_for_member(0, Some(true));
    assert_copies(&mut cluster, 4);
}

#[test]
fn one_of_six_dies_and_its_arcs_are_copied_elsewhere() {
    survives_one_death(6, 4);
}

#[test]
fn one_of_four_dies_and_keeps_its_place_for_want_of_a_spare() {
    survives_one_death(4, 3);
}

#[test]
fn all_nodes_die_during_writes_and_nothing_acknowledged_is_lost() {
    let mut cluster = Cluster::found_on(
        &["fjall", "sled", "fjall", "sled", "fjall"],
        &format!("{BRISK} epoch=1s"),
    );
    let load = Load::start(&cluster, Duration::from_secs(1));
    for _ in 0..3 {
        load.wait_for_progress();
        let epoch = cluster.status()["epoch"].as_u64().unwrap();
        cluster.nodes.iter().for_each(|node| node.signal(Signal::KILL));
        cluster.nodes.iter_mut().for_each(Node::kill);
        cluster.nodes.iter_mut().for_each(Node::start);
        wait_until("epochs to go on", || cluster.status()["epoch"].as_u64().unwrap() > epoch + 1);
    }
    load.wait_for_progress();
    load.verify(&cluster);
}

#[test]
fn liveness_needs_no_peers_and_readiness_does() {
    let mut cluster = Cluster::found(4, &format!("{BRISK} lease=1s"));
    cluster.wait_until_ready();
    cluster.nodes[1..].iter_mut().for_each(Node::kill);
    cluster.nodes[0].wait_until_it_says("lease");
    assert_eq!(cluster.nodes[0].get("/readyz").unwrap().0, 503);
    assert_eq!(cluster.nodes[0].get("/healthz").unwrap().0, 200);
    fs::write(cluster.path("value"), "lost").unwrap();
    cluster.rota.fails("object put name value --timeout 1s", 3, "nothing was changed");
    cluster.rota.fails("status --timeout 3s", 3, "they need 3 of the committee's 4");
}
