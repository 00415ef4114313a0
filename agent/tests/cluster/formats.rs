//! What each format of Rota's has stored still opens. `testing/fixtures/N/cluster.tar.gz` is a whole cluster, with its
//! authority, its profiles and a backup. Its keys protect nothing.

use std::fs;
use std::path::Path;
use std::process::Command;

use nfs3_client::nfs3_types::nfs3::nfs_fh3;
use rota_core::ClusterVersion;
use rota_harness::nfs::NfsGateway;
use rota_harness::{Cluster, Node, Rota, wait_for, wait_until, whole_machine};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

/// The newest that has been released. Raising it has the next run record its fixture.
const FORMAT: u8 = 1;
const NODES: usize = 7;
const TOGETHER: u8 = 8;
const SETTINGS: &str = "min_epoch=100ms inactive_after=1000 f_attested=2 mobile_model=cum \
     mobile_delay=400ms mobile_period=1700ms";

/// The addresses are part of the fixture, so they are ones that no other test takes.
fn address(node: usize) -> String {
    format!("127.0.71.{}:7001", node + 1)
}

fn tar(flags: &str, archive: &Path, dir: &Path, rest: &[&str]) {
    assert!(
        Command::new("tar")
            .arg(flags)
            .arg(archive)
            .arg("-C")
            .arg(dir)
            .args(rest)
            .status()
            .unwrap()
            .success()
    );
}

/// Large enough for a file of its own.
fn value() -> Vec<u8> {
    "0123456789".repeat(7000).into()
}

/// Objects that start together share one signature, through a Merkle tree, and go into packs.
fn put_together(cluster: &Cluster) {
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (client, mut puts) = (cluster.client(), JoinSet::new());
        for n in 0..TOGETHER {
            let (client, object) =
                (client.clone(), client.objects().own(&format!("o{n}")).unwrap());
            puts.spawn(async move { client.objects().put(&object, vec![n; 8000]).await.unwrap() });
        }
        puts.join_all().await;
    });
}

fn record(archive: &Path) {
    let init = |rota: &Rota, index, flags: &str| {
        let flags = format!("--http {} {flags}", address(index));
        Node::init_at(rota, index, address(index), ["fjall", "sled"][index % 2], &flags)
    };
    let mut cluster = Cluster::found_by(NODES, SETTINGS, init);
    fs::write(cluster.path("value"), value()).unwrap();
    fs::write(cluster.path("blob"), cluster.rota.ok("blob put value")).unwrap();
    let gone = cluster.add_client("gone", "writer --quota 1GiB");
    for line in [
        "object put object value",
        "object put deleted value",
        "object delete deleted",
        "kv put key old",
        "kv put key new",
        "table create table",
        "table put table row a=1 b=2",
        "table delete table row b",
        "attested put name value",
        "attested get name --receipt receipt",
        "register write register value",
        "kv put billed 1 --profile gone.toml",
    ] {
        cluster.rota.ok(&format!("{line} --timeout 60s"));
    }
    put_together(&cluster);
    let gateway = NfsGateway::start(&cluster.rota, "");
    let handle = Runtime::new()
        .unwrap()
        .block_on(async { gateway.mount("/").await.put(Path::new("dir/file"), &value()).await });
    fs::write(cluster.path("handle"), &*handle.data).unwrap();
    cluster.submit("revoke", &format!("--key {gone}"));
    cluster.rota.ok("backup backup");
    cluster.sign("set", "--out set.cert lease=7m");
    cluster.wait_until_ready();
    cluster.nodes.iter_mut().for_each(Node::stop);
    fs::create_dir_all(archive.parent().unwrap()).unwrap();
    tar(
        "-czSf",
        archive,
        &cluster.path(""),
        &["--exclude=./*.log", "--owner=0", "--group=0", "--numeric-owner", "."],
    );
}

/// All that a backup has too. Of the `added` files, it writes the last and expects the rest.
fn check_contents(rota: &Rota, old: &Path, owner: &str, added: &[&str]) {
    let blob = fs::read_to_string(old.join("blob")).unwrap();
    for line in [format!("blob get {blob}"), format!("object get object --owner {owner}")] {
        assert!(rota.bytes(&format!("{line} --timeout 60s")) == value(), "{line}");
    }
    for n in 0..TOGETHER {
        let line = format!("object get o{n} --owner {owner} --timeout 60s");
        assert!(rota.bytes(&line) == [n; 8000], "{line}");
    }
    rota.fails(&format!("object get deleted --owner {owner}"), 1, "deleted");
    assert_eq!(
        ["kv get key", "table get table row"].map(|line| rota.ok(&format!("{line} --timeout 60s"))),
        ["new", "a=1"]
    );
    let gateway = NfsGateway::start(rota, "");
    let tree = Runtime::new().unwrap().block_on(async {
        let mut mount = gateway.mount("/").await;
        mount.put(Path::new(added[added.len() - 1]), b"new").await;
        mount.tree(mount.root()).await
    });
    let added = added.iter().map(|name| (name.into(), b"new".into()));
    assert!(tree == [("dir/file".into(), value())].into_iter().chain(added).collect::<Vec<_>>());
}

fn open(archive: &Path) {
    let dir = tempfile::tempdir().unwrap();
    let rota = Rota::at(dir.path()).with_profile("admin.toml");
    tar("-xzf", archive, dir.path(), &["--no-same-owner"]);
    let nodes: Vec<_> = (0..NODES)
        .map(|n| {
            rota.spawn(&format!("node run --dir n{n} --cluster genesis.toml"), &format!("n{n}.log"))
        })
        .collect();
    let status: serde_json::Value =
        serde_json::from_str(&rota.ok("status --json --timeout 60s")).unwrap();
    let owner = status["client_key"].as_str().unwrap();
    check_contents(&rota, dir.path(), owner, &["other"]);
    assert!(rota.bytes("attested get name --timeout 60s") == value());
    assert!(rota.ok("attested verify receipt").contains("70000 bytes"));
    assert_eq!(
        wait_for("the register", || Some(rota.run("register read register"))
            .filter(|it| it.status.code() != Some(3)))
        .stdout,
        b"value"
    );
    rota.fails("kv get key --profile gone.toml", 4, "revoked");
    let (gateway, handle) = (
        NfsGateway::start(&rota, ""),
        nfs_fh3 { data: fs::read(dir.path().join("handle")).unwrap().into() },
    );
    assert!(
        Runtime::new().unwrap().block_on(async { gateway.mount("/").await.read(&handle).await })
            == value()
    );
    rota.ok("cluster submit set.cert --timeout 60s");
    rota.ok("authority client --dir auth --cluster cluster.toml --name new --role \
         reader --out new.toml");
    wait_until("the setting", || {
        rota.ok("status --profile new.toml --timeout 60s").contains("lease=7m")
    });
    let newest = ClusterVersion::NEWEST;
    rota.ok(&format!(
        "authority set --dir auth --cluster cluster.toml --out up.cert version={newest}"
    ));
    rota.ok("cluster submit up.cert --timeout 60s");
    wait_until("the raise", || {
        rota.ok("status --timeout 60s").contains(&format!("version={newest}"))
    });
    check_contents(&rota, dir.path(), owner, &["other", "raised"]);
    assert!((0..NODES).all(|n| !dir.path().join(format!("n{n}/data.damaged")).exists()));
    drop(nodes);

    let fresh = Cluster::found(4, "min_epoch=100ms inactive_after=1000");
    fresh.rota.ok(&format!("restore {} --timeout 60s", dir.path().join("backup").display()));
    check_contents(&fresh.rota, dir.path(), owner, &["other"]);
}

#[test]
fn a_cluster_and_a_backup_of_each_format_open_whole() {
    let _machine = whole_machine();
    let archive = |format| {
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("../testing/fixtures/{format}/cluster.tar.gz"))
    };
    // Format 1's was recorded by release 1, and today's code must never take its place.
    if FORMAT > 1 && !archive(FORMAT).exists() {
        record(&archive(FORMAT));
        panic!("this format had no fixture; commit the one that has now been recorded");
    }
    (1..=FORMAT).for_each(|format| open(&archive(format)));
}
