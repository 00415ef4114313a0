//! Floods, limits, and input that is meant to exhaust a process.

use std::fs;
use std::time::Duration;

use bytes::Bytes;
use rota_client::kv::Keys;
use rota_core::codec::MAX_FRAME_BYTES;
use rota_dbft::GroupMessage;
use rota_harness::flood::{self, Caller, Flood};
use rota_harness::{BRISK, Cluster, Node, write_noise};
use rota_node::Message;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

/// A process that asks for more heap than this is aborted. The cap counts what the allocator has
/// only reserved, which it otherwise does 128 MiB or more at a time.
const UNDER_A_CAP: &str = "env MIMALLOC_ARENA_RESERVE=32MiB prlimit --data=400000000";
/// Nobody turns inactive, so the groups stay those of the genesis.
const STEADY: &str = "epoch=3s lease=5s";

fn capped_cluster() -> Cluster {
    Cluster::found_by(4, STEADY, |rota, index, flags| {
        let mut node = Node::init(rota, index, "fjall", flags);
        node.rota.wrapper = UNDER_A_CAP.into();
        node
    })
}

#[test]
#[ignore = "keeps two cores busy for a minute; .ci/run runs it"]
fn beside_a_flooder_calls_succeed_and_epochs_and_leases_go_on() {
    let (cluster, runtime) = (capped_cluster(), Runtime::new().unwrap());
    cluster.add_client("flooder", "writer");
    cluster.wait_until_ready();
    let _context = runtime.enter();
    let flood = Flood::start(&cluster, "flooder", 2);
    let (epoch, mut count) = (cluster.status()["epoch"].as_u64().unwrap(), 0);
    fs::write(cluster.path("value"), "value").unwrap();
    while count < 3
        || flood.replies() < 5000
        || cluster.status()["epoch"].as_u64().unwrap() < epoch + 2
    {
        count += 1;
        let sum =
            cluster.rota.ok(&format!("kv incr n --keyspace {} --timeout 60s", flood::KEYSPACE));
        assert_eq!(sum, count.to_string());
        cluster.rota.ok("object put name value --timeout 60s");
        assert!(count < 500, "the flood is not served");
    }
    drop(flood);
    cluster.wait_until_ready();
}

/// `empty` ends in an empty list. This makes it as long as a frame allows, of elements of one byte.
fn with_longest_list(empty: Message) -> Bytes {
    let (empty, elements) = (flood::frame(empty), MAX_FRAME_BYTES - 1024);
    let length = [&[252][..], &(elements as u32).to_le_bytes()].concat();
    [&empty[..empty.len() - 1], &length, &vec![0; elements]].concat().into()
}

fn costly_frames() -> Vec<Bytes> {
    let group =
        rota_core::GroupId { leader: rota_core::PublicKey([0; 32]), birth: Default::default() };
    let in_group = |body| Message::Dbft(rota_dbft::Message { group, body });
    let part = rota_dbqs::Part::Digests(Vec::new());
    let lists = [
        in_group(GroupMessage::Nodes { id: 0, nodes: Vec::new() }),
        in_group(GroupMessage::Read(Vec::new())),
        in_group(GroupMessage::Replies(Vec::new())),
        Message::Dbqs(rota_dbqs::Message::Requests(Vec::new())),
        Message::Dbqs(rota_dbqs::Message::Replies(Vec::new())),
        Message::Dbqs(rota_dbqs::Message::Pulled {
            id: 0,
            group,
            source: group,
            horizon: Default::default(),
            part,
        }),
    ];
    let order = flood::frame(in_group(GroupMessage::Order(Bytes::new())));
    let exabytes = [&order[..order.len() - 1], &[253], &[0x7f; 8]].concat().into();
    let noise = vec![0xa5; MAX_FRAME_BYTES].into();
    lists.map(with_longest_list).into_iter().chain([exabytes, noise, Bytes::new()]).collect()
}

#[test]
fn under_a_memory_cap_a_node_outlasts_costly_frames_and_a_crowd_of_strangers() {
    let (mut cluster, runtime) = (capped_cluster(), Runtime::new().unwrap());
    cluster.wait_until_ready();
    runtime.block_on(async {
        let caller = |name| {
            let mut caller = Caller::new(&cluster, name);
            caller.nodes.truncate(1);
            caller
        };
        for frame in costly_frames() {
            let admin = caller(Some("admin"));
            admin.send(true, &frame);
            admin.wait_for_an_answer().await;
        }
        let (mut crowd, frame) = (JoinSet::new(), Bytes::from(vec![1; MAX_FRAME_BYTES]));
        for _ in 0..60 {
            let (stranger, frame) = (caller(None), frame.clone());
            crowd.spawn(async move {
                stranger.send(true, &frame);
                stranger.wait_for_an_answer().await;
            });
        }
        crowd.join_all().await;
    });
    assert!(!cluster.nodes[0].process.as_mut().unwrap().has_exited(), "{}", cluster.nodes[0].log());
    cluster.nodes[1].kill();
    cluster.rota.ok("kv put key value --timeout 60s");
}

#[test]
fn under_a_memory_cap_endless_and_costly_files_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let mut rota = rota_harness::Rota::at(dir.path());
    rota.wrapper = UNDER_A_CAP.into();
    rota.ok("authority init --dir auth");
    let keys = |count, line: &dyn Fn(usize) -> String| (0..count).map(line).collect::<String>();
    for (name, text) in [
        ("wide", format!("a = [{}]", "[],".repeat(2_000_000))),
        ("deep", format!("a = {}", "[".repeat(100_000))),
        ("dotted", keys(2000, &|n| format!("k{n}{} = 1\n", ".a".repeat(70)))),
        ("tables", keys(70_000, &|n| format!("k{n} = {{}}\n"))),
        ("blank", "\n".repeat(8 << 20)),
    ] {
        fs::write(dir.path().join(name), text).unwrap();
    }
    for (file, cause) in [
        ("/dev/zero", "larger than the limit"),
        ("wide", "values and tables"),
        ("deep", "not valid TOML"),
        ("dotted", "no `kind`"),
        ("tables", "no `kind`"),
        ("blank", "values and tables"),
    ] {
        rota.fails(&format!("status --profile {file}"), 2, cause);
        rota.fails(&format!("authority genesis --dir auth --out genesis.toml {file}"), 2, cause);
    }
}

#[test]
fn the_authority_sets_a_clients_quota_and_rate() {
    let cluster = Cluster::found(4, BRISK);
    cluster.add_client("small", "writer --quota 2MiB --rate 1mib/s");
    let small = cluster.rota.with_profile("small.toml");
    write_noise(&cluster.path("fits"), 1_500_000);
    write_noise(&cluster.path("more"), 900_000);
    let id = small.ok("blob put fits --timeout 60s");
    assert!(
        small.bytes(&format!("blob get {id} --timeout 60s"))
            == fs::read(cluster.path("fits")).unwrap()
    );
    cluster.wait_until_ready();
    small.fails("object put name more --timeout 60s", 4, "quota");
    cluster.rota.ok("object put name more");
    small.ok("kv put key value");
    small.ok("kv compact");

    // Several chunks, each of which waits for longer than it takes to be sent again.
    cluster.add_client("slow", "writer --rate 1MiB");
    write_noise(&cluster.path("long"), 4 << 20);
    let slow = cluster.rota.with_profile("slow.toml");
    let id = slow.ok("blob put long");
    assert!(slow.bytes(&format!("blob get {id}")) == fs::read(cluster.path("long")).unwrap());

    let issue =
        "authority client --dir auth --cluster cluster.toml --name a --role writer --out a.toml";
    for flag in [
        "--quota 500",
        "--rate fast",
        "--rate 1KiB",
        "--quota 5MiB/s",
        "--quota 1B",
        "--quota 99999EiB",
    ] {
        cluster.rota.fails(&format!("{issue} {flag}"), 2, "KiB");
    }
}

#[test]
fn leases_are_renewed_past_500_watches_and_many_abandoned_calls() {
    let (cluster, runtime) = (Cluster::found(4, "epoch=1s lease=1s"), Runtime::new().unwrap());
    runtime.block_on(async {
        let client = cluster.client().with_timeout(Duration::from_secs(60));
        let (keyspace, mut watches) = (client.keyspace("watched"), JoinSet::new());
        for _ in 0..500 {
            let mut watch = keyspace.watch(Keys::one("signal")).await.unwrap();
            watches.spawn(async move { watch.next().await.unwrap() });
        }
        let epoch = client.status().await.unwrap().epoch().get();
        while client.status().await.unwrap().epoch().get() < epoch + 3 {
            for _ in 0..200 {
                let _ = tokio::time::timeout(Duration::ZERO, keyspace.get("other")).await;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let revision = keyspace.put("signal", "go").await.unwrap();
        assert!(watches.join_all().await.iter().all(|event| event.revision == revision));
    });
}
