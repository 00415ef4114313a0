//! `rota node`.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::Path;

use rota_core::document::{self, DocumentError};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile};
use rota_core::{Address, ClusterId, Decree, Genesis, Grant, PublicKey, Verified};
use rota_dbft::Services;
use rota_net::Network;
use rota_node::Identity;
use tracing::level_filters::LevelFilter;

use super::{print_line, stop_signal};
use crate::cli::{NodeCommand, NodeRun};
use crate::failure::{Failure, Result};
use crate::node_dir::NodeDir;
use crate::{files, runtime};

pub async fn run(command: NodeCommand, services: Services) -> Result {
    match command {
        NodeCommand::Init { dir, address, engine } => {
            print_line(NodeDir::init(&dir, address, engine)?.node.key)
        }
        NodeCommand::Run(args) => {
            let dir = NodeDir::open(&args.dir)?;
            match run_node(&dir, args, services).await {
                Err(Failure::Damaged(damage)) => start_afresh(&dir, &damage),
                other => other,
            }
        }
    }
}

/// What `--cluster` says, whichever kind of file it is.
struct Cluster {
    id: ClusterId,
    authority: PublicKey,
    genesis: Option<Genesis>,
    seeds: Vec<Address>,
}

async fn run_node(dir: &NodeDir, args: NodeRun, services: Services) -> Result {
    // All that can be wrong with the input is found before the store is opened.
    let cluster = read_cluster(&args.cluster)?;
    let me = dir.key.public();
    let admission =
        args.cert.as_deref().map(|path| read_admission(path, &cluster, me)).transpose()?;
    dir.check_data(cluster.id)?;
    let socket = bind(args.listen, &dir.address)?;
    let http = args
        .http
        .map(|at| TcpListener::bind(at).map_err(cannot_listen(at, "--http")))
        .transpose()?;

    start_logging()?;
    let signalled = stop_signal()?;
    let stop = async {
        let (mut stdin, mut sink) = (tokio::io::stdin(), tokio::io::sink());
        tokio::select! {
            () = signalled => {}
            _ = tokio::io::copy(&mut stdin, &mut sink), if args.supervised => {}
        }
    };
    let (store, incarnation) = dir.open_store()?;
    let mut seeds = [args.seeds.addresses, cluster.seeds].concat();
    seeds.retain(|seed| *seed != dir.address);
    let is_founder = |genesis: &Genesis| genesis.founders.iter().any(|founder| founder.key == me);
    let genesis = cluster.genesis.filter(is_founder);
    tracing::info!(key = %me, address = %dir.address, "starting");
    let identity = Identity {
        cluster: cluster.id,
        key: dir.key.clone(),
        incarnation,
        genesis,
        admission,
        seeds,
    };
    let host = runtime::Host { store, scrub_every: args.scrub_every, socket, http };
    runtime::run(identity, services, host, || dir.claim_for(cluster.id), stop).await
}

/// \[S8\] A damaged store takes the path of a lost one. Running the same command line again in this
/// very process is the surest way to leave nothing of the old incarnation behind.
fn start_afresh(dir: &NodeDir, damage: &str) -> Result {
    let kept = dir.set_data_aside(damage)?;
    tracing::error!(
        "{damage}; it is now in {}, and the node will refill from its peers. Check the disk, and then remove that directory",
        kept.display()
    );
    let program = std::env::current_exe().map_err(super::cannot_start)?;
    Err(super::cannot_start(
        std::process::Command::new(program).args(std::env::args_os().skip(1)).exec(),
    ))
}

fn read_cluster(path: &Path) -> Result<Cluster> {
    let bytes = files::read_bytes(path)?;
    match document::parse(&bytes) {
        Ok(ClusterFile { id, authority, seeds, .. }) => {
            Ok(Cluster { id, authority, genesis: None, seeds })
        }
        Err(DocumentError::WrongKind { found, .. }) if found == "genesis" => {
            let genesis =
                document::parse::<GenesisFile>(&bytes).map_err(files::invalid(path))?.genesis;
            let seeds = genesis.founders.iter().map(|founder| founder.address.clone()).collect();
            Ok(Cluster {
                id: genesis.cluster(),
                authority: genesis.authority,
                genesis: Some(genesis),
                seeds,
            })
        }
        Err(error) => Err(files::invalid(path)(error)),
    }
}

fn read_admission(path: &Path, cluster: &Cluster, me: PublicKey) -> Result<Verified<Decree>> {
    let file: CertificateFile = files::read(path)?;
    let path = path.display();
    let refused = |cause| {
        Failure::Refused(format!(
            "{path} {cause}; have `rota authority admit` sign this node's request"
        ))
    };
    let certificate = file.certificate.verify(cluster.id).filter(|c| c.signer == cluster.authority);
    let certificate = certificate.ok_or_else(|| refused("is a certificate of another cluster"))?;
    match &certificate.body.grant {
        Grant::Admit(admission) if admission.key == me => Ok(certificate),
        Grant::Admit(_) => Err(refused("admits another node")),
        _ => Err(Failure::bad_input(format!(
            "{path} is not an admission; it goes to `rota cluster submit`"
        ))),
    }
}

/// An address that is not this machine's own, such as a name or a NAT's, binds every interface.
fn bind(listen: Option<SocketAddr>, address: &Address) -> Result<UdpSocket> {
    if let Some(listen) = listen {
        return UdpSocket::bind(listen).map_err(cannot_listen(listen, "--listen"));
    }
    let port = address.port();
    let local =
        address.as_str().starts_with("localhost:").then_some((Ipv4Addr::LOCALHOST, port).into());
    let bound = match address.as_str().parse::<SocketAddr>().ok().or(local).map(UdpSocket::bind) {
        Some(Err(error)) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            Network::bind_any(port)
        }
        own => own.unwrap_or_else(|| Network::bind_any(port)),
    };
    bound.map_err(cannot_listen(address, "`rota node init --address`"))
}

fn cannot_listen(address: impl std::fmt::Display, flag: &str) -> impl FnOnce(io::Error) -> Failure {
    move |error| match error.kind() {
        io::ErrorKind::AddrInUse => Failure::bad_input(format!(
            "the port of {address} is already in use; stop what is using it, or choose another with {flag}"
        )),
        _ => Failure::bad_input(format!(
            "cannot listen on {address}: {error}; choose another with {flag}"
        )),
    }
}

fn start_logging() -> Result {
    let level = match std::env::var("ROTA_LOG") {
        Ok(level) => level.trim().parse().map_err(|_| {
            Failure::bad_input("ROTA_LOG must be one of off, error, warn, info, debug and trace")
        })?,
        Err(_) => LevelFilter::INFO,
    };
    let logger =
        tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(io::stderr);
    // A program that embeds the node may have a logger of its own.
    let _ = logger.try_init();
    Ok(())
}
