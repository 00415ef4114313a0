//! Backups, restores, and the recovery of a cluster that has lost too much.

use std::fs::{self, File};
use std::time::Duration;

use rota_client::kv::{self, Keys, Put, Range, Txn};
use rota_client::{Client, Error};
use rota_harness::{BRISK, Cluster, Node, hash_of, wait_until, whole_machine, write_noise};
use serde_json::Value;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

const KEYSPACES: usize = 12;

const BLOBS: u32 = 300;

/// Some of everything, with `cluster`'s files `large` and `value` as the models.
struct Stock {
    blob: String,
    owner: String,
}

fn patient(cluster: &Cluster) -> Client {
    cluster.client().with_timeout(Duration::from_secs(60))
}

fn json(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&cluster.rota.ok(&format!("{line} --json --timeout 60s"))).unwrap()
}

impl Stock {
    fn store(cluster: &Cluster, runtime: &Runtime) -> Self {
        write_noise(&cluster.path("large"), 5 << 19);
        write_noise(&cluster.path("value"), 100_000);
        let owner = cluster.add_client("writer", "writer");
        for line in [
            "object put theirs value --profile writer.toml",
            "object put gone value",
            "object delete gone",
            "kv put leased yes --ttl 1h",
            "kv put deleted x",
            "kv delete deleted",
        ] {
            cluster.rota.ok(&format!("{line} --timeout 60s"));
        }
        runtime.block_on(async {
            let (client, mut puts) = (patient(cluster), JoinSet::new());
            for n in 0..BLOBS {
                let client = client.clone();
                puts.spawn(async move { client.blobs().put(&n.to_be_bytes()[..]).await.unwrap() });
            }
            for n in 0..KEYSPACES {
                let txn = (0..100u8)
                    .fold(Txn::new(), |txn, key| txn.then(Put::new([key], vec![n as u8; 200])));
                client.keyspace(&n.to_string()).txn(txn).await.unwrap();
            }
            client.keyspace("default").put("largest", vec![7; 1_500_000]).await.unwrap();
            puts.join_all().await;
        });
        Self { blob: cluster.rota.ok("blob put large --timeout 60s"), owner }
    }

    fn assert_in(&self, cluster: &Cluster, runtime: &Runtime) {
        write_noise(&cluster.path("large"), 5 << 19);
        write_noise(&cluster.path("value"), 100_000);
        cluster.rota.ok(&format!("blob get {} --out copy --timeout 60s", self.blob));
        assert_eq!(hash_of(&cluster.path("copy")), hash_of(&cluster.path("large")));
        let object = cluster.rota.bytes(&format!("object get theirs --owner {}", self.owner));
        assert!(object == fs::read(cluster.path("value")).unwrap());
        assert!(cluster.rota.bytes("kv get largest") == vec![7; 1_500_000]);
        assert!(json(cluster, "kv get leased")["lease"].is_string());
        cluster.rota.fails("kv get deleted", 1, "no key");
        runtime.block_on(async {
            let client = patient(cluster);
            for n in 0..KEYSPACES {
                let page = client
                    .keyspace(&n.to_string())
                    .range(Range::new(Keys::prefix("")))
                    .await
                    .unwrap();
                assert!(
                    page.entries.len() == 100
                        && page.entries.iter().all(|entry| entry.value == vec![n as u8; 200])
                );
            }
        });
        // A second backup is the one way to count all that is there.
        let again = json(cluster, "backup again.rota");
        assert_eq!(
            (again["objects"].as_u64(), again["chunks"].as_u64()),
            (Some(2), Some(u64::from(BLOBS) + 4))
        );
    }
}

#[test]
fn a_backup_of_a_cluster_that_is_then_destroyed_restores_into_a_new_one() {
    let (mut old, runtime) = (Cluster::found(5, BRISK), Runtime::new().unwrap());
    let stock = Stock::store(&old, &runtime);
    old.nodes[0].kill();
    let backup = old.rota.bytes("backup - --timeout 60s");
    old.rota.fails("backup admin.toml", 2, "is no backup");
    old.rota.fails("backup denied.rota --profile writer.toml", 4, "lacks the role admin");
    assert!(!old.path("denied.rota").exists());
    fs::write(old.path("own.rota"), &backup).unwrap();
    let refusal = old.rota.run("restore own.rota --profile writer.toml").stderr;
    let refusal = String::from_utf8(refusal).unwrap();
    assert!(refusal.contains("lacks the role") && !refusal.contains("not complete"), "{refusal}");
    let old_cluster = fs::read(old.path("cluster.toml")).unwrap();
    drop(old);

    let new = Cluster::found(4, BRISK);
    fs::write(new.path("old.toml"), old_cluster).unwrap();
    new.rota.fails("cluster pin --genesis genesis.toml --out old.toml", 2, "of another cluster");
    let mut flipped = backup.clone();
    flipped[backup.len() - 100] ^= 1;
    for (bytes, cause) in [
        (&backup[..backup.len() - 38], "cut short"),
        (&flipped, "damaged"),
        (&backup.repeat(2), "damaged"),
        (&backup[1..], "not a backup"),
    ] {
        fs::write(new.path("bad.rota"), bytes).unwrap();
        new.rota.fails("restore bad.rota", 2, cause);
    }
    assert_eq!(json(&new, "backup empty.rota")["bytes"], 0, "a bad file has changed the cluster");

    fs::write(new.path("good.rota"), backup).unwrap();
    new.rota.fails("backup good.rota", 2, "of the same cluster");
    assert_eq!(json(&new, "restore good.rota --check")["items"], KEYSPACES + 1);
    let piped = new
        .rota
        .command("restore - --timeout 60s")
        .stdin(File::open(new.path("good.rota")).unwrap())
        .output();
    assert!(piped.unwrap().status.success());
    stock.assert_in(&new, &runtime);
}

#[test]
#[ignore = "keeps two cores busy; .ci/run runs it"]
fn a_backup_has_every_key_of_an_arc_that_is_too_crowded_for_one_list() {
    // Over four arcs, that is more than 2,048 in at least one.
    const CHUNKS: u32 = 8400;
    let _alone = whole_machine();
    let (cluster, runtime) = (Cluster::found(4, BRISK), Runtime::new().unwrap());
    runtime.block_on(async {
        let (client, mut puts) = (patient(&cluster), JoinSet::new());
        for first in 0..200 {
            let client = client.clone();
            puts.spawn(async move {
                for n in (first..CHUNKS).step_by(200) {
                    client.blobs().put(&n.to_be_bytes()[..]).await.unwrap();
                }
            });
        }
        puts.join_all().await;
    });
    assert_eq!(json(&cluster, "backup all.rota")["chunks"], CHUNKS);
}

#[test]
fn a_restore_beneath_a_live_watcher_makes_it_resync_and_leaves_others_objects_alone() {
    let (cluster, runtime) = (Cluster::found(4, BRISK), Runtime::new().unwrap());
    let (rota, owner) = (&cluster.rota, cluster.add_client("writer", "writer"));
    let write = |value: &str| {
        fs::write(cluster.path("value"), value).unwrap();
        for line in [
            &format!("kv put key {value}"),
            "object put ours value",
            "object put theirs value --profile writer.toml",
        ] {
            rota.ok(line);
        }
    };
    rota.ok("backup b.rota");
    write("old");
    rota.ok("backup b.rota");
    write("new");
    rota.ok("kv put later x");
    std::os::unix::fs::symlink("b.rota", cluster.path("latest.rota")).unwrap();
    rota.fails("backup latest.rota --profile writer.toml", 4, "lacks the role");

    let mut watch = runtime.block_on(async {
        patient(&cluster).keyspace("default").watch(Keys::prefix("")).await.unwrap()
    });
    let watcher = runtime.spawn(async move { watch.next().await });
    assert_eq!(json(&cluster, "restore b.rota")["kept_objects"], 1);
    let end = runtime.block_on(watcher).unwrap();
    assert!(matches!(end, Err(Error::Kv(kv::Error::Compacted(10_000_000_004)))), "{end:?}");
    let lines =
        ["kv list", "kv get key", "object get ours", &format!("object get theirs --owner {owner}")];
    assert_eq!(lines.map(|line| rota.ok(line)), ["key", "old", "old", "new"]);
}

#[test]
fn two_of_four_nodes_are_lost_for_good_and_the_other_two_have_every_acknowledged_write() {
    let (mut old, runtime) = (Cluster::found(4, BRISK), Runtime::new().unwrap());
    let stock = Stock::store(&old, &runtime);
    // One survivor has had to catch up, and the other misses the last write.
    for survivor in [0, 1] {
        old.nodes[survivor].kill();
        old.rota.ok(&format!("kv put missed by{survivor} --keyspace only{survivor} --timeout 60s"));
        if survivor == 0 {
            old.nodes[0].start();
            old.nodes[0].wait_until_ready();
        }
    }
    old.nodes[2..].iter_mut().for_each(Node::kill);
    fs::remove_dir_all(old.path("n2")).unwrap();
    old.rota.fails("status --timeout 3s", 3, "rota authority fence");
    let stuck = old.rota.run("status --timeout 3s --json");
    let report: Value = serde_json::from_slice(&stuck.stdout).unwrap();
    assert!(stuck.status.code() == Some(3) && report["concerns"][0]["remedy"].is_string());
    old.nodes[0].kill();

    old.rota.ok("authority fence --dir auth --cluster cluster.toml --out recovery.cert");
    let new = Cluster::found(4, BRISK);
    let salvages = [0, 1].map(|n| new.path(&format!("n{n}.salvage")).display().to_string());
    for (n, salvage) in salvages.iter().enumerate() {
        old.rota.ok(&format!("node salvage --dir n{n} --cert recovery.cert --out {salvage}"));
    }
    let over_another = format!("node salvage --dir n1 --cert recovery.cert --out {}", salvages[0]);
    old.rota.fails(&over_another, 2, "is a salvage");
    old.rota.fails(&format!("backup {}", salvages[0]), 2, "is a salvage");
    assert_eq!(new.rota.run("restore n1.salvage --check").status.code(), Some(2));
    assert!(
        new.rota
            .ok("restore n1.salvage --check --accept-loss")
            .contains("100% of the data may lack")
    );
    new.rota.fails("restore n1.salvage", 2, "--accept-loss");
    assert!(
        new.rota
            .ok("restore n1.salvage n0.salvage --check")
            .contains("no acknowledged write is missing")
    );
    new.rota.ok("restore n1.salvage n0.salvage --timeout 60s");
    stock.assert_in(&new, &runtime);
    assert_eq!(
        [0, 1].map(|n| new.rota.ok(&format!("kv get missed --keyspace only{n}"))),
        ["by0", "by1"]
    );
    new.rota.ok("kv put it serves");

    // A node that was thought lost would make a quorum with the survivors.
    [0, 1, 3].into_iter().for_each(|n| old.nodes[n].start());
    old.nodes[3].wait_until_it_says("fenced off");
    wait_until("the old profile to be refused", || {
        old.rota.run("kv put split brain").status.code() == Some(4)
    });
    old.rota.fails("status", 4, "has ended this cluster");
}
