//! The node processes of a development cluster.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rota_core::Address;
use rota_core::files::RequestFile;
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;

use super::layout::Layout;
use crate::cli::environment;
use crate::failure::{Failure, Result};
use crate::files;
use crate::node_dir::NodeDir;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Exit {
    pub address: Address,
    pub log: PathBuf,
    pub status: Option<ExitStatus>,
}

pub struct Nodes {
    /// A node stops when its standard input ends, so none outlives this process.
    leashes: Vec<ChildStdin>,
    exits: JoinSet<Exit>,
    descriptions: Vec<String>,
    /// Each node serves its status page on the TCP port of the same number.
    pub first_address: Option<Address>,
}

impl Nodes {
    pub fn start(layout: &Layout) -> Result<Self> {
        let program = std::env::current_exe().map_err(crate::commands::cannot_start)?;
        let mut nodes = Self {
            leashes: Vec::new(),
            exits: JoinSet::new(),
            descriptions: Vec::new(),
            first_address: None,
        };
        for dir in layout.nodes() {
            let log = dir.join("node.log");
            let file = File::options().append(true).create(true).open(&log);
            let address = files::read::<RequestFile>(&NodeDir::request_path(&dir))?.node.address;
            let mut command = Command::new(&program);
            // A variable that was meant for this command would give every node the same flag.
            for name in environment::variables()
                .filter(|name| !name.as_encoded_bytes().starts_with(b"ROTA_LOG"))
            {
                command.env_remove(name);
            }
            let mut child = command
                .args(["node", "run", "--supervised", "--http", address.as_str(), "--dir"])
                .arg(&dir)
                .arg("--cluster")
                .arg(layout.genesis())
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(file.map_err(Failure::cannot("write", &log))?)
                // Ctrl-C reaches only this process, which then stops the nodes in good order.
                .process_group(0)
                .kill_on_drop(true)
                .spawn()
                .map_err(Failure::cannot("run", &program))?;
            nodes.first_address.get_or_insert(address.clone());
            nodes.descriptions.push(format!(
                "  {address}  pid {}  {}",
                child.id().unwrap_or_default(),
                log.display()
            ));
            nodes.leashes.extend(child.stdin.take());
            nodes
                .exits
                .spawn(async move { Exit { status: child.wait().await.ok(), address, log } });
        }
        Ok(nodes)
    }

    pub fn descriptions(&self) -> impl Iterator<Item = &String> {
        self.descriptions.iter()
    }

    /// `None` once all have exited.
    pub async fn next_exit(&mut self) -> Option<Exit> {
        self.exits.join_next().await?.ok()
    }

    /// Why the first node to exit did so.
    pub async fn first_failure(&mut self) -> Failure {
        let log = self.next_exit().await.map(|exit| exit.log).unwrap_or_default();
        let text = fs::read_to_string(&log).unwrap_or_default();
        let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
        Failure::bad_input(format!("a node could not start ({}): {cause}", log.display()))
    }

    /// Any that has not stopped in time is killed.
    pub async fn stop(mut self) {
        self.leashes.clear();
        let all_exited = async { while self.next_exit().await.is_some() {} };
        let _ = tokio::time::timeout(STOP_TIMEOUT, all_exited).await;
        self.exits.shutdown().await;
    }
}
