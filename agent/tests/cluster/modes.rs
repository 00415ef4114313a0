//! Attested storage, proactive recovery and the mobile registers.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rota_core::{Disk, Stamp, Store};
use rota_dbqs::mobile::{Register, Replica, Value};
use rota_harness::{Cluster, wait_for, wait_until, whole_machine};
use rota_store::DiskStore;
use tokio::runtime::Runtime;

/// Epochs end only for changes, and nobody turns inactive.
const QUICK: &str = "min_epoch=100ms probe_interval=500ms inactive_after=1000 epoch=5s";

#[test]
fn attested_storage_serves_through_a_switch_a_recovery_and_a_replacement() {
    let _machine = whole_machine();
    let (mut cluster, runtime) =
        (Cluster::found(7, &format!("{QUICK} f_attested=2")), Runtime::new().unwrap());
    fs::write(cluster.path("value"), "first").unwrap();
    cluster.rota.ok("attested put kept value --timeout 60s");
    cluster.rota.fails("attested get other", 1, "no \"other\"");
    assert_eq!(cluster.rota.ok("attested get kept --receipt receipt"), "first");
    assert_eq!(cluster.rota.ok("attested state"), "masking");

    let (is_over, rounds) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let client = runtime.block_on(async { cluster.client().with_timeout(Duration::from_secs(90)) });
    let load = runtime.spawn({
        let (is_over, rounds, keys) = (is_over.clone(), rounds.clone(), client.keyspace("default"));
        async move {
            while !is_over.load(Ordering::Relaxed) {
                let round = rounds.load(Ordering::Relaxed) + 1;
                let (value, object) =
                    (round.to_string(), client.object(&round.to_string()).unwrap());
                client.attested().put("busy", value.clone()).await.unwrap();
                assert_eq!(client.attested().get("busy").await.unwrap().value().unwrap(), &value);
                client.put_object(&object, value).await.unwrap();
                assert_eq!(keys.increment("rounds", 1).await.unwrap() as u64, round);
                rounds.store(round, Ordering::Relaxed);
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            for round in (1..=rounds.load(Ordering::Relaxed)).map(|round| round.to_string()) {
                assert_eq!(
                    client.get_object(&client.object(&round).unwrap()).await.unwrap().unwrap(),
                    round
                );
            }
        }
    });
    let go_on = || {
        let before = rounds.load(Ordering::Relaxed);
        wait_until("the load to go on", || {
            load.is_finished() || rounds.load(Ordering::Relaxed) > before + 1
        });
    };
    go_on();
    cluster.rota.ok("attested degrade --reason test --timeout 60s");
    assert_eq!(cluster.rota.ok("attested state"), "dissemination");
    go_on();

    let planted = cluster.nodes[3].path("secrets/99999999.share");
    fs::write(&planted, "an intruder's").unwrap();
    cluster.rota.ok("cluster refresh --no-wait --timeout 60s");
    for node in 0..7 {
        let recovered = || {
            cluster.nodes.iter().filter(|node| node.log().contains("gives up its store")).count()
        };
        wait_until("the next node's turn", || recovered() > node);
    }
    wait_until("the masking state", || {
        cluster.rota.ok("attested state --timeout 60s") == "masking"
    });
    assert!(!planted.exists());
    let joiner = cluster.admit();
    cluster.submit("revoke", &format!("--key {}", cluster.nodes[0].key));
    cluster.wait_for_member(0, None);
    cluster.nodes[joiner].wait_until_ready();
    cluster.nodes[0].wait_until_it_says("has left");
    // The masking state's writes now need the joiner.
    cluster.nodes[1].kill();
    go_on();
    assert_eq!(cluster.rota.ok("attested get kept --timeout 60s"), "first");
    is_over.store(true, Ordering::Relaxed);
    runtime.block_on(load).unwrap();

    cluster.nodes.iter_mut().for_each(|node| node.kill());
    assert!(cluster.rota.ok("attested verify receipt --json").contains("\"value\":\"first\""));
    let receipt = fs::read_to_string(cluster.path("receipt")).unwrap();
    let (first, other) = (hex::encode("first"), hex::encode("worst"));
    for altered in [
        receipt.replace(&first, &other),
        receipt.replace("kept", "lost"),
        receipt[..receipt.len() / 2].into(),
    ] {
        assert_ne!(altered, receipt);
        fs::write(cluster.path("altered"), altered).unwrap();
        cluster.rota.fails("attested verify altered", 1, "not genuine");
    }
    cluster.rota.fails("attested verify admin.toml", 1, "is a \"profile\" file");
    cluster.rota.fails(
        &format!("attested verify receipt --service-key {}", "a".repeat(192)),
        1,
        "not genuine",
    );
}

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
fn modes_are_off_by_default_and_need_their_members() {
    let cluster = Cluster::found(4, QUICK);
    cluster.rota.fails("attested state", 2, "f_attested=2");
    cluster.rota.fails("register read r", 2, "mobile_model");
    cluster.sign("set", "--out x.cert mobile_model=cum mobile_period=300ms");
    cluster.rota.fails("cluster submit x.cert", 2, "need 7 members");
    cluster.rota.fails("dev --dir small --nodes 5 --set f_attested=2", 2, "7");
}
