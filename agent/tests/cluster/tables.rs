//! Tables from the command line.

use std::fs;

use rota_core::Table;
use rota_harness::{BRISK, Cluster, wait_until};
use serde_json::{Value, json};

fn row(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&cluster.rota.ok(&format!("table get {line} --json --timeout 60s")))
        .unwrap()
}

/// It stops the node to look.
fn stored_records(cluster: &mut Cluster, node: usize) -> usize {
    cluster.nodes[node].wait_until_ready();
    cluster.nodes[node].stop();
    let items = cluster.nodes[node].stored(Table::Index).len();
    cluster.nodes[node].start();
    items
}

#[test]
fn concurrent_writers_of_different_columns_both_survive_until_one_is_removed() {
    let cluster = Cluster::found(5, BRISK);
    let (first, second) =
        (cluster.add_client("first", "writer"), cluster.add_client("second", "writer"));
    cluster.rota.fails("table get t r", 1, "no such table");
    cluster.rota.fails("table create t --profile first.toml", 4, "admin");
    cluster.rota.ok(&format!("table create t --writer {first} --writer {second} --timeout 60s"));
    cluster.rota.fails("table create t --consistency eventual", 2, "already");
    cluster.rota.fails("table get t r", 1, "no row");

    std::thread::scope(|scope| {
        for (writer, route) in
            [("first", String::new()), ("second", format!("--via {}", cluster.seed()))]
        {
            let rota = &cluster.rota;
            scope.spawn(move || {
                for n in 0..10 {
                    rota.ok(&format!(
                        "table put t r {writer}={n} --profile {writer}.toml --timeout 60s {route}"
                    ));
                }
            });
        }
    });
    assert_eq!(row(&cluster, "t r"), json!({ "first": "9", "second": "9" }));

    let writers = cluster.rota.ok(&format!("table writers t --remove {second} --timeout 60s"));
    assert!(writers.contains(&first) && !writers.contains(&second));
    let again = cluster.rota.run(&format!("table writers t --remove {second} --timeout 60s"));
    assert!(String::from_utf8_lossy(&again.stderr).contains("was not one of the writers"));
    cluster.rota.ok("table create rota-bench-strong --timeout 60s");
    let bench = "bench --workload kv-get --table strong --profile first.toml --timeout 60s";
    cluster.rota.fails(bench, 4, &format!("--add {first}"));
    cluster.rota.fails(
        "table put t r second=x --profile second.toml",
        4,
        "not one of the table's writers",
    );
    cluster.rota.fails(
        "table delete t r --profile second.toml",
        4,
        "not one of the table's writers",
    );
    assert_eq!(
        row(&cluster, &format!("t r --via {}", cluster.seed())),
        json!({ "first": "9", "second": "9" })
    );
}

#[test]
fn columns_come_back_as_they_were_given_and_bad_ones_are_refused() {
    let cluster = Cluster::found(4, BRISK);
    cluster.rota.ok("table create t --consistency Eventual --timeout 60s");
    fs::write(cluster.path("value"), b"two\nb=lines\xff").unwrap();
    let put = cluster
        .rota
        .command("table put t r a=- c=x=y d=")
        .stdin(fs::File::open(cluster.path("value")).unwrap())
        .status();
    assert!(put.unwrap().success());
    // An eventual read may go to the replica that the write has yet to reach.
    wait_until("the row", || {
        cluster.rota.run("table get t r").stdout == b"a=two\\nb=lines\\xff\nc=x=y\nd=\n"
    });
    assert_eq!(cluster.rota.bytes("table get t r a"), b"two\nb=lines\xff");
    cluster.rota.ok("table delete t r a d");
    wait_until("the deletion", || row(&cluster, "t r") == json!({ "c": "x=y" }));

    let too_many: String = (0..=1024).map(|n| format!(" {n}=v")).collect();
    for (line, cause) in [
        ("table put t r novalue", "COLUMN=VALUE"),
        ("table put t r =v", "a column's name"),
        ("table put t r a=1 a=2", "twice"),
        (&format!("table put t r{too_many}"), "1024 columns"),
        (&format!("table get t {}", "r".repeat(1025)), "a row's name"),
        (&format!("table create {}", "t".repeat(129)), "a table's name"),
    ] {
        cluster.rota.fails(line, 2, cause);
    }
}

#[test]
fn a_replica_that_was_down_is_repaired_and_brings_no_collected_row_back() {
    let mut cluster =
        Cluster::found(4, &format!("{BRISK} inactive_after=10000 tombstone_grace=20s"));
    fs::write(cluster.path("value"), "value").unwrap();
    for line in ["table create t", "table put t old a=1 b=2", "object put old value"] {
        cluster.rota.ok(&format!("{line} --timeout 60s"));
    }
    wait_until("n0 to have both", || stored_records(&mut cluster, 0) == 2);
    cluster.nodes[0].kill();
    for line in ["table delete t old", "object delete old", "table put t new c=3"] {
        cluster.rota.ok(&format!("{line} --timeout 60s"));
    }
    for node in 1..4 {
        let collected = || cluster.nodes[node].log().matches("collected tombstones").count() > 0;
        wait_until("the tombstones to go", collected);
    }
    for node in 1..4 {
        wait_until("only the new row to be left", || stored_records(&mut cluster, node) == 1);
    }
    let (stale, fresh) = (cluster.nodes[0].stored(Table::Index), {
        cluster.nodes[1].kill();
        cluster.nodes[1].stored(Table::Index)
    });
    assert_eq!((stale.len(), fresh.len()), (2, 1));

    cluster.nodes[0].start();
    cluster.rota.fails("table get t old --timeout 60s", 1, "no row");
    cluster.rota.fails("object get old --timeout 60s", 1, "no object");
    cluster.nodes[0].wait_until_ready();
    cluster.nodes[0].stop();
    assert_eq!(cluster.nodes[0].stored(Table::Index), fresh);
}

#[test]
fn a_backup_brings_tables_to_another_cluster() {
    let (old, new) = (Cluster::found(4, BRISK), Cluster::found(4, BRISK));
    let writer = old.add_client("writer", "writer");
    old.rota.ok(&format!("table create t --writer {writer} --timeout 60s"));
    for line in [
        "table put t kept a=1 b=2 --profile writer.toml",
        "table delete t kept b",
        "table put t gone a=1",
        "table delete t gone",
        "backup file",
    ] {
        old.rota.ok(&format!("{line} --timeout 60s"));
    }
    new.rota.ok(&format!("restore {} --timeout 60s", old.path("file").display()));
    assert_eq!(row(&new, "t kept"), json!({ "a": "1" }));
    new.rota.fails("table get t gone", 1, "no row");
    assert!(new.rota.ok("table writers t").contains(&writer));
}
