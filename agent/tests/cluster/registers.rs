//! The mobile registers.

use std::sync::Arc;

use rota_core::{Disk, Stamp, Store};
use rota_harness::{Cluster, wait_for, whole_machine};
use rota_node::modes::registers::{Register, Replica, Value};
use rota_store::DiskStore;

/// Epochs end only for changes, and nobody turns inactive.
const QUICK: &str = "min_epoch=100ms probe_interval=500ms inactive_after=1000 epoch=5s";

/// A starved machine breaks the bound on delay, and a call then fails.
fn patiently(cluster: &Cluster, line: &str) -> Vec<u8> {
    wait_for(line, || {
        let output = cluster.rota.run(line);
        assert!(
            matches!(output.status.code(), Some(0 | 3)),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.status.success().then_some(output.stdout)
    })
}

fn outlives_the_corruption_of_each_replica(model: &str, replicas: usize) {
    let _machine = whole_machine();
    let mut cluster = Cluster::found(
        replicas,
        &format!("{QUICK} mobile_model={model} mobile_delay=400ms mobile_period=1700ms"),
    );
    cluster.wait_until_ready();
    patiently(&cluster, "register write r true");
    let register =
        Register::new(cluster.status()["client_key"].as_str().unwrap().parse().unwrap(), "r");
    for node in 0..replicas {
        cluster.nodes[node].kill();
        let node = &mut cluster.nodes[node];
        let store = Arc::new(
            DiskStore::open("fjall".parse().unwrap(), &node.path("data"), &node.path("secrets"))
                .unwrap(),
        );
        let mut disk = Disk::new(store.clone());
        Replica::plant(
            [(register, Value { stamp: Stamp(u64::MAX), bytes: "false".into() })],
            &mut disk,
        );
        store.commit(&disk.start_sync().unwrap()).unwrap();
        drop((disk, store));
        node.start();
        node.wait_until_ready();
        assert_eq!(patiently(&cluster, "register read r"), b"true");
    }
    cluster.rota.fails("register read other", 1, "never been written");
    cluster.nodes.iter_mut().skip(2).for_each(|node| node.signal(rustix::process::Signal::STOP));
    assert_eq!(cluster.rota.run("register read r --timeout 3s").status.code(), Some(3));
}

#[test]
fn a_register_outlives_the_corruption_of_each_replica_that_knows_of_it() {
    outlives_the_corruption_of_each_replica("cam", 4);
}

#[test]
fn a_register_outlives_the_corruption_of_each_replica_that_does_not() {
    outlives_the_corruption_of_each_replica("cum", 5);
}

#[test]
fn registers_are_off_by_default_and_need_their_members() {
    let cluster = Cluster::found(4, QUICK);
    cluster.rota.fails("register read r", 2, "mobile_model");
    cluster.sign("set", "--out x.cert mobile_model=cum mobile_period=300ms");
    cluster.rota.fails("cluster submit x.cert", 2, "need 7 members");
}
