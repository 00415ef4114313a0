//! Attested storage, with a round of proactive refresh.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rota_harness::{Cluster, wait_until, whole_machine};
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
                    (round.to_string(), client.objects().own(&round.to_string()).unwrap());
                client.attested().put("busy", value.clone()).await.unwrap();
                assert_eq!(client.attested().get("busy").await.unwrap().value().unwrap(), &value);
                client.objects().put(&object, value).await.unwrap();
                assert_eq!(keys.increment("rounds", 1).await.unwrap() as u64, round);
                rounds.store(round, Ordering::Relaxed);
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            for round in (1..=rounds.load(Ordering::Relaxed)).map(|round| round.to_string()) {
                assert_eq!(client.objects().get(&round).await.unwrap().unwrap(), round);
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

#[test]
fn attested_storage_is_off_by_default_and_needs_its_members() {
    let cluster = Cluster::found(4, QUICK);
    cluster.rota.fails("attested state", 2, "f_attested=2");
    cluster.rota.fails("dev --dir small --nodes 5 --set f_attested=2", 2, "7");
}
