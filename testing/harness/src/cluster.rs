//! Real `rota` processes on loopback, set up by the commands that an operator would type.

use std::path::PathBuf;

use rota_client::{Client, Profile};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Node, Rota, wait_until};

pub const BRISK: &str =
    "epoch=3s min_epoch=1s lease=5s probe_interval=500ms inactive_after=4 remove_after=1h";

/// Its directory holds `auth`, `n0`, `n1`…, `genesis.toml`, `cluster.toml` and `admin.toml`.
pub struct Cluster {
    pub nodes: Vec<Node>,
    pub rota: Rota,
    dir: TempDir,
}

impl Cluster {
    pub fn found(founders: usize, settings: &str) -> Self {
        Self::found_on(&vec!["fjall"; founders], settings)
    }

    /// One founder for each of `engines`.
    pub fn found_on(engines: &[&str], settings: &str) -> Self {
        Self::found_by(engines.len(), settings, |rota, index, flags| {
            Node::init(rota, index, engines[index], flags)
        })
    }

    /// `init` makes each founder, from its index and its flags.
    pub fn found_by(
        founders: usize,
        settings: &str,
        init: impl Fn(&Rota, usize, &str) -> Node,
    ) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let rota = Rota::at(dir.path()).with_profile("admin.toml");
        rota.ok("authority init --dir auth");
        let mut nodes: Vec<_> =
            (0..founders).map(|index| init(&rota, index, "--cluster genesis.toml")).collect();
        let sets: String =
            settings.split_whitespace().map(|setting| format!(" --set {setting}")).collect();
        let requests: String =
            nodes.iter().map(|node| format!(" {}/request.toml", node.name)).collect();
        rota.ok(&format!("authority genesis --dir auth{sets} --out genesis.toml{requests}"));
        nodes.iter_mut().for_each(Node::start);
        let cluster = Self { nodes, rota, dir };
        cluster.rota.ok("cluster pin --genesis genesis.toml --out cluster.toml --timeout 3m");
        cluster.add_client("admin", "admin");
        cluster
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes `NAME.toml`, and returns the client's key. Flags may follow the role.
    pub fn add_client(&self, name: &str, role: &str) -> String {
        self.rota.ok(&format!(
            "authority client --dir auth --cluster cluster.toml --name {name} --role \
             {role} --out {name}.toml"
        ))
    }

    /// The address of the newest node that is running.
    pub fn seed(&self) -> &str {
        &self.nodes.iter().rfind(|node| node.is_running()).unwrap().address
    }

    /// Has the authority sign, online.
    pub fn sign(&self, command: &str, rest: &str) {
        self.rota.ok(&format!(
            "authority {command} --dir auth --cluster cluster.toml --seed {} {rest}",
            self.seed()
        ));
    }

    pub fn submit(&self, command: &str, rest: &str) {
        self.sign(command, &format!("--out change.cert {rest}"));
        self.rota.ok(&format!("cluster submit change.cert --timeout 60s --seed {}", self.seed()));
    }

    /// Makes a node and its admission, and returns its index.
    pub fn prepare_joiner(&mut self) -> usize {
        self.prepare_joiner_by(|rota, index, flags| Node::init(rota, index, "fjall", flags))
    }

    pub fn prepare_joiner_by(&mut self, init: impl Fn(&Rota, usize, &str) -> Node) -> usize {
        let index = self.nodes.len();
        let flags = format!("--cluster cluster.toml --cert n{index}.cert --seed {}", self.seed());
        let node = init(&self.rota, index, &flags);
        self.sign("admit", &format!("--out n{index}.cert n{index}/request.toml"));
        self.nodes.push(node);
        index
    }

    pub fn admit(&mut self) -> usize {
        let index = self.prepare_joiner();
        self.nodes[index].start();
        index
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(
            &self.rota.ok(&format!("status --json --timeout 60s --seed {}", self.seed())),
        )
        .unwrap()
    }

    /// `None` if the node is no member.
    pub fn is_active(&self, status: &Value, node: usize) -> Option<bool> {
        let mut members = status["members"].as_array().unwrap().iter();
        members.find(|member| member["key"] == self.nodes[node].key)?["active"].as_bool()
    }

    /// Waits for a settled cluster in which the node is active, inactive or no member.
    #[track_caller]
    pub fn wait_for_member(&self, node: usize, active: Option<bool>) {
        wait_until(&format!("n{node} to be active: {active:?}"), || {
            let status = self.status();
            status["settled"] == true && self.is_active(&status, node) == active
        });
    }

    pub fn wait_until_ready(&self) {
        for node in self.nodes.iter().filter(|node| node.is_running()) {
            node.wait_until_ready();
        }
    }

    /// An admin. It needs a tokio runtime.
    pub fn client(&self) -> Client {
        self.client_as("admin")
    }

    pub fn client_as(&self, name: &str) -> Client {
        let profile = Profile::load(self.path(&format!("{name}.toml"))).unwrap();
        Client::new(profile.with_seed(self.seed()).unwrap()).unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in self.nodes.iter().filter(|_| std::thread::panicking()) {
            let log = node.log();
            let tail: Vec<_> = log.lines().rev().take(25).collect();
            eprintln!("--- {}, latest first\n{}", node.name, tail.join("\n"));
        }
    }
}
