//! `examples/cache.rs`, which is built on nothing but the membership service.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{ChildStdout, Stdio};

use rota_harness::{BRISK, Cluster, Node, Process, Rota, free_port, wait_until};
use serde_json::Value;

/// A shard takes the TCP port of its node's address, which no other test can be using.
fn cache(rota: &Rota) -> Rota {
    let mut cache = rota.clone();
    cache.program.set_file_name("examples/cache");
    cache.wrapper = "env CACHE_PORT_OFFSET=0".into();
    assert!(cache.program.exists(), "`cargo test` without --test builds the example");
    cache
}

/// One client for the whole test, so that it has a lease to lose.
struct Shell(Process, Lines<BufReader<ChildStdout>>);

impl Shell {
    fn open(cluster: &Cluster) -> Self {
        let mut command = cache(&cluster.rota).command("shell");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(Process(child), replies)
    }

    fn ask(&mut self, line: &str) -> String {
        writeln!(self.0.0.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.1.next().unwrap().unwrap()
    }

    fn wait_for(&mut self, line: &str, reply: &str) {
        wait_until(&format!("{line:?} to give {reply:?}"), || self.ask(line).starts_with(reply));
    }

    /// Waits until the members that have a copy are exactly the name's group, and returns them.
    fn wait_for_copies(&mut self, cluster: &Cluster, name: &str) -> BTreeSet<String> {
        let location = cluster.rota.ok(&format!("locate name {name} --json --timeout 60s"));
        let location: Value = serde_json::from_str(&location).unwrap();
        let members = location["members"].as_array().unwrap().iter();
        let group: BTreeSet<_> = members.map(|it| it["address"].as_str().unwrap().into()).collect();
        wait_until(&format!("{name} to be on {group:?}"), || {
            let copies = self.ask(&format!("copies {name}"));
            copies.split_whitespace().map(String::from).collect::<BTreeSet<_>>() == group
        });
        group
    }
}

#[test]
fn entries_move_when_a_member_dies_and_a_client_is_told_that_its_lease_has_run_out() {
    // A node that is merely slow must not change the groups.
    let settings = format!("{BRISK} epoch=1s inactive_after=12");
    let mut cluster = Cluster::found_by(5, &settings, |rota, index, flags| {
        Node::init_at(&cache(rota), index, format!("127.0.0.1:{}", free_port()), "fjall", flags)
    });
    (0..5).for_each(|node| cluster.wait_for_member(node, Some(true)));
    let mut shell = Shell::open(&cluster);
    assert!(shell.ask("put lonely").starts_with("error: usage"));
    shell.wait_for("get absent", "(miss)");
    let names = ["ash", "birch", "cedar", "elm", "fir", "größe"];
    let before = names.map(|name| {
        shell.wait_for(&format!("put {name} value of {name}"), "stored");
        shell.wait_for_copies(&cluster, name)
    });
    assert!(before.iter().all(|group| group.len() == 4), "one of five nodes has no copy");

    // The one node that lacked the first entry can get it only from the others.
    let victim = cluster.nodes.iter().position(|it| before[0].contains(&it.address)).unwrap();
    cluster.nodes[victim].kill();
    cluster.wait_for_member(victim, Some(false));
    let survivors = cluster.nodes.iter().filter(|node| node.is_running());
    let survivors: BTreeSet<_> = survivors.map(|node| node.address.clone()).collect();
    for name in names {
        assert_eq!(shell.wait_for_copies(&cluster, name), survivors);
        shell.wait_for(&format!("get {name}"), &format!("value of {name}"));
    }

    // The node comes back with an empty memory. It is refilled, and its stand-ins drop their copies.
    cluster.nodes[victim].start();
    cluster.wait_for_member(victim, Some(true));
    assert_eq!(names.map(|name| shell.wait_for_copies(&cluster, name)), before);

    // Two nodes are too few to grant a lease. Both have the entry, which would be enough to believe it.
    let holders = cluster.nodes.iter().filter(|node| before[0].contains(&node.address));
    let spared: Vec<_> = holders.take(2).map(|node| node.name.clone()).collect();
    cluster.nodes.iter_mut().filter(|node| !spared.contains(&node.name)).for_each(Node::kill);
    shell.wait_for("get ash", "error: the lease has run out");

    cluster.nodes.iter_mut().filter(|node| !node.is_running()).for_each(Node::start);
    shell.wait_for("get ash", "value of ash");
}
