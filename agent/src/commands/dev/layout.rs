//! The directory of a development cluster.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::PathBuf;

use rota_core::files::{GenesisFile, RequestFile};
use rota_core::{Address, Genesis, Setting, Settings};
use rota_net::OsEntropy;
use rota_store::Engine;

use crate::authority::Authority;
use crate::cli::Dev;
use crate::failure::{Failure, Result};
use crate::files::{self, Access};
use crate::node_dir::NodeDir;

const DEFAULT_NODES: usize = 5;
/// Above the gateway's, and below the ports that systems hand to outgoing sockets, so a stopped node's stays free.
const PORTS: std::ops::Range<u16> = 24_000..32_000;

pub struct Layout {
    dir: PathBuf,
    founders: usize,
    pub is_resumed: bool,
    _lock: File,
}

impl Layout {
    /// Founds the cluster on paper, unless that has been done.
    pub fn open(args: &Dev) -> Result<Self> {
        let genesis = args.dir.join("genesis.toml");
        let is_resumed = genesis.exists();
        let settings = Settings::brisk().with(&args.settings);
        let asked = args.nodes.map(usize::from);
        let founders = if is_resumed {
            files::read::<GenesisFile>(&genesis)?.genesis.founders.len()
        } else {
            let founders = asked.unwrap_or(DEFAULT_NODES.max(settings.members_needed()));
            Genesis::check_size(&settings, founders).map_err(Failure::bad_input)?;
            files::create_dir(&args.dir)?;
            founders
        };
        if asked.is_some_and(|asked| asked != founders) {
            return Err(Failure::bad_input(format!(
                "{} holds a cluster of {founders} nodes; leave out --nodes to resume it, \
                 or choose another --dir",
                args.dir.display()
            )));
        }
        let layout =
            Self { dir: args.dir.clone(), founders, is_resumed, _lock: files::lock(&args.dir)? };
        if !is_resumed {
            layout.found(&args.settings, args.domains)?;
        }
        Ok(layout)
    }

    /// Takes up whatever an interrupted founding has left. The nodes take turns among the `domains`.
    fn found(&self, changes: &[Setting], domains: Option<u8>) -> Result {
        let dir = self.authority();
        let authority =
            if Authority::exists(&dir) { Authority::open(&dir)? } else { Authority::init(&dir)? };
        let mut addresses = free_addresses();
        let request = |(index, dir): (usize, PathBuf)| -> Result<RequestFile> {
            if NodeDir::exists(&dir) {
                return files::read(&NodeDir::request_path(&dir));
            }
            let address =
                addresses.next().ok_or_else(|| Failure::bad_input("no loopback port is free"))?;
            let name = domains.map(|count| format!("domain{}", 1 + index % usize::from(count)));
            let domain = name.map(|name| name.parse().expect("the name is well-formed"));
            NodeDir::init(&dir, address, Engine::Fjall, domain)
        };
        let requests = self.nodes().enumerate().map(request).collect::<Result<_>>()?;
        files::write(
            &self.genesis(),
            &authority.genesis(Settings::brisk(), changes, requests)?,
            Access::Public,
        )
    }

    pub fn founders(&self) -> usize {
        self.founders
    }

    pub fn nodes(&self) -> impl Iterator<Item = PathBuf> + '_ {
        (1..=self.founders).map(|number| self.dir.join(format!("node{number}")))
    }

    pub fn authority(&self) -> PathBuf {
        self.dir.join("authority")
    }

    pub fn genesis(&self) -> PathBuf {
        self.dir.join("genesis.toml")
    }

    pub fn cluster(&self) -> PathBuf {
        self.dir.join("cluster.toml")
    }

    pub fn profile(&self) -> PathBuf {
        self.dir.join("client.toml")
    }
}

/// From a random start, so that clusters founded side by side do not collide.
fn free_addresses() -> impl Iterator<Item = Address> {
    let start = PORTS.start + u16::from_le_bytes(OsEntropy::array()) % PORTS.len() as u16;
    let ports = (start..PORTS.end).chain(PORTS.start..start);
    let free = ports.filter(|&port| {
        UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
            && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
    });
    free.filter_map(|port| format!("127.0.0.1:{port}").parse().ok())
}
