//! Machines come and go, and the data follows.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rota_core::Table;
use rota_harness::{BRISK, Cluster, files_under, hash_of, wait_until, whole_machine, write_noise};

use crate::load::Load;

const NO_TIMEOUTS: Duration = Duration::from_secs(60);

#[test]
fn every_founder_is_replaced_under_load_and_every_byte_reads_back() {
    let _turn = whole_machine();
    let mut cluster = Cluster::found(4, BRISK);
    let service_key = cluster.status()["service_key"].clone();
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let sources: Vec<_> =
        ["lib", "ms", "dbqs"].iter().flat_map(|dir| files_under(&workspace.join(dir))).collect();
    assert!(sources.len() > 50);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let ids: Vec<_> = runtime.block_on(async {
        let (client, mut ids) = (cluster.client(), Vec::new());
        for source in &sources {
            let bytes = fs::read(source).unwrap();
            ids.push((client.blobs().put(&bytes[..]).await.unwrap(), bytes));
        }
        ids
    });
    write_noise(&cluster.path("large"), 256 << 20);
    let large = cluster.rota.ok("blob put large --timeout 60s");

    let load = Load::start(&cluster, NO_TIMEOUTS);
    for founder in 0..4 {
        let joiner = cluster.admit();
        cluster.submit("revoke", &format!("--key {}", cluster.nodes[founder].key));
        cluster.nodes[founder].wait_until_it_says("can be switched off");
        cluster.nodes[founder].stop();
        cluster.nodes[joiner].wait_until_ready();
        load.wait_for_progress();
    }
    assert_eq!(load.verify(&cluster), 0, "calls timed out");

    // The profile is the original one, and knows only the founders.
    let seed = format!("--seed {}", cluster.nodes[7].address);
    cluster.rota.fails("status --timeout 1s", 3, "--seed");
    cluster.rota.ok(&format!("blob get {large} --out copy --timeout 60s {seed}"));
    assert_eq!(hash_of(&cluster.path("copy")), hash_of(&cluster.path("large")));
    for (id, bytes) in ids {
        assert_eq!(cluster.rota.bytes(&format!("blob get {id} {seed}")), bytes);
    }
    let status = cluster.status();
    assert_eq!(status["service_key"], service_key);
    assert_eq!(status["members"].as_array().unwrap().len(), 4);
    for (index, founder) in cluster.nodes[..4].iter().enumerate() {
        assert_eq!(cluster.is_active(&status, index), None);
        assert_eq!(files_under(&founder.path("data/values")), [] as [&Path; 0]);
        assert_eq!(files_under(&founder.path("secrets")), [] as [&Path; 0]);
        for table in [Table::Index, Table::Values, Table::Log, Table::Blocks] {
            assert!(founder.stored(table).is_empty(), "{} keeps {table:?}", founder.name);
        }
    }
}

#[test]
fn a_revocation_waits_for_a_replacement_without_unsettling_the_cluster() {
    let mut cluster = Cluster::found(4, BRISK);
    cluster.submit("revoke", &format!("--key {}", cluster.nodes[0].key));
    let status = cluster.status();
    assert_eq!(
        (status["settled"].as_bool(), cluster.is_active(&status, 0)),
        (Some(true), Some(true))
    );
    assert!(cluster.rota.ok("status").contains("for more members"));
    cluster.sign("set", "--out set.cert f=2");
    assert!(cluster.rota.ok("cluster submit set.cert --timeout 60s").contains("setting f=2"));

    cluster.admit();
    cluster.wait_for_member(0, None);
}

#[test]
fn a_node_that_stays_away_is_removed_and_learns_so_when_it_returns() {
    let mut cluster = Cluster::found(4, &format!("{BRISK} epoch=1s remove_after=1s"));
    fs::write(cluster.path("value"), "kept").unwrap();
    let joiner = cluster.admit();
    for n in 0..20 {
        cluster.rota.ok(&format!("object put name{n} value"));
    }
    cluster.wait_for_member(joiner, Some(true));
    cluster.nodes[joiner].wait_until_ready();
    cluster.nodes[joiner].kill();
    assert!(!cluster.nodes[joiner].stored(Table::Index).is_empty());
    wait_until("the node to be dropped", || {
        let status = cluster.status();
        cluster.is_active(&status, joiner).is_none()
            && status["leaving"].as_array().unwrap().is_empty()
    });

    // Its admission has not run out, but it is spent.
    cluster.nodes[joiner].start();
    cluster.nodes[joiner].wait_until_it_says("can be switched off");
    cluster.nodes[joiner].stop();
    assert!(cluster.nodes[joiner].stored(Table::Index).is_empty());

    cluster.sign("admit", "--out n4.cert n4/request.toml");
    cluster.nodes[joiner].start();
    cluster.wait_for_member(joiner, Some(true));
}

#[test]
fn f_rises_and_falls_by_certificate() {
    let cluster = Cluster::found(7, BRISK);
    let load = Load::start(&cluster, NO_TIMEOUTS);
    cluster.sign("set", "--out old.cert lease=6s");
    for (f, replicas) in [(2, 7), (1, 4)] {
        cluster.submit("set", &format!("f={f} f_ms={f}"));
        wait_until("the change to settle", || cluster.status()["settled"] == true);
        assert_eq!(cluster.rota.ok("locate object any").lines().count(), replicas);
        let status = cluster.status();
        assert_eq!(
            status["members"].as_array().unwrap().iter().filter(|m| m["committee"] == true).count(),
            replicas
        );
        load.wait_for_progress();
    }
    cluster.rota.fails("cluster submit old.cert", 4, "newer settings");
    assert_eq!(load.verify(&cluster), 0, "calls timed out");
}
