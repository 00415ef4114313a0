//! Hosts with names and addresses of their own, and the faults of the network between them.

use std::process::Command;
use std::{env, fs};

use crate::{Cluster, Node, Rota};

const INSIDE: &str = "ROTA_LAB";
const PORT: u16 = 7000;

/// Runs this program again with `arguments`, in namespaces of its own, where it calls `work`. All
/// that it starts there ends with it.
pub fn isolated(arguments: &[&str], work: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        shell(
            "mount -t tmpfs tmpfs /run; touch /run/hosts; mount --bind /run/hosts /etc/hosts
            ip link set lo up; ip link add bridge0 type bridge
            ip address add 10.77.0.1/16 dev bridge0; ip link set bridge0 up",
        );
        return work();
    }
    let mut unshare = Command::new("unshare");
    unshare.args([
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
    ]);
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    unshare.arg(env::current_exe().unwrap()).args(arguments).env(INSIDE, "1").env("PATH", path);
    assert!(unshare.status().unwrap().success());
}

#[track_caller]
pub fn shell(script: &str) {
    run(&mut Command::new("sh"), script);
}

#[track_caller]
fn run(shell: &mut Command, script: &str) {
    assert!(env::var_os(INSIDE).is_some(), "this would change the machine's own network");
    let output = shell.args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
}

/// The clients are on the bridge itself.
pub struct Lab {
    pub cluster: Cluster,
    /// How often each host has had a new address.
    moves: Vec<u8>,
}

fn address(host: usize, moves: u8) -> String {
    format!("10.77.{}.{}", moves % 200 + 1, host + 1)
}

fn publish_names(moves: &[u8]) {
    let names = moves
        .iter()
        .enumerate()
        .map(|(host, &moves)| format!("{} host{host}.test\n", address(host, moves)));
    fs::write("/run/hosts", names.collect::<String>()).unwrap();
}

fn init_node(rota: &Rota, host: usize, flags: &str) -> Node {
    shell(&format!(
        "ip netns add host{host}; ip link add port{host} type veth peer name eth0 netns host{host}
        ip link set port{host} master bridge0 up; ip -n host{host} link set eth0 up
        ip -n host{host} address add {}/16 dev eth0",
        address(host, 0)
    ));
    let flags = format!("--http 0.0.0.0:{PORT} {flags}");
    let mut node = Node::init_at(rota, host, format!("host{host}.test:{PORT}"), "fjall", &flags);
    node.rota.wrapper = format!("ip netns exec host{host}");
    node
}

impl Lab {
    pub fn found(hosts: usize, settings: &str) -> Self {
        let moves = vec![0; hosts];
        publish_names(&moves);
        Self { cluster: Cluster::found_by(hosts, settings, init_node), moves }
    }

    /// With an admission, and not started.
    pub fn add_host(&mut self) -> usize {
        self.moves.push(0);
        publish_names(&self.moves);
        self.cluster.prepare_joiner_by(init_node)
    }

    #[track_caller]
    pub fn on(&self, host: usize, script: &str) {
        run(Command::new("ip").args(["netns", "exec", &format!("host{host}"), "sh"]), script);
    }

    /// Gives a host another address behind the same name.
    pub fn renumber(&mut self, host: usize) {
        self.moves[host] = self.moves[host].wrapping_add(1);
        let address = address(host, self.moves[host]);
        self.on(
            host,
            &format!("ip -4 address flush dev eth0; ip address add {address}/16 dev eth0"),
        );
        publish_names(&self.moves);
    }

    /// Gives a host another address, and has no name resolve any more. The harness then uses addresses.
    pub fn renumber_without_names(&mut self, host: usize) {
        self.renumber(host);
        publish_names(&[]);
        for (host, node) in self.cluster.nodes.iter_mut().enumerate() {
            node.address = format!("{}:{PORT}", address(host, self.moves[host]));
        }
    }

    /// Drops the datagrams for `host` that match.
    fn drop_where(&self, host: usize, condition: &str) {
        let chain =
            "add table ip faults; add chain ip faults input { type filter hook input priority 0; }";
        self.on(
            host,
            &format!("nft '{chain}; add rule ip faults input meta l4proto udp {condition} drop'"),
        );
    }

    /// The clients still reach both sides.
    pub fn partition(&self, side: &[usize]) {
        let others: Vec<_> = (0..self.moves.len()).filter(|host| !side.contains(host)).collect();
        for (hosts, senders) in [(side, &others[..]), (&others, side)] {
            let senders: Vec<_> =
                senders.iter().map(|&host| address(host, self.moves[host])).collect();
            hosts.iter().for_each(|&host| {
                self.drop_where(host, &format!("ip saddr {{ {} }}", senders.join(",")))
            });
        }
    }

    pub fn lose(&self, host: usize, percent: u32) {
        self.drop_where(host, &format!("numgen random mod 100 lt {percent}"));
    }

    pub fn throttle(&self, host: usize, kilobytes_per_second: u32) {
        self.drop_where(host, &format!("limit rate over {kilobytes_per_second} kbytes/second"));
    }

    pub fn heal(&self) {
        (0..self.moves.len()).for_each(|host| self.on(host, "nft flush ruleset"));
    }
}
