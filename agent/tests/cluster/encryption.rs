//! Encrypted values, in the library and the command. The gateway's are in `testing/e2e/test_encryption.py`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use rota_client::kv::{
    Compare, Delete, IfNotEmpty, IfPlain, Import, KeyValue, Keys, Keyspace, MAX_REQUEST_BYTES,
    MAX_TXN_OPS, OpResult, Put, Range, Relation, Txn,
};
use rota_client::{Bytes, Client, Error, Flaw, Keyring};
use rota_harness::{BRISK, Cluster};
use tokio::runtime::Runtime;

#[test]
fn values_are_encrypted_compared_and_re_encrypted() {
    let (cluster, runtime) = (Cluster::found(4, BRISK), Runtime::new().unwrap());
    runtime.block_on(async {
        let client = cluster.client().with_timeout(Duration::from_secs(60));
        a_bad_value_is_an_error_wherever_it_would_be_returned(&client).await;
        a_watch_stops_at_a_bad_value_and_goes_on_once_it_has_the_key(&client).await;
        comparisons_hold_under_any_key(&client).await;
        re_encryption_loses_no_write_and_no_lease(&client).await;
        the_largest_values_are_imported_and_put(&client).await;
    });
    the_commands_change_a_key(&cluster);
}

async fn value(keyspace: &Keyspace, key: &str) -> Bytes {
    keyspace.get(key).await.unwrap().unwrap().value
}

/// What is wrong, and the revision that the call has written all the same.
#[track_caller]
fn flaw<T: std::fmt::Debug>(result: Result<T, Error>) -> (Flaw, Option<u64>) {
    match result {
        Err(Error::Undecryptable { flaw, written_at, .. }) => (flaw, written_at),
        other => panic!("{other:?}"),
    }
}

fn is(key: &str, relation: Relation, value: impl Into<Bytes>) -> Txn {
    Txn::new().when(Compare::value(Keys::one(key), relation, value))
}

/// Lets a call of several requests send its next ones, and holds it there while `meanwhile` runs.
async fn step<T>(call: impl Future, meanwhile: impl Future<Output = T>) -> T {
    assert!(call.now_or_never().is_none(), "the call has ended early");
    meanwhile.await
}

/// A keyring with one key, and then with a newer one that is current.
fn old_and_new() -> (Keyring, Keyring) {
    let old = Keyring::generate();
    (old.clone(), old.with_new_key().unwrap().promoted())
}

async fn a_bad_value_is_an_error_wherever_it_would_be_returned(client: &Client) {
    let (keyring, stranger, stored) =
        (Keyring::generate(), Keyring::generate(), client.keyspace("bad"));
    let keyspace = stored.encrypted(&keyring);
    keyspace.put("good", "").await.unwrap();
    client.keyspace("other").encrypted(&keyring).put("key", "value").await.unwrap();
    stored.encrypted(&stranger).put("key", "value").await.unwrap();
    for (bad, expected) in [
        (value(&stored, "key").await, Flaw::UnknownKey(stranger.current())),
        (value(&stored, "good").await, Flaw::Altered),
        (value(&client.keyspace("other"), "key").await, Flaw::Altered),
        ("plain".into(), Flaw::NotEncrypted),
        (Bytes::new(), Flaw::NotEncrypted),
    ] {
        let revision = stored.put("key", bad.clone()).await.unwrap();
        let (all, unchanged) = (Range::new(Keys::prefix("")), (expected.clone(), None));
        assert_eq!(flaw(keyspace.get("key").await), unchanged);
        assert_eq!(flaw(keyspace.range(all.clone()).await), unchanged);
        assert_eq!(
            flaw(keyspace.read(Txn::new().then(Txn::new().then(all.clone()))).await),
            unchanged
        );
        for relation in [Relation::Equal, Relation::NotEqual] {
            let txn = is("key", relation, bad.clone())
                .then(Put::new("x", ""))
                .otherwise(Put::new("x", ""));
            assert_eq!(flaw(keyspace.txn(txn).await), unchanged);
        }
        assert_eq!(keyspace.range(all.clone().keys_only()).await.unwrap().entries.len(), 2);
        keyspace.read(Txn::new().then(Txn::new().then(all.keys_only()))).await.unwrap();

        let put = Txn::new().then(Put::new("key", "mended").with_previous());
        assert_eq!(flaw(keyspace.txn(put).await), (expected.clone(), Some(revision + 1)));
        assert_eq!(value(&keyspace, "key").await, "mended");
        stored.put("key", bad).await.unwrap();
        let delete = Txn::new().then(Delete::new(Keys::one("key")).with_previous());
        assert_eq!(flaw(keyspace.txn(delete).await), (expected, Some(revision + 3)));
    }
    assert_eq!(value(&keyspace, "good").await, "");
}

async fn a_watch_stops_at_a_bad_value_and_goes_on_once_it_has_the_key(client: &Client) {
    let ((old, new), stored) = (old_and_new(), client.keyspace("watched"));
    let keyspace = stored.encrypted(&old);
    keyspace.put("key", "first").await.unwrap();
    let revision = stored.encrypted(&new).put("key", "second").await.unwrap();
    let [mut events, mut batches] = [(); 2].map(|()| keyspace.watch_from(Keys::one("key"), 2));
    let first = events.next().await.unwrap();
    assert_eq!(first.current.as_ref().unwrap().value, "first");
    let batch = batches.next_batch().await.unwrap();
    assert_eq!((batch.events, batch.revision), (vec![first], revision - 1));
    for _ in 0..2 {
        assert_eq!(flaw(events.next().await).0, Flaw::UnknownKey(new.current()));
        assert_eq!(flaw(batches.next_batch().await).0, Flaw::UnknownKey(new.current()));
    }
    old.replace(&new).unwrap();
    let second = events.next().await.unwrap();
    assert_eq!(
        [&second.previous, &second.current].map(|it| &it.as_ref().unwrap().value),
        ["first", "second"]
    );
    assert_eq!(batches.next_batch().await.unwrap().events, [second]);
}

async fn comparisons_hold_under_any_key(client: &Client) {
    let ((old, new), stored) = (old_and_new(), client.keyspace("compared"));
    let handles = [stored.encrypted(&old), stored.encrypted(&new)];
    let keyspace = &handles[1];
    handles[0].put("old", "value").await.unwrap();
    keyspace.put("new", "value").await.unwrap();
    for key in ["old", "new", "absent", ""] {
        for (relation, operand, holds) in [
            (Relation::Equal, "value", true),
            (Relation::Equal, "other", false),
            (Relation::NotEqual, "value", false),
            (Relation::NotEqual, "other", true),
        ] {
            let holds = holds && ["old", "new"].contains(&key);
            let txn = is(key, relation, operand)
                .then(Put::new("ran", "then"))
                .otherwise(Put::new("ran", "else"));
            let before = keyspace.revision().await.unwrap();
            let flat = keyspace.txn(txn.clone()).await.unwrap();
            assert_eq!(
                (flat.succeeded, flat.revision),
                (holds, before + 1),
                "{key} {relation:?} {operand}"
            );
            let nested = keyspace.txn(Txn::new().then(txn)).await.unwrap();
            assert!(matches!(&nested.results[..], [OpResult::Txn(it)] if it.succeeded == holds));
            assert_eq!(value(keyspace, "ran").await, if holds { "then" } else { "else" });
        }
    }
    // The same value goes to another key, or comes into being, between the client's read and its transaction.
    for (key, writer) in [("new", &handles[0]), ("new", &handles[1]), ("absent", &handles[0])] {
        let mut differs = pin!(keyspace.txn(is(key, Relation::NotEqual, "value")));
        assert!(step(&mut differs, keyspace.get(key)).await.is_ok());
        writer.put(key, "value").await.unwrap();
        assert!(!differs.await.unwrap().succeeded, "{key}");
    }

    // With a single key too, a plain value that is written just then is no value.
    let single = stored.encrypted(&old);
    let mut differs = pin!(single.txn(is("old", Relation::NotEqual, "value")));
    step(&mut differs, single.get("old")).await.unwrap();
    stored.put("old", "value").await.unwrap();
    assert_eq!(flaw(differs.await), (Flaw::NotEncrypted, None));
    let most =
        (0..MAX_TXN_OPS).map(|n| Compare::value(Keys::one(n.to_string()), Relation::NotEqual, ""));
    assert!(!single.txn(most.fold(Txn::new(), Txn::when)).await.unwrap().succeeded);

    let over_a_range = Txn::new().when(Compare::value(Keys::prefix("o"), Relation::Equal, "value"));
    for txn in [
        is("old", Relation::Less, "z"),
        Txn::new().otherwise(is("old", Relation::Greater, "")),
        over_a_range,
    ] {
        assert!(matches!(keyspace.txn(txn).await, Err(Error::NeedsPlaintext(_))));
    }
    assert!(matches!(keyspace.increment("count", 1).await, Err(Error::NeedsPlaintext(_))));
    let deep = (0..1000).fold(Txn::new(), |inner, _| Txn::new().then(inner));
    assert!(matches!(keyspace.txn(deep).await, Err(Error::Kv(rota_client::kv::Error::TooManyOps))));
}

async fn re_encryption_loses_no_write_and_no_lease(client: &Client) {
    let ((old, new), stored) = (old_and_new(), client.keyspace("rewritten"));
    let (before, keyspace) = (stored.encrypted(&old), stored.encrypted(&new));
    let lease = keyspace.grant(Duration::from_secs(3600)).await.unwrap().id;
    // Three pages.
    let (keys, large) =
        ((0..200).map(|n| format!("{n:03}")).collect::<Vec<_>>(), Bytes::from(vec![7; 24 << 10]));
    for keys in keys.chunks(50) {
        let puts = keys.iter().map(|key| Put::new(key, large.clone()).lease(lease));
        before.txn(puts.fold(Txn::new(), Txn::then)).await.unwrap();
    }
    // These writes come after it has read its first page.
    let mut work = pin!(keyspace.reencrypt(IfPlain::Report));
    step(&mut work, stored.range(Range::new(Keys::prefix("")))).await.unwrap();
    let puts = keys.iter().step_by(4).map(|key| Put::new(key, "newer").keep_lease());
    keyspace.txn(puts.fold(Txn::new(), Txn::then)).await.unwrap();
    // A writer that lacks the new key undoes a rewrite.
    while step(&mut work, before.get("001")).await.is_ok() {}
    before.txn(Txn::new().then(Put::new("001", large.clone()).keep_lease())).await.unwrap();
    let done = work.await.unwrap();
    assert_eq!((done.keys, done.rewritten, done.left), (200, 150, 1), "{done:?}");
    assert!(done.causes[0].contains("\"001\" has been written meanwhile"), "{done:?}");
    let again = keyspace.clone();
    let done =
        tokio::spawn(async move { again.reencrypt(IfPlain::Report).await }).await.unwrap().unwrap();
    assert_eq!((done.rewritten, done.left), (1, 0));

    let after = stored.encrypted(&new.without_old_keys());
    for (n, key) in keys.iter().enumerate() {
        let entry = after.get(key).await.unwrap().unwrap();
        assert!(entry.value == if n % 4 == 0 { "newer".into() } else { large.clone() }, "{key}");
        assert_eq!(entry.lease, Some(lease));
    }

    // A value under a key that is unknown is not taken for a plain one.
    stored.put("plain", "").await.unwrap();
    stored.encrypted(&Keyring::generate()).put("foreign", "value").await.unwrap();
    for (if_plain, expected) in [(IfPlain::Report, (0, 2)), (IfPlain::Encrypt, (1, 1))] {
        let done = keyspace.reencrypt(if_plain).await.unwrap();
        assert_eq!((done.rewritten, done.left), expected, "{done:?}");
    }
    assert_eq!(value(&after, "plain").await, "");
}

async fn the_largest_values_are_imported_and_put(client: &Client) {
    let ((old, new), stored) = (old_and_new(), client.keyspace("large"));
    let (keyspace, largest) = (stored.encrypted(&old), vec![7; Import::MAX_ENTRY_BYTES - 1]);
    let import = client.admin().import("large", 5, IfNotEmpty::Refuse).await.unwrap();
    let mut import = import.encrypted(&old);
    import.put(KeyValue::new("a", largest.clone(), 5)).await.unwrap();
    import.finish().await.unwrap();
    assert!(value(&keyspace, "a").await == largest);
    keyspace.put("b", vec![7; MAX_REQUEST_BYTES - 32 - 24]).await.unwrap();
    let done = stored.encrypted(&new).reencrypt(IfPlain::Report).await.unwrap();
    assert!(done.left == 2 && done.causes[0].contains("too near the limit"), "{done:?}");
}

fn the_commands_change_a_key(cluster: &Cluster) {
    let rota = &cluster.rota;
    let kv = |line: &str| format!("kv {line} --encryption-key k --timeout 60s");
    let stages = |line: &str| {
        let keys = rota.ok(&format!("client key {line}"));
        keys.lines().map(|line| line.split_once('\t').unwrap().1).collect::<Vec<_>>().join(" ")
    };
    rota.ok("client key --out k");
    rota.fails("client key --out k", 2, "already exists");
    rota.ok("kv put key plain --timeout 60s");
    rota.fails(&kv("get key"), 2, "is not encrypted");
    rota.fails(&kv("reencrypt"), 2, "1 of 1 values are not under");
    rota.ok(&kv("reencrypt --from-plain"));
    assert_eq!(rota.bytes("kv get key --timeout 60s").len(), "plain".len() + 24);
    rota.fails(&kv("incr key"), 2, "the values are encrypted");
    rota.fails("kv reencrypt", 2, "--encryption-key");
    rota.fails(&kv("reencrypt --keyspace typo"), 1, "never held a key");

    rota.fails("client key promote k", 2, "no new key");
    assert_eq!([stages("add k"), stages("add k")], ["current new"; 2]);
    rota.fails(&kv("reencrypt"), 2, "not current yet");
    rota.fails("client key retire k --archive old", 2, "no key is older");
    assert_eq!(stages("promote k"), "old current");
    rota.fails(&kv("cas key wrong new"), 1, "expected value");
    rota.ok(&kv("cas key plain new"));
    assert!(rota.ok(&kv("reencrypt")).ends_with("0 were rewritten"));
    rota.fails("client key retire k --archive /dev/null", 2, "takes a file");
    rota.fails("client key retire k --archive k", 2, "already exists");
    assert_eq!([stages("retire k --archive old"), stages("list old")], ["current", "old current"]);
    assert_eq!(rota.ok(&kv("get key")), "new");
    rota.fails(&kv("get key --revision 3"), 2, "which the key file does not hold");
    assert_eq!(rota.ok("kv get key --revision 3 --encryption-key old --timeout 60s"), "plain");
    for file in ["k", "old"] {
        assert_eq!(fs::metadata(cluster.path(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }

    fs::set_permissions(cluster.path("k"), fs::Permissions::from_mode(0o644)).unwrap();
    stages("add k");
    assert_eq!(fs::metadata(cluster.path("k")).unwrap().permissions().mode() & 0o777, 0o640);
    rota.ok("client key --out other");
    rota.fails("gateway --etcd 127.0.0.1:0 --encryption-key other --timeout 60s", 2, "opens none");

    // The first value that it prints replaced one that was plain.
    let _watch =
        rota.spawn("kv watch --revision 3 --encryption-key old --timeout 60s", "watch.log");
    let printed = || fs::read_to_string(cluster.path("watch.log")).unwrap();
    rota_harness::wait_until("the watch", || printed() == "3\tput\tkey\tplain\n4\tput\tkey\tnew\n");
    let bench = "bench --workload ycsb-a --keys 8 --concurrency 2 --duration 1s --encryption-key k";
    assert!(rota.ok(&format!("{bench} --timeout 60s")).ends_with(" 0 errors"));
    assert_eq!(
        rota.bytes("kv get rota-bench/loaded --keyspace rota-bench --timeout 60s")[..3],
        *b"\xf5RE"
    );
}
