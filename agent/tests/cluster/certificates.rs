//! Keys and addresses change.

use std::fs;

use rota_harness::{BRISK, Cluster, free_port, wait_until};

#[test]
fn a_node_moves_to_another_address_without_a_handover() {
    let mut cluster = Cluster::found(4, &format!("{BRISK} inactive_after=1000"));
    cluster.rota.ok("kv put key value");
    let (node, address) = (&mut cluster.nodes[0], format!("127.0.0.1:{}", free_port()));
    node.stop();
    node.rota.ok(&format!("node move --dir n0 --address {address}"));
    node.run_line = node.run_line.replace(&node.address, &address);
    node.address = address.clone();
    node.start();

    cluster.submit("move", "n0/request.toml");
    assert!(cluster.rota.ok("locate kv default").contains(&address));
    cluster.nodes[1].kill();
    assert_eq!(cluster.rota.ok("kv get key --timeout 60s"), "value");
    assert!(
        cluster.nodes[2]
            .log()
            .lines()
            .all(|line| !line.contains("handovers=") || line.contains("handovers=0"))
    );
}

#[test]
fn the_authority_changes_and_a_client_keeps_its_key_and_its_objects() {
    let mut cluster = Cluster::found(4, BRISK);
    let rota = cluster.rota.clone();
    let key = rota.ok("client init --out own.key");
    let issue = |authority: &str, key_file: &str, name: &str| {
        rota.ok(&format!(
            "authority client --dir {authority} --cluster cluster.toml --name a \
             --role admin --key {key} --out a.cert"
        ));
        assert!(!fs::read_to_string(rota.dir.join("a.cert")).unwrap().contains("secret"));
        rota.ok(&format!(
            "client profile --key-file {key_file} --cluster cluster.toml --cert a.cert --out {name}"
        ));
        rota.with_profile(name)
    };
    let first = issue("auth", "own.key", "first.toml");
    rota.fails(
        "client profile --key-file admin.toml --cluster cluster.toml --cert a.cert --out x.toml",
        2,
        "another key",
    );
    fs::write(cluster.path("value"), "before").unwrap();
    first.ok("object put before value");

    let old_key = cluster.status()["authority"].as_str().unwrap().to_owned();
    let new_key = rota.ok("authority init --dir new");
    cluster.sign("set", "--out late.cert lease=6s");
    cluster.submit("rotate", "--to new");
    rota.fails("cluster submit late.cert", 4, "former authority");
    wait_until("the new authority to be pinned", || {
        rota.ok("cluster pin --genesis genesis.toml --out cluster.toml");
        fs::read_to_string(cluster.path("cluster.toml")).unwrap().contains(&new_key)
    });
    first.ok("kv put still served");

    let second = issue("new", "first.toml", "second.toml");
    rota.ok(&format!(
        "authority revoke --dir new --cluster cluster.toml --key {old_key} --out end.cert"
    ));
    second.ok("cluster submit end.cert --timeout 60s");
    first.fails("kv get still", 4, "former authority");
    second.ok("object put after value");
    cluster.nodes[0].wipe();
    cluster.nodes[0].wait_until_ready();
    cluster.nodes[0].stop();
    assert_eq!(cluster.nodes[0].stored(rota_core::Table::Index).len(), 2);
    assert_eq!(second.ok("object get before --timeout 60s"), "before");
}
