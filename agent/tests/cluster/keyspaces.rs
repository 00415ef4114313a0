//! Backups and restores of single keyspaces, and the limits of their history.

use std::fs::{self, File};

use rota_harness::{BRISK, Cluster};
use serde_json::{Value, json};

fn ok(cluster: &Cluster, line: &str) -> String {
    cluster.rota.ok(&format!("{line} --timeout 60s"))
}

fn json(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&ok(cluster, &format!("{line} --json"))).unwrap()
}

#[test]
fn one_keyspace_is_rolled_back_and_nothing_else_is_touched() {
    const NAMES: [&str; 3] = ["a", "b", "default"];
    let cluster = Cluster::found(4, BRISK);
    let write = |value: &str| {
        fs::write(cluster.path("value"), value).unwrap();
        ok(&cluster, "object put name value");
        for name in NAMES {
            ok(&cluster, &format!("kv put key {value} --keyspace {name}"));
        }
    };
    let values = || NAMES.map(|name| ok(&cluster, &format!("kv get key --keyspace {name}")));
    let fails = |line: &str, cause| cluster.rota.fails(&format!("{line} --timeout 60s"), 2, cause);
    write("old");
    ok(&cluster, "backup all.rota");
    let some = json(&cluster, "backup some.rota --keyspace b --keyspace unused --keyspace a");
    assert_eq!([&some["items"], &some["objects"]], [3, 0]);
    assert_eq!(
        json(&cluster, "restore --check some.rota")["keyspaces"],
        json!(["a", "b", "unused"])
    );
    fails("backup all.rota --keyspace a", "holds more than these keyspaces");
    fails("backup some.rota --keyspace a", "holds more than these keyspaces");

    write("new");
    fails(
        "restore some.rota --keyspace a --keyspace c",
        r#"no keyspace "c"; it has "a", "b", "unused""#,
    );
    fails(
        "restore all.rota --keyspace a --keyspace c",
        r#"no keyspace "c"; it has "a", "default" and 1 "#,
    );
    let whole = fs::read(cluster.path("some.rota")).unwrap();
    let (&last, cut) = whole.split_last().unwrap();
    for (bytes, cause) in [
        (cut.to_vec(), "cut short"),
        ([cut, &[!last]].concat(), "damaged"),
        ([&whole[..], &[0]].concat(), "damaged"),
    ] {
        fs::write(cluster.path("bad.rota"), bytes).unwrap();
        fails("restore bad.rota", cause);
    }
    assert_eq!(values(), ["new"; 3]);

    assert_eq!(json(&cluster, "restore all.rota --keyspace a")["items"], 1);
    assert_eq!(values(), ["old", "new", "new"]);
    write("newer");
    let mut piped = cluster.rota.command("restore - --keyspace b --timeout 60s");
    assert!(
        piped
            .stdin(File::open(cluster.path("some.rota")).unwrap())
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(values(), ["newer", "old", "newer"]);

    ok(&cluster, "kv put key since --keyspace unused");
    ok(&cluster, "restore some.rota");
    assert_eq!(values(), ["old", "old", "newer"]);
    assert_eq!(ok(&cluster, "kv list --keyspace unused"), "");
    assert_eq!(ok(&cluster, "object get name"), "newer");
}

#[test]
fn retain_shows_the_limits_and_changes_those_that_it_is_given() {
    let cluster = Cluster::found(4, BRISK);
    let limits = |flags: &str| {
        let shown = json(&cluster, &format!("kv retain {flags}"));
        ["revisions", "bytes"].map(|field| shown[field].as_u64().unwrap())
    };
    assert_eq!(limits(""), [1_000_000, 5 << 30]);
    assert_eq!(limits("--size 1MiB"), [1_000_000, 1 << 20]);
    assert_eq!(limits("--revisions 2"), [2, 1 << 20]);
    assert_eq!([limits(""), limits("--keyspace other")], [[2, 1 << 20], [1_000_000, 5 << 30]]);
    (0..4).for_each(|_| _ = ok(&cluster, "kv incr key"));
    assert!(ok(&cluster, "kv retain").contains("has revisions 3 to 5"));
    cluster.rota.fails("kv retain --size 100", 2, "with a unit");
}
