//! A profile is stolen. The runbook's entry for that is run as it is written.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use rota_client::kv::{Keys, Keyspace, LeaseId, Put, Range, Retention, Txn};
use rota_client::{Bytes, Error};
use rota_harness::{BRISK, Cluster, blocks, wait_for, wait_until};
use serde_json::Value;
use tokio::runtime::Runtime;

/// More than one slice of a delete, one page of a listing and one step of a revert.
const MANY: usize = 2200;
/// An admin holds its history all along.
const HELD: &str = "held app";
/// Nobody holds its history, so the thief can destroy it.
const FLOODED: &str = "flooded";
/// The thief deletes its keys and compacts it, which leaves a part of that revision's events.
const PRUNED: &str = "pruned";
/// The stolen profile's owner uses it, and another client writes after the thief.
const SHARED: &str = "shared";

type Contents = BTreeMap<Bytes, (Bytes, Option<LeaseId>)>;

async fn contents(keyspace: &Keyspace) -> Contents {
    let page = keyspace.range(Range::new(Keys::prefix("")).whole()).await.unwrap();
    page.entries.into_iter().map(|entry| (entry.key, (entry.value, entry.lease))).collect()
}

async fn put_many(keyspace: &Keyspace, prefix: &str, count: usize) {
    for first in (0..count).step_by(100) {
        let put = |txn: Txn, n: usize| txn.then(Put::new(format!("{prefix}{n}"), n.to_string()));
        keyspace.txn((first..first + 100).fold(Txn::new(), put)).await.unwrap();
    }
}

async fn fill(keyspace: &Keyspace, many: usize) {
    put_many(keyspace, "many/", many).await;
    keyspace.put("large", vec![7; 1 << 20]).await.unwrap();
    keyspace.put("counter", "1").await.unwrap();
    for key in ["leased", "unleased"] {
        let lease = keyspace.grant(Duration::from_hours(5)).await.unwrap().id;
        keyspace.txn(Txn::new().then(Put::new(key, "mine").lease(lease))).await.unwrap();
    }
}

/// Changes every key in some way, and then does all that a writer can to destroy the history.
async fn vandalise(keyspace: &Keyspace) {
    let lease_of = async |key| keyspace.get(key).await.unwrap().unwrap().lease.unwrap();
    let leases = [lease_of("leased").await, lease_of("unleased").await];
    for key in ["large", "secret", "unleased", "planted", "counter", "counter"] {
        keyspace.put(key, "stolen").await.unwrap();
    }
    for lease in leases {
        keyspace.revoke(lease).await.unwrap();
    }
    keyspace.delete(Keys::prefix("many/")).await.unwrap();
    keyspace.retain(Retention::new(1, 1)).await.unwrap();
    put_many(keyspace, "flood/", 1200).await;
    keyspace.compact(keyspace.revision().await.unwrap()).await.unwrap();
    assert!(matches!(keyspace.hold(None).await, Err(Error::Refused(_))));
}

/// The `sh` blocks of the runbook's entry.
fn steps() -> Vec<&'static str> {
    blocks(include_str!("../../../docs/runbook.md"), "## A stolen profile")
}

/// Runs a step with these variables, and returns its output, and then its errors if it has failed with code 1.
fn follow(cluster: &Cluster, step: &str, variables: &[(&str, &str)]) -> (String, Option<String>) {
    let output = cluster.rota.shell(step, &[variables, &[("ROTA_TIMEOUT", "60s")]].concat());
    let [out, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(matches!(output.status.code(), Some(0 | 1)), "{step}: {errors}");
    (out, (!output.status.success()).then_some(errors))
}

fn count(output: &str, text: &str) -> usize {
    output.lines().filter(|line| line.contains(text)).count()
}

/// Raises the cluster to version 2 under a watch, which has to name the writers from then on.
fn raise(cluster: &Cluster, owner: &str) {
    let rota = cluster.rota.with_profile("owner.toml");
    let writer = |line: &str| serde_json::from_str::<Value>(line).unwrap()["writer"].clone();
    rota.ok("kv put old 1 --timeout 60s");
    let _watch = rota.spawn("kv watch --json --revision 1 --timeout 60s", "watch.log");
    let watched = |lines| {
        wait_for("the watch", || {
            let log = fs::read_to_string(cluster.path("watch.log")).unwrap();
            (log.matches('\n').count() == lines)
                .then(|| log.lines().map(writer).collect::<Vec<_>>())
        })
    };
    assert_eq!(watched(1), [Value::Null]);
    assert!(rota.ok("kv get old --json --timeout 60s").contains(r#""writer":null"#));
    rota.fails(&format!("kv changes --writer {owner} --timeout 60s"), 2, "version=2");

    cluster.submit("set", "version=2");
    wait_until("the raise", || rota.run("kv retain").status.success());
    rota.ok("kv put new 1 --timeout 60s");
    assert_eq!(writer(&rota.ok("kv get new --json --timeout 60s")), owner);
    rota.ok("kv delete old --timeout 60s");
    assert_eq!(watched(3), [Value::Null, owner.into(), owner.into()]);
    let listing = rota.run(&format!("kv changes --writer {owner} --timeout 60s"));
    assert_eq!(listing.stdout, b"3\tput\tnew\n4\tdelete\told\n");
    assert!(String::from_utf8_lossy(&listing.stderr).contains("before revision 3 were made at"));
}

#[test]
fn the_runbook_puts_back_what_a_stolen_profile_has_changed() {
    let cluster = Cluster::found(4, &format!("{BRISK} version=1"));
    let runtime = Runtime::new().unwrap();
    let _context = runtime.enter();
    let [owner_key, key] = ["owner", "stolen"].map(|name| cluster.add_client(name, "writer"));
    raise(&cluster, &owner_key);
    let [owner, thief] = ["owner", "stolen"]
        .map(|name| cluster.client_as(name).with_timeout(Duration::from_mins(1)));
    let [prepare, revoke, find, list, revert, revert_by_backup, finish] = steps()[..] else {
        panic!("the runbook has other steps than this test runs");
    };
    let run = |step: &str, name: &str, since: u64| {
        follow(&cluster, step, &[("key", &key), ("name", name), ("since", &since.to_string())])
    };
    let ok = |step: &str, name: &str, since| {
        let (output, errors) = run(step, name, since);
        assert_eq!(errors, None, "{step}");
        output
    };
    let all =
        || [HELD, FLOODED, PRUNED].map(|name| runtime.block_on(contents(&owner.keyspace(name))));

    runtime.block_on(async {
        put_many(&owner.keyspace(PRUNED), "many/", 1200).await;
        fill(&owner.keyspace(HELD), MANY).await;
        fill(&owner.keyspace(FLOODED), 100).await;
    });
    // The lock is no thief's, though it runs out after `since`.
    let shared = thief.keyspace(SHARED);
    let since = wait_for("a put within its lease", || {
        let lease = runtime.block_on(shared.grant(Duration::from_secs(1))).unwrap().id;
        let txn =
            Txn::new().then(Put::new("earlier", "rightly")).then(Put::new("lock", "").lease(lease));
        Some(runtime.block_on(shared.txn(txn)).ok()?.revision + 1)
    });
    cluster.rota.ok("client key --out values.key");
    let encrypting = |command: &str, name: &str| {
        let line = format!("rota kv {command} --keyspace=\"$name\" --encryption-key values.key");
        follow(&cluster, &line, &[("name", name)]).0
    };
    for name in [HELD, FLOODED] {
        encrypting("put secret hush", name);
    }
    ok(prepare, HELD, 1);
    // The backup lacks this, so only the history can bring it back.
    runtime.block_on(owner.keyspace(HELD).put("counter", "2")).unwrap();
    let before = all();
    wait_until("the lock to run out", || runtime.block_on(shared.get("lock")).unwrap().is_none());
    runtime.block_on(async {
        vandalise(&thief.keyspace(HELD)).await;
        vandalise(&thief.keyspace(FLOODED)).await;
        let pruned = thief.keyspace(PRUNED);
        pruned.delete(Keys::prefix("")).await.unwrap();
        pruned.compact(pruned.put("planted", "").await.unwrap()).await.unwrap();
        for (client, key, value) in [
            (&thief, "earlier", "stolen"),
            (&thief, "mended", "stolen"),
            (&owner, "mended", "by hand"),
            (&thief, "twice", "stolen"),
            (&owner, "twice", "between"),
            (&thief, "twice", "stolen"),
        ] {
            client.keyspace(SHARED).put(key, value).await.unwrap();
        }
    });
    let stolen = all();

    ok(revoke, "", 1);
    cluster.rota.with_profile("stolen.toml").fails("kv put key value --timeout 60s", 4, "revoked");
    ok(find, "", 1);
    let names = fs::read_to_string(cluster.path("keyspaces.txt")).unwrap();
    assert_eq!(names.lines().collect::<Vec<_>>(), [FLOODED, HELD, PRUNED, SHARED]);

    let changes = ok(list, HELD, 1);
    let kinds = ["\tput\t", "\tdelete\tmany/", "\trevoke\tleased"].map(|it| count(&changes, it));
    assert_eq!(kinds, [6 + 1200, MANY, 1]);
    let (changes, errors) = run(list, FLOODED, 1);
    assert!(errors.unwrap().contains("the history reaches back only to revision"));
    assert_eq!([count(&changes, "\tput\t"), count(&changes, "\tdelete\t")], [5 + 1200, 0]);
    assert_eq!(ok(list, SHARED, since).lines().count(), 5);

    let (foretold, _) = run(&format!("{} --dry-run", revert.trim()), HELD, 1);
    assert!(all() == stolen);
    assert_eq!(ok(revert, HELD, 1), foretold);
    let (outcomes, errors) = run(revert, FLOODED, 1);
    assert!(errors.unwrap().contains("--backup") && outcomes.contains("lost\tlarge\n"));
    let too_late =
        format!("kv revert --keyspace flooded --writer {key} --since 1 --backup after.rota");
    cluster.rota.fails(&format!("{too_late} --timeout 60s"), 2, "give an older backup");
    let revert_in = |name| format!("kv revert --keyspace {name} --writer {key} --timeout 60s");
    cluster.rota.fails(&format!("{} --since 1", revert_in("typo")), 1, "never held a key");
    cluster.rota.fails(&format!("{} --since 1h", revert_in(FLOODED)), 2, "not a time");
    let mistyped = format!("kv changes --keyspace {FLOODED} --writer {}", "0".repeat(64));
    let output = cluster.rota.run(&format!("{mistyped} --timeout 60s"));
    assert!(String::from_utf8(output.stderr).unwrap().contains("check --writer"));
    ok(revert_by_backup, FLOODED, 1);
    assert_eq!(count(&run(list, PRUNED, 1).0, "\tdelete\t"), 1023);
    assert_eq!(count(&ok(revert_by_backup, PRUNED, 1), "put\t"), 1200);
    let (outcomes, errors) = run(revert, SHARED, since);
    assert!(errors.unwrap().contains("changed since: 1"));
    assert!(outcomes.contains(&format!("changed\tmended\t{}\t{owner_key}\n", since + 3)));

    let revisions =
        || [HELD, FLOODED].map(|name| runtime.block_on(owner.keyspace(name).revision()).unwrap());
    let reverted = revisions();
    let again = ok(revert, HELD, 1);
    assert_eq!(count(&again, "same\t"), foretold.lines().count());
    ok(revert_by_backup, FLOODED, 1);
    assert_eq!(revisions(), reverted);
    for name in [HELD, FLOODED, PRUNED, SHARED] {
        ok(finish, name, 1);
    }

    assert!(all() == before);
    for name in [HELD, FLOODED] {
        assert!(encrypting("get secret --json", name).contains(r#""value":"hush""#));
    }
    runtime.block_on(async {
        let shared = contents(&owner.keyspace(SHARED)).await.into_values().map(|(value, _)| value);
        assert_eq!(shared.collect::<Vec<_>>(), ["rightly", "by hand", "between"]);
        for (name, contents) in [HELD, FLOODED].into_iter().zip(&before) {
            let keyspace = owner.keyspace(name);
            for lease in contents.values().filter_map(|&(_, lease)| lease) {
                assert_eq!(keyspace.renew(lease).await.unwrap().ttl, Duration::from_hours(5));
            }
            assert_eq!(keyspace.history().await.unwrap().retention, Retention::default());
        }
    });

    cluster.rota.ok("restore after.rota --keyspace shared --timeout 60s");
    let restored = cluster.rota.ok("kv get twice --keyspace shared --json --timeout 60s");
    assert!(restored.contains(&format!(r#""writer":"{key}""#)), "{restored}");
}
