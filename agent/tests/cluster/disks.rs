//! Disks that are lost, damaged, or restored from a snapshot.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rota_harness::{BRISK, Cluster, files_under, wait_until, write_noise};

use crate::load::Load;

fn wipe_each_in_turn(nodes: usize) {
    let mut cluster = Cluster::found(nodes, &format!("{BRISK} min_epoch=300ms"));
    let load = Load::start(&cluster, Duration::from_secs(60));
    load.wait_for_progress();
    for node in 0..nodes {
        cluster
            .rota
            .ok(&format!("kv put key{node} value{node} --keyspace space{node} --timeout 60s"));
        cluster.nodes[node].wipe();
        cluster.nodes[node].wait_until_ready();
        assert!(cluster.nodes[node].log().contains("new incarnation"));
    }
    assert_eq!(load.verify(&cluster), 0, "calls timed out");
    for node in 0..nodes {
        assert_eq!(
            cluster.rota.ok(&format!("kv get key{node} --keyspace space{node}")),
            format!("value{node}")
        );
    }
}

#[test]
fn wiping_each_of_four_nodes_in_turn_loses_nothing_and_needs_no_certificate() {
    wipe_each_in_turn(4);
}

#[test]
fn wiping_each_of_six_nodes_in_turn_loses_nothing_and_needs_no_certificate() {
    wipe_each_in_turn(6);
}

#[test]
fn a_node_whose_store_is_damaged_sets_it_aside_and_refills() {
    let mut cluster = Cluster::found(4, BRISK);
    write_noise(&cluster.path("value"), 100_000);
    cluster.rota.ok("object put name value");
    let values = cluster.nodes[0].path("data/values");
    for is_first_time in [true, false] {
        wait_until("the node to hold the value", || !files_under(&values).is_empty());
        cluster.nodes[0].wait_until_ready();
        let file = &files_under(&values)[0];
        let mut bytes = fs::read(file).unwrap();
        bytes[50_000] ^= 1;
        fs::write(file, bytes).unwrap();
        wait_until("the node to notice", || {
            assert!(
                cluster.rota.bytes("object get name") == fs::read(cluster.path("value")).unwrap()
            );
            cluster.nodes[0].log().contains(if is_first_time {
                "refill"
            } else {
                "not the first time"
            })
        });
    }
    for _ in 0..2 {
        assert_eq!(cluster.nodes[0].process.take().unwrap().exit_code(), Some(3));
        cluster.nodes[0].start();
    }
    cluster.nodes[0].kill();
    fs::remove_dir_all(cluster.nodes[0].path("data.damaged")).unwrap();
    cluster.nodes[0].start();
    cluster.nodes[0].wait_until_ready();
}

#[test]
fn the_scrub_finds_damage_that_nobody_reads() {
    let mut cluster = Cluster::found(4, BRISK);
    write_noise(&cluster.path("value"), 100_000);
    cluster.rota.ok("object put name value");
    let values = cluster.nodes[0].path("data/values");
    wait_until("the node to hold the value", || !files_under(&values).is_empty());
    cluster.nodes[0].stop();
    cluster.nodes[0].run_line += " --scrub-every 200ms";
    cluster.nodes[0].start();
    cluster.nodes[0].wait_until_ready();
    cluster.nodes[0].wait_until_it_logs("the scrub found no damage");

    let file = &files_under(&values)[0];
    let whole = fs::read(file).unwrap();
    fs::write(file, [&[!whole[0]], &whole[1..]].concat()).unwrap();
    cluster.nodes[0].wait_until_it_logs("fails its checksum");
    cluster.nodes[0].wait_until_ready();
    assert!(fs::read(&files_under(&values)[0]).unwrap() == whole);
}

#[test]
fn a_node_that_is_restored_from_a_snapshot_says_so_and_refills() {
    let mut cluster = Cluster::found(4, BRISK);
    let copy = |from, to| {
        assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success())
    };
    let (dir, snapshot) = (cluster.path("n0"), cluster.path("snapshot"));
    cluster.rota.ok("kv put key old");
    cluster.nodes[0].stop();
    copy(&dir, &snapshot);
    cluster.nodes[0].start();
    cluster.nodes[0].wait_until_ready();
    cluster.rota.ok("kv put key new");
    let epoch = cluster.status()["epoch"].as_u64().unwrap();
    cluster.nodes[0].wait_until_it_logs(&format!("epoch {} ", epoch + 2));

    cluster.nodes[0].kill();
    fs::remove_dir_all(&dir).unwrap();
    copy(&snapshot, &dir);
    cluster.nodes[0].start();
    cluster.nodes[0].wait_until_it_logs("an old copy or a snapshot");
    cluster.nodes[0].wait_until_ready();
    cluster.nodes[1].kill();
    assert_eq!(cluster.rota.ok("kv get key --timeout 60s"), "new");
}
