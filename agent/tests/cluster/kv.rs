//! The key-value service, and a service of one's own.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use rota_client::kv::{Keys, MAX_REQUEST_BYTES, Range};
use rota_client::{Client, Error};
use rota_harness::{BRISK, Cluster, Rota, wait_until, whole_machine, write_noise};
use tokio::runtime::Runtime;

const CALLERS: usize = 8;
const KEYSPACES: usize = 20;
const MAX_INCREMENTS: usize = 100_000;

/// Each increment's keyspace, and its number unless the outcome is unknown.
async fn count(
    client: Client,
    caller: usize,
    done: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
) -> Vec<(usize, Option<i64>)> {
    let mut increments = Vec::new();
    for turn in (0..MAX_INCREMENTS).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let keyspace = (turn + caller / 2) % KEYSPACES;
        match client.keyspace(&format!("space {keyspace}")).increment("counter", 1).await {
            Ok(number) => {
                increments.push((keyspace, Some(number)));
                done.fetch_add(1, Ordering::Relaxed);
            }
            Err(Error::Unavailable { may_have_happened, .. }) => {
                increments.extend(may_have_happened.then_some((keyspace, None)))
            }
            Err(error) => panic!("{error}"),
        }
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
    increments
}

#[test]
fn counters_count_once_while_leaders_are_killed_and_every_founder_is_replaced() {
    let _turn = whole_machine();
    let (mut cluster, runtime) = (Cluster::found(4, BRISK), Runtime::new().unwrap());
    let _context = runtime.enter();
    let (done, stop) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
    // So impatient that a change of leader leaves some outcomes unknown.
    let caller = |n| {
        count(
            cluster.client().with_timeout(Duration::from_millis(400)),
            n,
            done.clone(),
            stop.clone(),
        )
    };
    let callers: Vec<_> = (0..CALLERS).map(|n| runtime.spawn(caller(n))).collect();
    let mut watch = cluster.client().keyspace("space 0").watch_from(Keys::one("counter"), 1);
    let (watched, mut events) = tokio::sync::mpsc::unbounded_channel();
    runtime.spawn(async move { while watched.send(watch.next().await.unwrap()).is_ok() {} });
    let progress = || {
        let goal = done.load(Ordering::Relaxed) + 20 * KEYSPACES;
        wait_until("increments to go on", || done.load(Ordering::Relaxed) >= goal);
    };

    for founder in 0..4 {
        progress();
        let replicas =
            cluster.rota.ok(&format!("locate kv default --timeout 60s --seed {}", cluster.seed()));
        let leader =
            cluster.nodes.iter().position(|node| replicas.starts_with(&node.address)).unwrap();
        cluster.nodes[leader].kill();
        progress();
        cluster.nodes[leader].start();
        cluster.admit();
        cluster.submit("revoke", &format!("--key {}", cluster.nodes[founder].key));
        cluster.nodes[founder].wait_until_it_says("can be switched off");
        cluster.nodes[founder].stop();
        assert!(cluster.nodes[founder].stored(rota_core::Table::Nodes).is_empty());
        cluster.wait_until_ready();
    }
    progress();
    stop.store(true, Ordering::Relaxed);

    let increments: Vec<_> =
        callers.into_iter().flat_map(|caller| runtime.block_on(caller).unwrap()).collect();
    assert!(increments.iter().any(|(_, number)| number.is_none()), "no outcome was unknown");
    let client = cluster.client().with_timeout(Duration::from_secs(60));
    for keyspace in 0..KEYSPACES {
        let ours: Vec<_> = increments
            .iter()
            .filter(|(at, _)| *at == keyspace)
            .map(|&(_, number)| number)
            .collect();
        let acknowledged: Vec<_> = ours.iter().flatten().collect();
        assert_eq!(
            acknowledged.iter().collect::<BTreeSet<_>>().len(),
            acknowledged.len(),
            "a number came twice"
        );
        let counter = runtime
            .block_on(client.keyspace(&format!("space {keyspace}")).get("counter"))
            .unwrap()
            .unwrap();
        let value: usize = str::from_utf8(&counter.value).unwrap().parse().unwrap();
        assert!(
            (acknowledged.len()..=ours.len()).contains(&value),
            "{value} of {} to {}",
            acknowledged.len(),
            ours.len()
        );
        for expected in (1..=value).filter(|_| keyspace == 0) {
            let event = runtime
                .block_on(tokio::time::timeout(Duration::from_secs(60), events.recv()))
                .unwrap()
                .unwrap();
            assert_eq!(event.current.unwrap().value, expected.to_string());
        }
    }
}

#[test]
fn the_commands_keep_their_contract() {
    let cluster = Cluster::found(4, BRISK);
    let rota = &cluster.rota;
    let _watch = rota.spawn("kv watch --prefix app/ --revision 1", "watch.log");
    rota.fails("kv get app/a", 1, "no key");
    for (line, output) in [
        ("kv put app/a one", ""),
        ("kv put other -5", ""),
        ("kv get app/a", "one"),
        ("kv cas app/a one two", ""),
        ("kv incr other", "-4\n"),
        ("kv incr app/n --keyspace elsewhere", "1\n"),
        ("kv get app/a --revision 2", "one"),
        ("kv list", "app/a\nother\n"),
        ("kv list --prefix app/", "app/a\n"),
        ("kv delete app/a", ""),
        ("kv list --prefix app/", ""),
    ] {
        assert_eq!(String::from_utf8(rota.bytes(line)).unwrap(), output, "rota {line}");
    }
    assert_eq!(rota.ok("locate kv default").lines().count(), 4);
    let events = "2\tput\tapp/a\tone\n4\tput\tapp/a\ttwo\n6\tdelete\tapp/a\n";
    wait_until("the watch", || fs::read_to_string(cluster.path("watch.log")).unwrap() == events);

    rota.ok("kv put lock mine --ttl 1h --if-absent");
    rota.fails("kv put lock theirs --if-absent", 1, "exists already");
    rota.ok("kv cas lock mine yours");
    let lock: serde_json::Value = serde_json::from_str(&rota.ok("kv get lock --json")).unwrap();
    assert!(lock["value"] == "yours" && lock["lease"].is_string(), "{lock}");
    rota.ok("kv put brief value --ttl 1s");
    wait_until("the key to expire", || rota.run("kv get brief").status.code() == Some(1));

    cluster.add_client("reader", "reader");
    rota.ok("kv put words many");
    for (line, code, cause) in [
        ("kv cas other 7 8", 1, "expected value"),
        ("kv cas app/a two three", 1, "expected value"),
        ("kv incr words", 2, "not a whole number"),
        ("kv get other --revision 99", 2, "not been reached"),
        (&format!("kv put {} value", "k".repeat(4097)), 2, "4096 bytes"),
        (&format!("kv get other --keyspace {}", "k".repeat(257)), 2, "256 bytes"),
        ("kv put other 9 --profile reader.toml", 4, "lacks the role writer"),
    ] {
        rota.fails(line, code, cause);
    }
    assert_eq!(rota.ok("kv get other --profile reader.toml"), "-4");

    for (size, code) in [(1 << 20, 0), (MAX_REQUEST_BYTES as u64 + 1, 2)] {
        write_noise(&cluster.path(&format!("{size}")), size);
        let input = File::open(cluster.path(&format!("{size}"))).unwrap();
        assert_eq!(
            rota.command("kv put large -").stdin(input).output().unwrap().status.code(),
            Some(code)
        );
    }
    assert!(rota.bytes("kv get large") == fs::read(cluster.path("1048576")).unwrap());
}

#[test]
fn many_requests_of_exactly_the_limit_commit_and_one_byte_more_is_refused() {
    let _turn = whole_machine();
    let (cluster, runtime) = (Cluster::found(4, BRISK), Runtime::new().unwrap());
    runtime.block_on(async {
        let keyspace = cluster.client().with_timeout(Duration::from_secs(120)).keyspace("large");
        let mut largest = MAX_REQUEST_BYTES;
        while let Err(error) = keyspace.put([0], vec![0; largest]).await {
            assert!(matches!(error, Error::InvalidInput(_)), "{error}");
            largest -= 1;
        }
        assert!((1..32).contains(&(MAX_REQUEST_BYTES - largest)));
        let mut puts = tokio::task::JoinSet::new();
        for key in 1..20 {
            let keyspace = keyspace.clone();
            puts.spawn(async move { keyspace.put([key], vec![key; largest]).await.unwrap() });
        }
        assert_eq!(puts.join_all().await.into_iter().max(), Some(21));
        let page = keyspace.range(Range::new(Keys::starting_at([7])).count()).await.unwrap();
        assert!(page.more && page.count == Some(13) && page.entries[0].value == vec![7; largest]);
    });
}

#[test]
fn the_ledger_example_runs_as_a_cluster_and_moves_money() {
    let dir = tempfile::tempdir().unwrap();
    let mut ledger = Rota::at(dir.path());
    ledger.program.set_file_name("examples/ledger");
    assert!(ledger.program.exists(), "`cargo test` without --test builds the example");
    let _dev = crate::dev::start(&ledger, "--nodes 4", "dev.log");
    for line in ["open alice 100", "open bob 0", "transfer alice bob 30"] {
        ledger.ok(line);
    }
    ledger.fails("transfer alice bob 71", 1, "insufficient funds");
    ledger.fails("transfer alice nobody 1", 1, "no account");
    assert_eq!([ledger.ok("balance alice"), ledger.ok("balance bob")], ["70", "30"]);

    Runtime::new().unwrap().block_on(async {
        let client =
            Client::new(rota_client::Profile::load(dir.path().join(".rota/client.toml")).unwrap())
                .unwrap();
        let bank = client.service("bank", "books");
        for result in [bank.execute("").await, bank.query("").await] {
            assert!(
                matches!(&result, Err(Error::Rejected(message)) if message.contains("no service")),
                "{result:?}"
            );
        }
    });
}
