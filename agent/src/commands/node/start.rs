//! `rota node start`: one command line for the whole life of a node whose directory may begin empty.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rota_node::Health;

use super::enrolment::Enrolment;
use super::stop::Stop;
use crate::cli::{NodeInit, NodeStart};
use crate::failure::{Failure, Result};
use crate::files;
use crate::monitor::{Monitor, State};
use crate::node_dir::NodeDir;
use crate::place::{Kind, Object};
use crate::program::Program;

const POLL: Duration = Duration::from_millis(500);
/// A node that has waited this long, as one that has been retired does, asks the API server less often.
const EAGER_FOR: Duration = Duration::from_mins(2);
const SLOW_POLL: Duration = Duration::from_secs(5);
const MAX_FILES: usize = 20_000;

pub async fn run(args: NodeStart, program: Program) -> Result {
    let NodeStart { node, enrolment, enrolment_config_map, running } = args;
    let config_map = enrolment_config_map.map(|name| Object::new(Kind::ConfigMap, &name));
    let config_map = config_map.transpose().map_err(Failure::bad_input)?;
    running.logging.start();
    let stop = Stop::listen(&running)?;
    let dir = open(node)?;
    let (socket, monitor) = super::listen(&dir, &running)?;
    let enrolment = tokio::select! {
        enrolment = wait_for_enrolment(&enrolment, config_map, &dir, &monitor) => enrolment,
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

fn open(NodeInit { dir: path, address, engine, domain }: NodeInit) -> Result<NodeDir> {
    if !NodeDir::exists(&path) {
        NodeDir::init(&path, address.clone(), engine, domain.clone())?;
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
    domain.map(|domain| dir.ask_for(domain)).transpose()?;
    Ok(dir)
}

/// The enrolment directory. Kubernetes takes a minute or two to show a changed ConfigMap in a mount, so the
/// files may come from its API instead.
struct Folder<'a> {
    path: &'a Path,
    fetched: Option<BTreeMap<String, Vec<u8>>>,
}

impl Folder<'_> {
    fn paths(&self) -> Result<Vec<PathBuf>> {
        let Some(fetched) = &self.fetched else {
            let entries = self.path.read_dir().map_err(Failure::cannot("read", self.path))?;
            return Ok(entries.flatten().take(MAX_FILES).map(|entry| entry.path()).collect());
        };
        Ok(fetched.keys().map(|name| self.path.join(name)).collect())
    }

    fn read(&self, path: &Path) -> Result<Vec<u8>> {
        let fetched = || self.fetched.as_ref()?.get(path.file_name()?.to_str()?).cloned();
        fetched().map_or_else(|| files::read_bytes(path), Ok)
    }
}

async fn wait_for_enrolment(
    path: &Path,
    config_map: Option<Object>,
    dir: &NodeDir,
    monitor: &Monitor,
) -> Enrolment {
    let (mut last, began) = (String::new(), Instant::now());
    loop {
        // A member whose mount is filled starts without the API server, which may be down.
        let is_in_place = NodeDir::is_claimed(dir.path()) && path.join("genesis.toml").exists();
        let fetched = match config_map.clone().filter(|_| !is_in_place) {
            Some(object) => tokio::task::spawn_blocking(move || object.files()).await.ok(),
            None => None,
        };
        let (fetched, failure) = match fetched.transpose() {
            Ok(fetched) => (fetched, String::new()),
            Err(failure) => (None, format!(" ({failure})")),
        };
        match find_enrolment(&Folder { path, fetched }, dir) {
            Ok(enrolment) => {
                monitor.set_state(State::Opening);
                return enrolment;
            }
            Err(lack) => {
                monitor.set_state(State::Enrolling);
                if std::mem::replace(&mut last, format!("{lack}{failure}")) != last {
                    tracing::info!(key = %dir.key.public(), "waiting to be enrolled: {last}");
                }
            }
        }
        let is_eager = config_map.is_none() || began.elapsed() < EAGER_FOR;
        tokio::time::sleep(if is_eager { POLL } else { SLOW_POLL }).await;
    }
}

/// A key that the genesis does not name founds nothing, so a node that has lost its volume waits.
fn find_enrolment(folder: &Folder, dir: &NodeDir) -> Result<Enrolment> {
    let me = dir.key.public();
    let read = |name| {
        let path = folder.path.join(name);
        Enrolment::parse(&path, &folder.read(&path)?, me)
    };
    let (genesis, is_claimed) = (read("genesis.toml"), NodeDir::is_claimed(dir.path()));
    // A member has all that it needs on its own disk.
    if is_claimed
        && !genesis.as_ref().is_ok_and(|enrolment| dir.check_data(enrolment.cluster).is_ok())
    {
        tracing::warn!(
            "{} has no genesis of this node's cluster; running without",
            folder.path.display()
        );
        return Ok(Enrolment {
            cluster: dir.cluster()?,
            genesis: None,
            admission: None,
            seeds: Vec::new(),
        });
    }
    let mut enrolment = genesis?;
    let paths = folder.paths()?.into_iter();
    let certificates =
        paths.filter(|path| path.extension().is_some_and(|end| end.eq_ignore_ascii_case("cert")));

    let (mut admissions, mut unreadable) = (Vec::new(), None);
    for path in certificates {
        match folder.read(&path).and_then(|bytes| enrolment.parse_admission(&path, &bytes, me)) {
            Ok(admission) => admissions.push(admission),
            Err(Failure::Refused(_)) => {}
            Err(failure) => unreadable = Some(format!(" ({failure})")),
        }
    }
    enrolment.admission = admissions.into_iter().max_by_key(|admission| admission.body.first_epoch);
    if enrolment.genesis.is_none() && enrolment.admission.is_none() && !is_claimed {
        let (request, folder) = (NodeDir::request_path(dir.path()), folder.path.display());
        return Err(Failure::NotFound(format!(
            "no NAME.cert in {folder} admits this key{}; have `rota authority admit` sign {}",
            unreadable.unwrap_or_default(),
            request.display()
        )));
    }
    // The founders may all be gone.
    let cluster = read("cluster.toml").ok().filter(|file| file.cluster == enrolment.cluster);
    enrolment.seeds.extend(cluster.into_iter().flat_map(|file| file.seeds));
    Ok(enrolment)
}

async fn wait_until_it_has_left(monitor: &Monitor) {
    while monitor.state() != State::Running(Health::Left) {
        tokio::time::sleep(POLL).await;
    }
}
