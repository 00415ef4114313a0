//! A node that votes twice is suspended with no operator, shown to be guilty, and pardoned.

use std::collections::BTreeSet;
use std::fs;

use rota_core::Table;
use rota_core::files::ClusterFile;
use rota_harness::{BRISK, Cluster, Liar, Rota, wait_for, wait_until};
use serde_json::Value;

fn member<'a>(status: &'a Value, key: &str) -> &'a Value {
    status["members"].as_array().unwrap().iter().find(|member| member["key"] == key).unwrap()
}

/// The file checks wherever it has been, and one that has been changed is refused with the cause.
fn check_offline(text: &str, key: &str) {
    let dir = tempfile::tempdir().unwrap();
    let (rota, check) = (Rota::at(dir.path()), "cluster evidence --check proof.txt");
    let save = |bytes: &[u8]| fs::write(dir.path().join("proof.txt"), bytes).unwrap();
    assert!(text.lines().all(|line| line.len() <= 72));
    let windows = format!("\u{feff}{}", text.replace('\n', " \r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let pasted = format!("```\n{}\n```\n", text.replace('\n', "\n\n    "));
    for variant in [
        text.as_bytes(),
        windows.as_bytes(),
        &utf16,
        pasted.as_bytes(),
        text.to_uppercase().as_bytes(),
    ] {
        save(variant);
        let said = rota.ok(check);
        assert!(said.contains(key) && said.contains("voted for two blocks"), "{said}");
    }

    let lines: Vec<_> = text.lines().collect();
    let (start, [last_but_one, end @ ..]) = lines.split_at(lines.len() - 3) else { panic!() };
    save([start, end].concat().join("\n").as_bytes());
    rota.fails(check, 2, "is missing or has been changed");
    let zeros = "0".repeat(last_but_one.len());
    save([start, &[zeros.as_str()], end].concat().join("\n").as_bytes());
    rota.fails(check, 1, "proves nothing");
    save(start.join("\n").as_bytes());
    rota.fails(check, 2, "copy it again");
    rota.fails("cluster evidence", 2, "--check FILE");
}

#[test]
fn a_node_that_votes_twice_is_suspended_and_its_data_is_copied_elsewhere_until_it_is_pardoned() {
    let mut cluster = Cluster::found(5, &format!("{BRISK} epoch=1m inactive_after=40"));
    cluster.wait_until_ready();
    let rota = cluster.rota.clone();
    (0..6).for_each(|n| {
        fs::write(cluster.path("file"), format!("blob {n}")).unwrap();
        rota.ok("blob put file");
    });
    rota.ok("kv put before 1");
    let group = rota.ok("locate kv default");
    let at =
        cluster.nodes.iter().position(|node| group.lines().next() == Some(&node.address)).unwrap();
    let (key, other) = (cluster.nodes[at].key.clone(), (at + 1) % 5);
    let fetch = format!("cluster evidence {key} --out proof.txt");
    rota.fails(&fetch, 1, "no suspended member");

    let epoch = cluster.status()["epoch"].as_u64().unwrap();
    // It is killed, since a leader that says goodbye is replaced.
    cluster.nodes[at].kill();
    let file: ClusterFile =
        rota_core::document::parse(&fs::read(cluster.path("cluster.toml")).unwrap()).unwrap();
    let liar = Liar::voting_twice(&cluster.nodes[at], file.id);
    let status = wait_for("the suspension", || {
        rota.ok("kv put during 2 --timeout 60s");
        Some(cluster.status()).filter(|status| member(status, &key)["suspended"] == true)
    });
    assert!(member(&status, &key)["committee"] == false);
    cluster.wait_for_member(at, Some(false));
    assert!(liar.stop() > 0);

    let words = rota.ok("status");
    assert!(words.contains(" suspended ") && words.contains("voted for two blocks"), "{words}");
    for node in cluster.nodes.iter().filter(|node| node.is_running()) {
        wait_until("the metric", || node.metric("rota_members{state=\"suspended\"}") == 1.0);
        assert!(node.get("/status.json").unwrap().1.contains("\"suspended\":true"));
    }
    let finding: Value = serde_json::from_str(&rota.ok(&format!("{fetch} --json"))).unwrap();
    assert!(finding["epoch"].as_u64().unwrap() <= epoch + 3, "{finding} after epoch {epoch}");
    rota.fails(&fetch, 2, "already exists");
    rota.ok("cluster evidence --check proof.txt --cluster cluster.toml");
    check_offline(&fs::read_to_string(cluster.path("proof.txt")).unwrap(), &key);

    // Four members are left, so each comes to hold everything.
    assert_eq!(
        rota.ok("locate kv default").lines().filter(|it| *it == cluster.nodes[at].address).count(),
        0
    );
    cluster.wait_until_ready();
    let honest = || (0..5).filter(|&node| node != at);
    honest().for_each(|node| cluster.nodes[node].stop());
    let held: BTreeSet<_> = honest().map(|node| cluster.nodes[node].stored(Table::Index)).collect();
    assert!(held.len() == 1 && held.iter().all(|keys| keys.len() >= 6), "{held:?}");

    cluster.nodes.iter_mut().for_each(rota_harness::Node::start);
    cluster.nodes[at].wait_until_it_logs("this node is suspended");
    assert_eq!(rota.ok("kv get before --timeout 60s"), "1");
    assert!(member(&cluster.status(), &key)["active"] == false);
    cluster.sign("pardon", &format!("--key {} --out wrong.cert", cluster.nodes[other].key));
    rota.fails("cluster submit wrong.cert --timeout 60s", 2, "is not suspended");
    cluster.submit("pardon", &format!("--key {key}"));
    cluster.wait_for_member(at, Some(true));
    assert!(member(&cluster.status(), &key)["suspended"] == false);
}
