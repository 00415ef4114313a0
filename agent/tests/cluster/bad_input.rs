//! Bad input gets its exit code and a message that names the cause, and changes nothing on disk.

use std::fs;
use std::net::{TcpListener, UdpSocket};

use rota_harness::{BRISK, Cluster, Node, files_under, free_port, write_noise};

/// Everything but what running nodes write.
fn snapshot(cluster: &Cluster) -> Vec<(std::path::PathBuf, blake3::Hash)> {
    let is_live = |path: &std::path::Path| {
        let mut running = cluster.nodes.iter().filter(|node| node.is_running());
        path.extension().is_some_and(|extension| extension == "log")
            || running.any(|node| path.starts_with(node.path("")))
    };
    let top = fs::read_dir(cluster.path(""))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| !is_live(path));
    let mut paths: Vec<_> =
        top.flat_map(|path| files_under(&path).into_iter().chain([path])).collect();
    paths.sort();
    paths
        .into_iter()
        .map(|path| (path.clone(), blake3::hash(&fs::read(path).unwrap_or_default())))
        .collect()
}

/// Copies `from` to `to` with one digit of `field`'s value changed.
fn damage(cluster: &Cluster, from: &str, field: &str, to: &str) {
    let mut text = fs::read_to_string(cluster.path(from)).unwrap();
    let at = text.find(&format!("{field} = \"")).unwrap() + field.len() + 10;
    let other = if &text[at..=at] == "0" { "1" } else { "0" };
    text.replace_range(at..=at, other);
    fs::write(cluster.path(to), text).unwrap();
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let mut cluster = Cluster::found(5, BRISK);
    cluster.wait_until_ready();
    cluster.nodes[4].stop();
    let joiner = cluster.prepare_joiner();
    cluster.rota.ok("authority init --dir other");
    let requests = "n0/request.toml n1/request.toml n2/request.toml";
    cluster
        .rota
        .ok(&format!("authority genesis --dir other --out other.toml {requests} n4/request.toml"));
    damage(&cluster, "admin.toml", "secret_key", "key.toml");
    damage(&cluster, "admin.toml", "service_key", "service.toml");
    damage(&cluster, "n5.cert", "randomness", "bad.cert");
    damage(&cluster, "genesis.toml", "incarnation", "bad-genesis.toml");
    damage(&cluster, "n3/request.toml", "incarnation", "bad-request.toml");
    fs::write(cluster.path("short.toml"), &fs::read(cluster.path("admin.toml")).unwrap()[..70])
        .unwrap();
    write_noise(&cluster.path("noise"), (1 << 20) + 1);
    let taken = Node::init(&cluster.rota, 9, "fjall", "--cluster cluster.toml");
    let _udp = UdpSocket::bind(&taken.address).unwrap();
    let http = format!("127.0.0.1:{}", free_port());
    let _tcp = TcpListener::bind(&http).unwrap();

    let genesis = "authority genesis --dir auth --out new.toml";
    let signing = "--dir auth --cluster cluster.toml --out new.cert";
    let before = snapshot(&cluster);
    for (line, code, cause) in [
        ("status --profile key.toml", 2, "secret key does not match"),
        ("status --profile service.toml", 2, "checksum"),
        ("status --profile short.toml", 2, "line 3"),
        ("status --profile noise", 2, "UTF-8"),
        ("status --profile cluster.toml", 2, "\"profile\" file is needed"),
        ("status --profile nowhere.toml", 2, "no profile"),
        ("status --timeout 5", 2, "not a duration"),
        ("status --seed 127.0.0.1", 2, "port is missing"),
        ("cluster submit bad.cert", 2, "damaged"),
        ("cluster submit n5.cert", 2, "node run --cert"),
        ("cluster pin --genesis bad-genesis.toml --out new.toml", 2, "damaged"),
        ("object put name noise", 2, "at most 1 MiB"),
        (&format!("object get {}", "x".repeat(1025)), 2, "1024 bytes"),
        ("blob put nowhere", 2, "cannot read nowhere"),
        ("blob put auth", 2, "cannot read auth"),
        ("blob get 1234", 2, "64 hexadecimal digits"),
        (&format!("{genesis} {requests}"), 2, "too few founders"),
        (&format!("{genesis} --set f=2 {requests} n3/request.toml"), 2, "need 7"),
        (&format!("{genesis} {requests} n0/request.toml"), 2, "twice"),
        (&format!("{genesis} {requests} bad-request.toml"), 2, "damaged"),
        (
            &format!("{genesis} --set colour=blue {requests} n3/request.toml"),
            2,
            "unknown setting \"colour\"",
        ),
        (&format!("authority set {signing} f=0"), 2, "f must be from 1 to 16"),
        (&format!("authority set {signing} epoch=soon"), 2, "not a duration"),
        (&format!("authority revoke {signing} --key 12"), 2, "64 hexadecimal digits"),
        (
            "authority set --dir other --cluster cluster.toml --out new.cert f=1",
            4,
            "another authority",
        ),
        (
            "authority client --dir auth --cluster cluster.toml --name a --role admin \
             --out admin.toml",
            2,
            "already exists",
        ),
        (
            &format!("authority genesis --dir auth --out genesis.toml {requests} n3/request.toml"),
            2,
            "already exists",
        ),
        ("authority init --dir auth", 2, "already holds an authority"),
        ("node init --dir n4 --address 127.0.0.1:7001", 2, "already holds a node"),
        ("node init --dir new --address 0.0.0.0:7001", 2, "wildcard"),
        ("node init --dir new --address 127.0.0.1:7001 --engine rocks", 2, "fjall and sled"),
        ("node run --dir new --cluster genesis.toml", 2, "rota node init"),
        ("node run --dir n0 --cluster genesis.toml", 2, "in use by another rota process"),
        ("node run --dir n4 --cluster other.toml", 2, "another cluster"),
        (&format!("node run --dir n4 --cluster genesis.toml --http {http}"), 2, "already in use"),
        (&format!("node run --dir n{joiner} --cluster cluster.toml --cert bad.cert"), 2, "damaged"),
        (&taken.run_line, 2, "already in use"),
        ("dev --dir new --nodes 3", 2, "too few founders"),
        ("node salvage --dir n4 --cert n5.cert --out new.rota", 2, "no recovery certificate"),
        ("node init --dir new --address <b>x</b>:7001", 2, "neither an IP address nor a DNS name"),
        (&format!("authority rotate {signing} --to auth"), 2, "the same key"),
        ("restore noise --check", 2, "not a backup"),
        ("steward --node a:1 --authority new --enrolment new --admin new", 2, "too few founders"),
        (
            "steward --node a:1,b:1,c:1,d:1 --authority configmap:a --enrolment new --admin new",
            2,
            "secret keys",
        ),
        (
            "steward --node a:1 --authority secret:../a --enrolment new --admin new",
            2,
            "Kubernetes name",
        ),
        ("dev --dir new --set colour=blue", 2, "unknown setting"),
    ] {
        cluster.rota.fails(line, code, cause);
    }
    assert_eq!(snapshot(&cluster), before);
    cluster.rota.fails("object get name", 1, "no object");
}
