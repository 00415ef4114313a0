//! Real nodes on hosts of their own: network namespaces on a bridge, inside a namespace that reaches
//! nothing else. They need Linux, user namespaces, iproute2, nftables and ethtool, so they run only
//! on request: `cargo test --workspace --test hosts -- --ignored`.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;
use std::time::Duration;

use rota_client::kv::Keys;
use rota_harness::hosts::chaos;
use rota_harness::hosts::lab::{self, Lab, shell};
use rota_harness::{BRISK, Cluster, Node, hash_of, wait_until, write_noise};

fn in_a_lab(test: impl FnOnce()) {
    let name = std::thread::current().name().unwrap().to_owned();
    lab::isolated(&["--ignored", "--exact", &name, "--nocapture"], test);
}

#[test]
#[ignore = "needs namespaces"]
fn a_short_run_of_chaos_is_linearizable() {
    in_a_lab(|| chaos::run(0, Duration::ZERO, |_| {}));
}

#[test]
#[ignore = "needs namespaces"]
fn the_cluster_returns_on_new_addresses_behind_the_same_names() {
    in_a_lab(|| {
        let mut lab = Lab::found(4, BRISK);
        lab.cluster.rota.ok("kv put key value --timeout 60s");
        for moved in [0..1, 0..4] {
            moved.clone().for_each(|host| lab.cluster.nodes[host].kill());
            moved.clone().for_each(|host| lab.renumber(host));
            moved.for_each(|host| lab.cluster.nodes[host].start());
            lab.cluster.wait_until_ready();
            assert_eq!(lab.cluster.rota.ok("kv get key --timeout 60s"), "value");
        }
    });
}

#[test]
#[ignore = "needs namespaces"]
fn every_member_moves_in_turn_while_no_name_resolves() {
    in_a_lab(|| {
        let (mut lab, runtime) = (Lab::found(4, ""), tokio::runtime::Runtime::new().unwrap());
        lab.cluster.wait_until_ready();
        let client = runtime.block_on(async { lab.cluster.client() });
        let keyspace = client.with_timeout(Duration::from_secs(60)).keyspace("default");
        runtime.block_on(keyspace.put("key", "before")).unwrap();
        for host in 0..4 {
            lab.cluster.nodes[host].stop();
            lab.renumber_without_names(host);
            // It takes all three others.
            runtime.block_on(keyspace.put("key", host.to_string())).unwrap();
            lab.cluster.nodes[host].start();
            lab.cluster.wait_until_ready();
        }
    });
}

#[test]
#[ignore = "needs namespaces"]
fn large_values_arrive_with_a_small_mtu_and_no_offloads() {
    in_a_lab(|| {
        let lab = Lab::found(4, BRISK);
        lab.cluster.wait_until_ready();
        let shrink = |link| {
            format!(
                "ip link set {link} mtu 1280; ethtool -K {link} tx off gso off gro off \
                 tx-udp-segmentation off"
            )
        };
        for host in 0..4 {
            lab.on(host, &shrink("eth0".to_owned()));
            shell(&shrink(format!("port{host}")));
        }
        shell(&shrink("bridge0".to_owned()));
        let cluster = &lab.cluster;
        write_noise(&cluster.path("blob"), 8 << 20);
        let id = cluster.rota.ok("blob put blob --timeout 60s");
        cluster.rota.ok(&format!("blob get {id} --out copy --timeout 60s"));
        assert_eq!(hash_of(&cluster.path("copy")), hash_of(&cluster.path("blob")));
        // The nodes' own connections began before the change, and carry this.
        let value = "x".repeat(100_000);
        cluster.rota.ok(&format!("kv put key {value} --timeout 60s"));
        assert!(cluster.rota.ok("kv get key --timeout 60s") == value);
    });
}

#[test]
#[ignore = "needs namespaces"]
fn leases_and_calls_hold_while_a_node_is_filled_over_slow_links() {
    in_a_lab(|| {
        let mut lab = Lab::found(4, "epoch=3s min_epoch=1s lease=5s");
        write_noise(&lab.cluster.path("blob"), 16 << 20);
        lab.cluster.rota.ok("blob put blob --timeout 60s");
        lab.cluster.wait_until_ready();
        let (logs, joiner) = (
            lab.cluster.nodes.iter().map(|node| node.log().len()).collect::<Vec<_>>(),
            lab.add_host(),
        );
        (0..=joiner).for_each(|host| lab.throttle(host, 2000));
        lab.cluster.nodes[joiner].start();
        let mut count = 0;
        wait_until("the joiner to be ready", || {
            count += 1;
            assert_eq!(lab.cluster.rota.ok("kv incr n"), count.to_string());
            lab.cluster.nodes[joiner].get("/readyz").is_some_and(|(code, _)| code == 200)
        });
        for (node, before) in lab.cluster.nodes.iter().zip(logs) {
            assert!(!node.log()[before..].contains("waiting for a lease"), "{}", node.log());
        }
    });
}

#[test]
#[ignore = "needs namespaces"]
fn a_node_whose_disk_is_full_says_so_and_resumes_once_there_is_room() {
    in_a_lab(|| {
        let mut lab = Lab::found(4, BRISK);
        let (cluster, mount) = (&mut lab.cluster, "mount -t tmpfs -o size=6m tmpfs");
        cluster.nodes[0].wait_until_ready();
        cluster.nodes[0].stop();
        let dir = cluster.path("n0").display().to_string();
        shell(&format!(
            "mv {dir} {dir}.old; mkdir {dir}; {mount} {dir}; cp -a --sparse=always \
             {dir}.old/. {dir}"
        ));
        cluster.nodes[0].start();
        cluster.nodes[0].wait_until_ready();
        write_noise(&cluster.path("blob"), 10 << 20);
        let id = cluster.rota.ok("blob put blob --timeout 60s");
        for _ in 0..2 {
            assert_eq!(cluster.nodes[0].process.take().unwrap().exit_code(), Some(3));
            let log = cluster.nodes[0].log();
            assert!(log.lines().last().unwrap().contains("No space left"), "{log}");
            cluster.nodes[0].start();
        }
        cluster.nodes[0].kill();

        shell(&format!("mount -o remount,size=200m {dir}"));
        cluster.nodes[0].start();
        cluster.nodes[0].wait_until_ready();
        assert!(!cluster.nodes[0].log().contains("incarnation"));
        cluster.nodes[1].kill();
        assert!(
            cluster.rota.bytes(&format!("blob get {id} --timeout 60s"))
                == fs::read(cluster.path("blob")).unwrap()
        );
        cluster.rota.ok("kv put key value --timeout 60s");
        cluster.nodes[0].kill();
        shell(&format!("umount {dir}"));
    });
}

/// Gives each node's `data/` a file system of this size, and returns where those are mounted.
fn move_to_own_disks(cluster: &mut Cluster, size: &str) -> Vec<String> {
    cluster.wait_until_ready();
    let disks: Vec<_> =
        cluster.nodes.iter().map(|it| it.path("data").display().to_string()).collect();
    for (node, dir) in cluster.nodes.iter_mut().zip(&disks) {
        node.stop();
        shell(&format!(
            "mv {dir} {dir}.old; mkdir {dir}; mount -t tmpfs -o size={size} tmpfs {dir}
            cp -a --sparse=always {dir}.old/. {dir}; mkdir {dir}/lost+found"
        ));
        node.start();
    }
    cluster.wait_until_ready();
    disks
}

/// Puts the file `value`.
fn put_value(cluster: &Cluster, key: usize) -> bool {
    let mut put = cluster.rota.command(&format!("kv put key{key} - --timeout 60s"));
    put.stdin(fs::File::open(cluster.path("value")).unwrap()).output().unwrap().status.success()
}

#[test]
#[ignore = "needs namespaces"]
fn small_disks_that_keys_have_filled_have_room_to_delete_them_all() {
    in_a_lab(|| {
        let mut lab = Lab::found(4, "");
        let cluster = &mut lab.cluster;
        let disks = move_to_own_disks(cluster, "128m");
        write_noise(&cluster.path("value"), 1_000_000);
        let stored = (0..128).take_while(|&key| put_value(cluster, key)).count();
        assert!((10..64).contains(&stored), "{stored}");

        let runtime = tokio::runtime::Runtime::new().unwrap();
        let delete = async { cluster.client().keyspace("default").delete(Keys::prefix("")).await };
        assert!(runtime.block_on(delete).unwrap() >= stored as u64);
        cluster.rota.ok("kv compact --timeout 60s");
        // Another 32 MiB are the ballast, which a node takes again once it has room.
        let has_room = |node: &Node| node.metric("rota_disk_full") == 0.0;
        wait_until("the space to return", || {
            cluster.nodes.iter().all(has_room) && disks.iter().all(|dir| free_mib(dir) > 64)
        });
        assert!(put_value(cluster, 0));
        for (node, dir) in cluster.nodes.iter_mut().zip(&disks) {
            node.stop();
            shell(&format!("umount {dir}"));
        }
    });
}

fn free_mib(dir: impl AsRef<Path>) -> u64 {
    let disk = rustix::fs::statvfs(dir.as_ref()).unwrap();
    (disk.f_bavail * disk.f_frsize) >> 20
}

#[test]
#[ignore = "needs namespaces"]
fn with_all_disks_full_reads_deletes_and_epochs_go_on_and_writes_return() {
    in_a_lab(|| {
        let mut lab = Lab::found(4, &format!("{BRISK} inactive_after=1000"));
        let cluster = &mut lab.cluster;
        let disks = move_to_own_disks(cluster, "600m");
        write_noise(&cluster.path("value"), 1_000_000);
        let rota = cluster.rota.clone();
        rota.ok("object put kept value");
        rota.ok("table create rows --timeout 60s");
        // Deleting these has to free over half of the reserve of 256 MiB, since the ballast is the other half.
        // Each is stored once.
        assert!((0..240).all(|key| put_value(cluster, key)));

        // Once the nodes have given back what they no longer need, another program takes nearly all the rest.
        wait_until("the disks to be at rest", || {
            let before: Vec<_> = disks.iter().map(free_mib).collect();
            std::thread::sleep(Duration::from_secs(12));
            disks.iter().zip(before).all(|(dir, before)| free_mib(dir).abs_diff(before) < 2)
        });
        for dir in &disks {
            shell(&format!("fallocate -l {}MiB {dir}/lost+found/other", free_mib(dir) - 8));
        }
        let all_say = |cluster: &Cluster, is_full: u8| {
            let says = |node: &Node| {
                node.get("/metrics")
                    .is_some_and(|(_, it)| it.contains(&format!("rota_disk_full {is_full}")))
            };
            wait_until("the disks' state", || cluster.nodes.iter().all(says));
        };
        all_say(cluster, 1);
        for line in ["kv put more value", "object put more value", "blob put value"] {
            rota.fails(line, 4, "disks are full");
        }
        rota.fails(
            &format!("table put rows row a=b --via {}", cluster.seed()),
            4,
            "disks are full",
        );
        cluster.nodes[0].stop();
        cluster.nodes[0].start();
        cluster.wait_until_ready();
        let epoch = cluster.status()["epoch"].as_u64().unwrap();
        wait_until("two epochs", || cluster.status()["epoch"].as_u64().unwrap() > epoch + 1);
        for line in ["kv get key0", "object get kept"] {
            assert!(rota.bytes(line) == fs::read(cluster.path("value")).unwrap());
        }
        rota.ok("object delete kept");
        (0..240).for_each(|key| drop(rota.ok(&format!("kv delete key{key} --timeout 60s"))));
        rota.ok("kv compact");

        all_say(cluster, 0);
        rota.ok("kv put more value");
        cluster.nodes.iter_mut().for_each(Node::kill);
        disks.iter().for_each(|dir| shell(&format!("umount {dir}")));
    });
}
