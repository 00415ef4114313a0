//! The membership service by itself: from the library, the commands and the gateway.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use futures_util::StreamExt;
use rota_client::membership::Lease;
use rota_client::{Client, Epoch, Error, Profile};
use rota_harness::{BRISK, Cluster, Node, Process, free_port, wait_for, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

const TOKEN: &str = "0123456789abcdef0123";
/// Only a failing test waits this long.
const LONG: Duration = Duration::from_secs(120);

fn parse(line: &str) -> Value {
    serde_json::from_str(line).unwrap()
}

/// Groups change only when a test makes them.
fn steady_cluster(nodes: usize) -> Cluster {
    Cluster::found(nodes, &format!("{BRISK} epoch=1s inactive_after=1000"))
}

async fn wait_for_lease(client: &Client, epoch: Epoch, is_wanted: impl Fn(Lease) -> bool) {
    let wait = async {
        while !is_wanted(client.membership().check_lease(epoch).await.unwrap()) {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(LONG, wait).await.unwrap();
}

#[test]
fn a_name_keeps_its_place_on_the_ring_from_release_to_release() {
    let pinned = blake3::keyed_hash(blake3::hash(b"rota name").as_bytes(), b"session/17");
    assert_eq!(rota_node::key_of_name(b"session/17").0, *pinned.as_bytes());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_follows_epochs_and_is_told_when_its_lease_ends_and_when_it_is_revoked() {
    let mut cluster = steady_cluster(5);
    let key = cluster.add_client("reader", "reader");
    let client = cluster.client_as("reader").with_timeout(LONG);
    let (membership, mut configs) = (client.membership(), client.membership().watch());
    let first = configs.next().await.unwrap().unwrap();
    let second = configs.next().await.unwrap().unwrap();
    assert!(first.epoch() < second.epoch());
    assert_eq!(second.members().filter(|member| member.active).count(), 5);
    assert!(second.member(client.public_key()).is_none());

    // A client behind a proxy, which has fetched no whole Config, finds the same groups.
    let profile = Profile::load(cluster.path("reader.toml")).unwrap();
    let far = Client::via(profile, [cluster.seed()]).unwrap().with_timeout(LONG).membership();
    let keys = |group: Vec<rota_client::Member>| group.iter().map(|it| it.key).collect::<Vec<_>>();
    for name in [&b"name"[..], b"", b"\xff\0", &[7; 100_000]] {
        let location = far.locate(name).await.unwrap();
        assert!(location.members.len() == 4 && location.lease_left <= Duration::from_secs(5));
        assert_eq!(keys(location.members), keys(second.group_for(name)));
    }

    // A slow reader skips to the latest Config.
    let later = Epoch::new(second.epoch().get() + 2);
    let is_later = |lease| matches!(lease, Lease::Superseded { by } if by >= later);
    wait_for_lease(&client, second.epoch(), is_later).await;
    assert!(configs.next().await.unwrap().unwrap().epoch() >= later);
    let unknown = membership.check_lease(Epoch::new(u64::MAX)).await;
    assert!(matches!(unknown, Err(Error::InvalidInput(cause)) if cause.contains("has not begun")));

    let hasty = client.with_timeout(Duration::ZERO).membership();
    let mut configs = hasty.watch();
    cluster.nodes[..3].iter_mut().for_each(Node::kill);
    wait_for_lease(&client, later, |lease| lease == Lease::Expired).await;
    // Each read of a blob's chunk counts for a MiB, so these fill the client's room for calls.
    let (stuck, nothing) = (client.blobs(), "0".repeat(64).parse().unwrap());
    let mut reads = Box::pin(futures_util::future::join_all((0..30).map(|_| stuck.get(nothing))));
    assert!(futures_util::FutureExt::now_or_never(&mut reads).is_none());
    let brisk = client.with_timeout(LONG / 4).membership();
    assert_eq!(brisk.check_lease(later).await.unwrap(), Lease::Expired);
    drop(reads);
    let lacks_lease = |error| matches!(error, Error::Unavailable { reached_cluster: false, .. });
    assert!(lacks_lease(hasty.locate("name").await.unwrap_err()));
    assert!(lacks_lease(hasty.config().await.unwrap_err()));
    assert!(lacks_lease(configs.next().await.unwrap().unwrap_err()));

    cluster.nodes[..3].iter_mut().for_each(Node::start);
    let resumed = async { while configs.next().await.unwrap().is_err() {} };
    timeout(LONG, resumed).await.unwrap();

    cluster.submit("revoke", &format!("--key {key}"));
    let last = timeout(LONG, configs.collect::<Vec<_>>()).await.unwrap().pop().unwrap();
    assert!(last.unwrap_err().to_string().contains("revoked"));
}

#[test]
fn the_commands_list_the_members_follow_them_and_locate_a_name() {
    let mut cluster = Cluster::found(5, BRISK);
    let rota = cluster.rota.clone();
    let mut command = rota.command("members --watch --json --timeout 60s");
    let mut watch = Process(command.stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(watch.0.stdout.take().unwrap()).lines();
    let mut epochs = lines.map(|line| parse(&line.unwrap()));

    cluster.wait_until_ready();
    let entry =
        |node: &Node, active| json!({ "key": node.key, "address": node.address, "active": active });
    let lists = |line: &Value, entry| line["members"].as_array().unwrap().contains(&entry);
    let members = wait_for("five active members", || {
        let members = parse(&rota.ok("members --json --timeout 60s"));
        cluster.nodes.iter().all(|node| lists(&members, entry(node, true))).then_some(members)
    });
    assert_eq!(members["members"].as_array().unwrap().len(), 5);
    let table = rota.ok("members --timeout 60s");
    assert!(table.starts_with("epoch ") && cluster.nodes.iter().all(|it| table.contains(&it.key)));

    let location = parse(&rota.ok("locate name a/größe --json --timeout 60s"));
    assert!(location["epoch"].as_u64().unwrap() >= members["epoch"].as_u64().unwrap());
    assert!((0.0..=5.0).contains(&location["lease_seconds_left"].as_f64().unwrap()));
    let leader = &location["members"][0];
    let victim = cluster.nodes.iter().position(|node| entry(node, true) == *leader).unwrap();

    cluster.nodes[victim].kill();
    let mut last = 0;
    let has_noticed = epochs.by_ref().take(100).any(|line| {
        let epoch = line["epoch"].as_u64().unwrap();
        assert!(std::mem::replace(&mut last, epoch) < epoch, "an epoch came twice");
        lists(&line, entry(&cluster.nodes[victim], false))
    });
    assert!(has_noticed);
    let group = rota.ok("locate name a/größe --timeout 60s");
    assert_eq!(group.lines().count(), 4);
    assert!(!group.contains(&cluster.nodes[victim].address), "{group}");

    rota.fails("locate name", 2, "<NAME>");
    rota.fails("members extra", 2, "unexpected argument");
    rota.fails("members --profile missing.toml", 2, "no profile");
    let empty = rota.command("locate name").arg("").output().unwrap();
    assert_eq!((empty.status.code(), empty.stdout.len()), (Some(2), 0));
    // A watch whose reader has gone ends at the next epoch.
    drop(epochs);
    assert_eq!(watch.exit_code(), Some(0));

    cluster.nodes.iter_mut().for_each(Node::kill);
    for line in ["members", "members --watch", "locate name a"] {
        rota.fails(&format!("{line} --timeout 200ms"), 3, "without a lease");
    }
}

struct Gateway {
    process: Process,
    port: u16,
}

impl Gateway {
    fn start(cluster: &Cluster, flags: &str) -> Self {
        std::fs::write(cluster.path("token"), TOKEN).unwrap();
        let port = free_port();
        let line = format!("gateway --http 127.0.0.1:{port} --token-file token {flags}");
        let log = format!("{port}.log");
        let process = cluster.rota.spawn(&line, &log);
        let is_ready = || std::fs::read_to_string(cluster.path(&log)).unwrap().contains("ready:");
        wait_until("the gateway", is_ready);
        Self { process, port }
    }

    /// The status, and the lines of the body as they come. A body that is cut short panics.
    fn get_as(&self, token: &str, path: &str) -> (u16, impl Iterator<Item = Value> + use<>) {
        let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = config.timeout_global(Some(LONG)).build().new_agent();
        let request = agent.get(format!("http://127.0.0.1:{}{path}", self.port));
        let response = request.header("authorization", format!("Bearer {token}")).call().unwrap();
        let status = response.status().as_u16();
        let lines = BufReader::new(response.into_body().into_reader()).lines();
        (status, lines.map(|line| parse(&line.unwrap())))
    }

    fn get(&self, path: &str) -> (u16, Value) {
        let (status, mut lines) = self.get_as(TOKEN, path);
        (status, lines.next().unwrap())
    }

    fn watch(&self) -> impl Iterator<Item = Value> + use<> {
        let (status, lines) = self.get_as(TOKEN, "/v1/members?watch=true");
        assert_eq!(status, 200);
        lines
    }
}

fn bench_says_why_a_gateway_refuses_it(cluster: &mut Cluster) {
    cluster.add_client("reader", "reader");
    let bench = "bench --workload kv-cas --keys 1 --concurrency 2 --duration 1s --timeout 60s";
    for (flags, cause) in [
        ("--token-file token", "the benchmark sends none"),
        ("--profile reader.toml", "needs a profile that may write"),
    ] {
        let address = format!("127.0.0.1:{}", free_port());
        let line = format!("gateway --etcd {address} --timeout 60s {flags}");
        let (log, bench) = (format!("{address}.log"), format!("{bench} --etcd {address}"));
        let gateway = cluster.rota.spawn(&line, &log);
        let is_ready = || std::fs::read_to_string(cluster.path(&log)).unwrap().contains("ready:");
        wait_until("the gateway", is_ready);
        cluster.rota.fails(&bench, 3, cause);
        drop(gateway);
        cluster.rota.fails(&bench, 3, &format!("endpoint {address} failed"));
        cluster.rota.fails(&bench, 3, "the callers share keys");
    }
    cluster.rota.fails(&format!("{bench} --pause 2s"), 2, "--pause");
}

#[test]
fn the_gateway_serves_members_and_names_and_limits_and_ends_its_watches() {
    let mut cluster = steady_cluster(5);
    let gateway = Gateway::start(&cluster, "--timeout 60s");
    bench_says_why_a_gateway_refuses_it(&mut cluster);
    let printed = |line| parse(&cluster.rota.ok(&format!("{line} --json --timeout 60s")));
    for (path, line) in [
        ("/v1/members", "members"),
        ("/v1/members?watch=false", "members"),
        ("/v1/locate/a/gr%C3%B6%C3%9Fe%3F", "locate name a/größe?"),
    ] {
        let (status, body) = gateway.get(path);
        assert_eq!((status, &body["members"]), (200, &printed(line)["members"]), "{path}");
    }
    for (path, status, cause) in [
        ("/v1/members?watch=maybe", 400, "`true` or `false`"),
        ("/v1/members?wacth=true", 400, "unknown field"),
        ("/v1/locate/%ff", 400, "UTF-8"),
        ("/v1/locate/a?b", 400, "%3F"),
        ("/v1/locate/", 404, "openapi.json"),
    ] {
        let (got, body) = gateway.get(path);
        assert!(got == status && body["error"].as_str().unwrap().contains(cause), "{path}: {body}");
    }
    for path in ["/v1/members", "/v1/members?watch=true", "/v1/locate/a"] {
        assert_eq!(gateway.get_as("a guess", path).0, 401, "{path}");
    }

    let mut watches: Vec<_> = (0..256).map(|_| gateway.watch()).collect();
    let epochs: Vec<_> = watches[0].by_ref().take(3).map(|it| it["epoch"].as_u64()).collect();
    assert!(epochs.len() == 3 && epochs.is_sorted_by(|a, b| a < b), "{epochs:?}");
    let (status, body) = gateway.get("/v1/members?watch=true");
    assert!(status == 503 && body["error"].as_str().unwrap().contains("256 watchers"), "{body}");
    assert_eq!(gateway.get("/v1/members").0, 200);
    watches.truncate(1);
    wait_until("a place for a watcher", || gateway.get("/v1/members?watch=true").0 == 200);
    gateway.process.signal(Signal::TERM);
    assert!(watches.remove(0).all(|line| line["epoch"].is_u64()), "the body ends whole");
    assert_eq!(gateway.process.exit_code(), Some(0));

    let gateway = Gateway::start(&cluster, "--timeout 2s");
    let watch = wait_for("a watch", || {
        Some(gateway.get_as(TOKEN, "/v1/members?watch=true")).filter(|(status, _)| *status == 200)
    });
    cluster.nodes.iter_mut().for_each(Node::kill);
    assert!(watch.1.last().unwrap()["error"].as_str().unwrap().contains("without a lease"));
    assert_eq!(gateway.get("/v1/locate/a").0, 503);
}
