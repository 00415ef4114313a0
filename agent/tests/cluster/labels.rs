//! Domains, as an operator gives them to nodes.

use std::fs;

use rota_harness::{BRISK, Cluster, Node, Rota, wait_until};

/// What a command that must succeed says beside its result.
#[track_caller]
pub fn said(rota: &Rota, line: &str) -> String {
    let output = rota.run(line);
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "rota {line}: {said}");
    said
}

#[test]
fn a_genesis_turns_domains_on_when_it_can_and_says_what_that_means() {
    let dir = tempfile::tempdir().unwrap();
    let rota = Rota::at(dir.path());
    rota.ok("authority init --dir auth");
    rota.fails("node init --dir x --address 127.0.0.1:1 --domain a/b", 2, "not allowed");
    for (n, domain) in ["A", "a", "b", "c", "d"].into_iter().enumerate() {
        rota.ok(&format!("node init --dir n{n} --address 127.0.0.1:1{n} --domain {domain}"));
    }
    rota.ok("node move --dir n4 --address 127.0.0.1:20");
    let genesis = |out: &str, founders: usize, flags: &str| {
        let requests: String = (0..founders).map(|n| format!(" n{n}/request.toml")).collect();
        format!("authority genesis --dir auth --out {out}.toml {flags}{requests}")
    };
    let on = said(&rota, &genesis("on", 5, ""));
    assert!(on.contains("domains=on") && on.contains("Older clients will be refused"), "{on}");
    assert!(said(&rota, &genesis("off", 5, "--set domains=off")).contains("no effect"));
    assert!(said(&rota, &genesis("few", 4, "")).contains("too few domains"));
    rota.fails(&genesis("x", 4, "--set domains=on"), 2, "too few domains");
    rota.fails(&genesis("x", 5, "--set domains=yes"), 2, "on or off");
    rota.fails(&genesis("x", 5, "--set domains=on --set version=1"), 2, "needs version 2");
    rota.fails(&genesis("x", 5, "--set f_ms=auto --set version=1"), 2, "needs version 2");
    rota.fails(&genesis("x", 5, "--set f_ms=all"), 2, "nor auto");
    assert!(said(&rota, &genesis("old", 5, "--set version=1")).contains("left out"));
    assert!(!fs::read_to_string(dir.path().join("old.toml")).unwrap().contains("domain"));

    let names = "acme acmee bolt blot core care eu-1a eu-1b eu-2a dc-a-x dc-b-x zone1 zone10";
    for (n, domain) in (5..).zip(names.split(' ')) {
        rota.ok(&format!("node init --dir n{n} --address 127.0.0.1:1{n} --domain {domain}"));
    }
    for line in [&genesis("slips", 18, ""), "authority show slips.toml"] {
        let text = said(&rota, line);
        assert_eq!(text.matches("nearly the same name").count(), 3, "{text}");
        let slips = ["acme and acmee", "blot and bolt", "care and core"];
        assert!(slips.iter().all(|it| text.contains(it)), "{text}");
    }
}

#[test]
fn a_running_cluster_is_labelled_and_then_keeps_to_its_domains() {
    let mut cluster = Cluster::found(4, &format!("{BRISK} min_epoch=200ms inactive_after=1000"));
    let rota = cluster.rota.clone();
    rota.ok("kv put key value");
    let label = |node: &Node, domain: &str| format!("--key {} --domain {domain}", node.key);
    for (node, domain) in cluster.nodes.iter().zip(["a", "b", "care"]) {
        cluster.submit("label", &label(node, domain));
    }
    assert!(rota.ok("status").contains("no whole domain is tolerated: domains=off"));
    cluster.sign("set", "--out on.cert domains=on");
    rota.fails("cluster submit on.cert", 2, &format!("{} has no domain", cluster.nodes[3].address));
    rota.fails("cluster submit on.cert", 2, "4 domains, and the members are in 3: a, b, care");
    cluster.sign("label", &format!("--out x.cert {}", label(&cluster.nodes[3], "Core")));
    let text = said(&rota, "cluster submit x.cert --timeout 60s");
    assert!(text.contains("core is a new domain; the cluster has a, b, care"), "{text}");
    assert!(text.contains("care and core are nearly the same name"), "{text}");
    cluster.sign("set", "--out on.cert domains=on");
    assert!(said(&rota, "cluster submit on.cert").contains("older clients will be refused"));
    cluster.sign("label", &format!("--out x.cert {}", label(&cluster.nodes[3], "a")));
    rota.fails("cluster submit x.cert", 2, "four domains or more");

    let joiner = cluster.admit();
    assert_eq!(cluster.nodes[joiner].process.take().unwrap().exit_code(), Some(4));
    assert!(cluster.nodes[joiner].log().contains("needs a domain"));
    cluster.sign("admit", "--out n4.cert --domain core n4/request.toml");
    cluster.nodes[joiner].start();
    cluster.wait_for_member(joiner, Some(true));

    let status = cluster.status();
    assert_eq!(status["settings"]["domains"], "on");
    let domain_at = |address: &str| {
        let mut members = status["members"].as_array().unwrap().iter();
        members.find(|it| it["address"] == address).unwrap()["domain"].as_str().unwrap()
    };
    let mut group: Vec<_> = rota.ok("locate kv default").lines().map(domain_at).collect();
    group.sort();
    assert_eq!(group, ["a", "b", "care", "core"]);
    assert_eq!(rota.ok("kv get key"), "value");

    assert_eq!(status["tolerates"], serde_json::json!({ "nodes": 1, "domains": 1 }));
    let text = rota.ok("status");
    for words in ["1 hostile node at once, or 1 whole domain", "4 seats", "f_ms=auto", "  DOMAIN  "]
    {
        assert!(text.contains(words), "{text}");
    }
    assert!(said(&rota, "status").contains("care and core are nearly the same name"));
    let off = "authority set --dir auth --cluster cluster.toml --out x.cert domains=off";
    rota.fails(off, 2, "cannot be turned off");

    cluster.nodes[1].kill();
    wait_until("the domain to be shown as down", || {
        rota.ok("status --timeout 60s").contains("; down already: all of b\n")
    });
}
