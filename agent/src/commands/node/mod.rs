//! `rota node`. `start` wraps a run for containers, and `salvage` reads a node that will not run again.
//! A run needs its `enrolment` and its `sockets`, and listens for a `stop`, which `pre_stop` delays in Kubernetes.

mod enrolment;
mod pre_stop;
mod salvage;
mod sockets;
mod start;
mod stop;

use std::net::UdpSocket;

use rota_core::Support;
use rota_node::Identity;

use self::enrolment::Enrolment;
use self::stop::Stop;
use super::{cannot_start, note, print_line};
use crate::cli::{NodeCommand, NodeInit, NodeRun, Running};
use crate::failure::{Failure, Result};
use crate::files;
use crate::monitor::Monitor;
use crate::node_dir::NodeDir;
use crate::open_files;
use crate::program::Program;
use crate::runtime::{self, Addresses, End};

pub async fn run(command: NodeCommand, program: Program) -> Result {
    match command {
        NodeCommand::Init(NodeInit { dir, address, engine, domain }) => {
            print_line(NodeDir::init(&dir, address, engine, domain)?.node.key)
        }
        NodeCommand::Run(args) => run_node(args, program).await,
        NodeCommand::Start(args) => start::run(args, program).await,
        NodeCommand::Salvage(args) => salvage::run(&args, program.services),
        NodeCommand::PreStop { address, http_port } => pre_stop::run(&address, http_port),
        NodeCommand::Move { dir, address } => {
            NodeDir::open(&dir)?.move_to(address)?;
            let request = NodeDir::request_path(&dir);
            note(format!(
                "start the node again, and give {} to `rota authority move`",
                request.display()
            ));
            Ok(())
        }
    }
}

async fn run_node(NodeRun { dir, cluster, cert, running }: NodeRun, program: Program) -> Result {
    running.logging.start();
    // All that can be wrong with the input is found before the store is opened.
    let dir = NodeDir::open(&dir)?;
    let mut enrolment = Enrolment::read(&cluster, dir.key.public())?;
    if let Some(path) = cert {
        let bytes = files::read_bytes(&path)?;
        enrolment.admission = Some(enrolment.parse_admission(&path, &bytes, dir.key.public())?);
    }
    dir.check_data(enrolment.cluster)?;
    let (socket, monitor) = listen(&dir, &running)?;
    let stop = Stop::listen(&running)?;
    serve(&dir, enrolment, &running, program, (socket, monitor), &stop, stop.requested()).await
}

fn listen(dir: &NodeDir, running: &Running) -> Result<(UdpSocket, Monitor)> {
    let (socket, monitor) = (sockets::bind(running.listen, &dir.address)?, Monitor::new(dir));
    if let Some(at) = running.http {
        monitor.serve(sockets::bind_http(at)?).map_err(cannot_start)?;
    }
    Ok((socket, monitor))
}

async fn serve(
    dir: &NodeDir,
    enrolment: Enrolment,
    running: &Running,
    program: Program,
    (socket, monitor): (UdpSocket, Monitor),
    stop: &Stop,
    until: impl Future<Output = ()>,
) -> Result {
    let Enrolment { cluster, genesis, admission, seeds } = enrolment;
    stop.watch_for_stalls(monitor.clone());
    let files = open_files::limit();
    if files < open_files::LEAST_FOR_A_NODE {
        tracing::warn!(
            "this process may open only {files} files, and a node may need {}; raise the hard limit",
            open_files::LEAST_FOR_A_NODE
        );
    }
    dir.remove_retired()?;
    let mut seeds = [&running.seeds.addresses[..], &seeds, &dir.peers()].concat();
    seeds.retain(|seed| *seed != dir.address);
    let run = async {
        let (store, incarnation) = dir.open_store()?;
        tracing::info!(key = %dir.key.public(), address = %dir.address, "starting");
        let identity = Identity {
            cluster,
            key: dir.key.clone(),
            incarnation,
            genesis,
            admission,
            seeds,
            support: Support::of_this_binary(),
        };
        let (data, scrub_every) = (NodeDir::data_path(dir.path()), running.scrub_every);
        let announcer = program.config_calls.start(dir.key.public()).map_err(cannot_start)?;
        let addresses = Addresses::new(dir.key.public(), dir.addresses_path(), running.dns_ttl);
        let host =
            runtime::Host { store, data, scrub_every, socket, monitor, announcer, addresses };
        runtime::run(identity, program.services, host, || dir.claim_for(cluster), until).await
    };
    match run.await {
        // [S8] A damaged store takes the path of a lost one.
        Err(Failure::Damaged(damage)) => {
            let kept = dir.set_data_aside(&damage)?;
            tracing::error!(
                "{damage}; it is now in {}, and the node will refill from its peers. \
                 Check the disk, and then remove that directory",
                kept.display()
            );
            stop.or_start_afresh()
        }
        Ok(End::Recovering(addresses)) => {
            tracing::info!(
                "proactive recovery: this node gives up its store, and will refill from its peers"
            );
            dir.discard_data(cluster, addresses)?;
            stop.or_start_afresh()
        }
        other => other.map(drop),
    }
}
