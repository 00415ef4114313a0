//! `rota node start`: one command line for the whole life of a node whose directory may begin empty.

use std::path::Path;
use std::time::Duration;

use rota_node::Health;

use super::enrolment::Enrolment;
use super::stop::Stop;
use crate::cli::{NodeInit, NodeStart};
use crate::failure::{Failure, Result};
use crate::monitor::{Monitor, State};
use crate::node_dir::NodeDir;
use crate::program::Program;

const POLL: Duration = Duration::from_millis(500);
const MAX_FILES: usize = 20_000;

pub async fn run(NodeStart { node, enrolment, running }: NodeStart, program: Program) -> Result {
    running.logging.start();
    let stop = Stop::listen(&running)?;
    let dir = open(node)?;
    let (socket, monitor) = super::listen(&dir, &running)?;
    let enrolment = tokio::select! {
        enrolment = wait_for_enrolment(&enrolment, &dir, &monitor) => enrolment,
        () = stop.requested() => return Ok(()),
    };
    dir.check_data(enrolment.cluster)?;

    let mut has_left = false;
    let until = async {
        tokio::select! {
            () = stop.requested() => {}
            () = wait_until_it_has_left(&monitor) => has_left = true,
        }
    };
    super::serve(&dir, enrolment, &running, program, (socket, monitor.clone()), &stop, until)
        .await?;
    if !has_left {
        return Ok(());
    }
    // Its key may have been revoked, and is of no more use than a new one if not.
    tracing::info!("starting again with a new key");
    dir.retire()?;
    stop.or_start_afresh()
}

fn open(NodeInit { dir: path, address, engine }: NodeInit) -> Result<NodeDir> {
    if !NodeDir::exists(&path) {
        NodeDir::init(&path, address.clone(), engine)?;
    }
    let dir = NodeDir::open(&path)?;
    dir.remove_retired()?;
    if dir.address != address {
        let (path, own) = (path.display(), &dir.address);
        return Err(Failure::bad_input(format!(
            "{path} holds the node at {own}, and not {address}; give that --address, or \
             change it with `rota node move`"
        )));
    }
    Ok(dir)
}

async fn wait_for_enrolment(folder: &Path, dir: &NodeDir, monitor: &Monitor) -> Enrolment {
    let mut last = String::new();
    loop {
        match find_enrolment(folder, dir) {
            Ok(enrolment) => {
                monitor.set_state(State::Opening);
                return enrolment;
            }
            Err(lack) => {
                monitor.set_state(State::Enrolling);
                if std::mem::replace(&mut last, lack.to_string()) != last {
                    tracing::info!(key = %dir.key.public(), "waiting to be enrolled: {last}");
                }
            }
        }
        tokio::time::sleep(POLL).await;
    }
}

/// A key that the genesis does not name founds nothing, so a node that has lost its volume waits.
fn find_enrolment(folder: &Path, dir: &NodeDir) -> Result<Enrolment> {
    let me = dir.key.public();
    let (genesis, is_claimed) =
        (Enrolment::read(&folder.join("genesis.toml"), me), NodeDir::is_claimed(dir.path()));
    // A member has all that it needs on its own disk.
    if is_claimed
        && !genesis.as_ref().is_ok_and(|enrolment| dir.check_data(enrolment.cluster).is_ok())
    {
        tracing::warn!(
            "{} has no genesis of this node's cluster; running without",
            folder.display()
        );
        return Ok(Enrolment {
            cluster: dir.cluster()?,
            genesis: None,
            admission: None,
            seeds: Vec::new(),
        });
    }
    let mut enrolment = genesis?;
    let entries = folder.read_dir().map_err(Failure::cannot("read", folder))?;
    let paths = entries.flatten().take(MAX_FILES).map(|entry| entry.path());
    let certificates =
        paths.filter(|path| path.extension().is_some_and(|end| end.eq_ignore_ascii_case("cert")));

    let (mut admissions, mut unreadable) = (Vec::new(), None);
    for path in certificates {
        match enrolment.read_admission(&path, me) {
            Ok(admission) => admissions.push(admission),
            Err(Failure::Refused(_)) => {}
            Err(failure) => unreadable = Some(format!(" ({failure})")),
        }
    }
    enrolment.admission = admissions.into_iter().max_by_key(|admission| admission.body.first_epoch);
    if enrolment.genesis.is_none() && enrolment.admission.is_none() && !is_claimed {
        let (request, folder) = (NodeDir::request_path(dir.path()), folder.display());
        return Err(Failure::NotFound(format!(
            "no NAME.cert in {folder} admits this key{}; have `rota authority admit` sign {}",
            unreadable.unwrap_or_default(),
            request.display()
        )));
    }
    // The founders may all be gone.
    let cluster = Enrolment::read(&folder.join("cluster.toml"), me)
        .ok()
        .filter(|file| file.cluster == enrolment.cluster);
    enrolment.seeds.extend(cluster.into_iter().flat_map(|file| file.seeds));
    Ok(enrolment)
}

async fn wait_until_it_has_left(monitor: &Monitor) {
    while monitor.state() != State::Running(Health::Left) {
        tokio::time::sleep(POLL).await;
    }
}
