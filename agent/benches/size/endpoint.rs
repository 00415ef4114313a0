//! Servers that speak etcd's protocol: Rota's gateway, and etcd itself. One client drives both.

use std::process::{Command, Stdio};
use std::time::Duration;

use rota_gateway::Remote;
use rota_harness::{Process, free_port, wait_until};
use tempfile::TempDir;

use crate::stage::Stage;

const TIMEOUT: Duration = Duration::from_secs(120);

pub struct Endpoint {
    pub name: String,
    /// Of the first server.
    pub address: String,
    /// One for each server.
    pub remotes: Vec<Remote>,
    _servers: Vec<Process>,
    _dir: Option<TempDir>,
}

fn connect(stage: &Stage, address: &str) -> Remote {
    let remote = stage.block_on(async { Remote::new(address, TIMEOUT).unwrap() });
    wait_until(address, || stage.block_on(remote.read("key".into(), "".into())).is_ok());
    remote
}

fn free_address() -> String {
    format!("127.0.0.1:{}", free_port())
}

impl Endpoint {
    pub fn gateway(stage: &Stage, keyspace: &str) -> Self {
        let address = free_address();
        let line = format!("gateway --etcd {address} --keyspace {keyspace}");
        let gateway = stage.cluster.rota.spawn(&line, "gateway.log");
        let remotes = vec![connect(stage, &address)];
        Self { name: "Rota".into(), address, remotes, _servers: vec![gateway], _dir: None }
    }

    pub fn first(&self) -> &Remote {
        &self.remotes[0]
    }

    /// Each etcd in turn, as three members with default settings.
    pub fn etcds(stage: &Stage) -> impl Iterator<Item = Self> {
        let programs = std::env::var("ETCD").unwrap_or("etcd".into());
        let programs: Vec<_> = programs.split_terminator(':').map(String::from).collect();
        programs.into_iter().map(|program| Self::etcd(stage, &program))
    }

    fn etcd(stage: &Stage, program: &str) -> Self {
        let version = Command::new(program).arg("--version").output();
        let version =
            version.unwrap_or_else(|error| panic!("cannot run {program}: {error}")).stdout;
        let name =
            str::from_utf8(&version).unwrap().lines().next().unwrap().replace(" Version:", "");

        let dir = tempfile::tempdir().unwrap();
        let members = [0, 1, 2].map(|index| (index, free_address(), free_address()));
        let peers = members.each_ref().map(|(index, _, peer)| format!("m{index}=http://{peer}"));
        let start = |(index, client, peer): &(_, String, String)| {
            let line = format!(
                "--name m{index} --initial-cluster {} --listen-client-urls http://{client} \
                 --advertise-client-urls http://{client} --listen-peer-urls http://{peer} \
                 --initial-advertise-peer-urls http://{peer}",
                peers.join(",")
            );
            let mut command = Command::new(program);
            command.args(line.split_whitespace()).current_dir(&dir).stderr(Stdio::null());
            Process(command.spawn().unwrap())
        };
        let servers = members.iter().map(start).collect();
        let remotes = members.iter().map(|(_, client, _)| connect(stage, client)).collect();
        Self { name, address: members[0].1.clone(), remotes, _servers: servers, _dir: Some(dir) }
    }
}
