//! A node's directory.
//!
//! ```text
//! node.key       its private key
//! node.toml      its address and storage engine
//! request.toml   what the authority needs to admit it; public
//! peers.toml     where the cluster was at its last proactive recovery
//! addresses      the IP addresses that it and its neighbours last had, if the Config gives them names
//! secrets/       threshold shares, and the points that they come from
//! data/          all that it stores, and the name of the cluster that this belongs to
//! data.damaged/  a store that it has given up; `data/damaged/` if `data/` is another disk
//! ```
//!
//! A node gives its store up after damage, for a proactive recovery, and when it retires. `aside` moves the
//! files in a way that survives a crash.

mod aside;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rota_core::document::Document;
use rota_core::files::RequestFile;
use rota_core::{Address, ClusterId, Domain, Founder, Incarnation, SecretKey, Store};
use rota_net::OsEntropy;
use rota_store::{DiskStore, Engine};
use serde::{Deserialize, Serialize};

use self::aside::Aside;
use crate::failure::{Failure, Result};
use crate::files::{self, Access, KeyFile};

const KEY: &str = "node.key";
const SETUP: &str = "node.toml";
const REQUEST: &str = "request.toml";
const PEERS: &str = "peers.toml";
const ADDRESSES: &str = "addresses";
const DATA: &str = "data";
const OWNER: &str = "data/owner.toml";
const DAMAGED: &str = "data.damaged";
/// Where release 1 leaves a store that it has yet to remove.
const RETIRED: &str = "data.retired";
/// Marks a store that is known to be damaged and could not be set aside.
const CONDEMNED: &str = "data/condemned";

/// The contents of `node.toml`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Setup {
    address: Address,
    engine: String,
}

impl Document for Setup {
    const KIND: &'static str = "node";
}

/// The contents of `peers.toml`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Peers {
    addresses: Vec<Address>,
}

impl Document for Peers {
    const KIND: &'static str = "peers";
}

/// The contents of `data/owner.toml`: which cluster and which node the store belongs to. This is a
/// file of its own, since opening a foreign store to find out would write to that store.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Owner {
    cluster: ClusterId,
    node: rota_core::PublicKey,
}

impl Document for Owner {
    const KIND: &'static str = "owner";
}

/// An open node directory. It is locked while this value lives, since two processes with one key
/// and one store would vote twice.
pub struct NodeDir {
    path: PathBuf,
    pub key: SecretKey,
    pub address: Address,
    engine: Engine,
    _lock: File,
}

impl NodeDir {
    pub fn exists(path: &Path) -> bool {
        path.join(KEY).exists()
    }

    pub fn request_path(path: &Path) -> PathBuf {
        path.join(REQUEST)
    }

    pub fn data_path(path: &Path) -> PathBuf {
        path.join(DATA)
    }

    pub fn addresses_path(&self) -> PathBuf {
        self.path.join(ADDRESSES)
    }

    /// Where a damaged store has been set aside, if one has.
    pub fn damaged_store(path: &Path) -> Option<PathBuf> {
        let places = [path.join(DAMAGED), Aside::Damaged.within(&path.join(DATA))];
        places.into_iter().find(|place| place.exists())
    }

    /// Locks the directory, and finishes giving up a store if a crash has interrupted that.
    fn lock(path: &Path) -> Result<File> {
        let (lock, data) = (files::lock(path)?, path.join(DATA));
        aside::resume(&data).map_err(Failure::cannot("clear", &data))?;
        Ok(lock)
    }

    /// Makes a new node, with a key and an empty store, and returns its request for admission.
    pub fn init(
        path: &Path,
        address: Address,
        engine: Engine,
        domain: Option<Domain>,
    ) -> Result<RequestFile> {
        if Self::exists(path) || path.join(OWNER).exists() {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "{path} already holds a node; choose another --dir"
            )));
        }
        files::create_dir(path)?;
        let key = KeyFile::generate();
        let dir = Self {
            path: path.into(),
            key: key.secret_key.clone(),
            address,
            engine,
            _lock: Self::lock(path)?,
        };
        let (_, incarnation) = dir.open_store()?;
        let request = dir.write_address(incarnation, domain)?;
        // The key comes last, so an interrupted `init` can be run again.
        files::write(&path.join(KEY), &key, Access::Secret)?;
        Ok(request)
    }

    /// Writes the two files that hold the node's address: its setup, and its request for admission.
    fn write_address(
        &self,
        incarnation: Incarnation,
        domain: Option<Domain>,
    ) -> Result<RequestFile> {
        let node = Founder { key: self.key.public(), incarnation, address: self.address.clone() };
        let request = RequestFile::in_domain(&self.key, node, domain);
        let setup = Setup { address: self.address.clone(), engine: self.engine.name().into() };
        files::write(&self.path.join(SETUP), &setup, Access::Public)?;
        files::write(&Self::request_path(&self.path), &request, Access::Public)?;
        Ok(request)
    }

    /// Has the node's request ask for `domain`, for its next admission. A member's domain changes only
    /// by the authority's label.
    pub fn ask_for(&self, domain: Domain) -> Result {
        let path = Self::request_path(&self.path);
        let earlier = files::read::<RequestFile>(&path)?;
        if earlier.domain.as_ref() == Some(&domain) {
            return Ok(());
        }
        let request = RequestFile::in_domain(&self.key, earlier.node, Some(domain));
        files::write(&path, &request, Access::Public)
    }

    /// Records a new address for the node.
    pub fn move_to(&mut self, address: Address) -> Result {
        self.address = address;
        // Only an admission reads the request's domain, so a lost request is no reason to fail.
        let earlier = files::read::<RequestFile>(&Self::request_path(&self.path));
        self.write_address(self.open_store()?.1, earlier.ok().and_then(|it| it.domain)).map(drop)
    }

    /// Deletes the key of a node that has left its cluster and holds nothing. The store is still
    /// open, so it is only set aside, and the next [`NodeDir::remove_retired`] deletes it.
    pub fn retire(&self) -> Result {
        let retire = || {
            std::fs::remove_file(self.path.join(OWNER))?;
            std::fs::remove_file(self.path.join(KEY))?;
            Aside::Retired.take(&self.path.join(DATA))
        };
        retire().map_err(Failure::cannot("clear", &self.path))
    }

    /// Erases the secrets and sets the store aside, for a proactive recovery. `addresses` are kept
    /// as seeds, since the founders may all be gone. The next [`NodeDir::remove_retired`] deletes
    /// the store.
    pub fn discard_data(&self, cluster: ClusterId, addresses: Vec<Address>) -> Result {
        let (data, peers) = (self.path.join(DATA), self.path.join(PEERS));
        // A damaged file would not be replaced.
        let _ = std::fs::remove_file(&peers);
        files::write(&peers, &Peers { addresses }, Access::Public)?;
        // All secrets go, since an intruder may have planted some for later epochs.
        let secrets = self.path.join("secrets");
        rota_store::erase_secrets(secrets.clone()).map_err(Failure::cannot("erase", &secrets))?;
        Aside::Retired.take(&data).map_err(Failure::cannot("clear", &data))?;
        self.claim_for(cluster)
    }

    /// The addresses that [`NodeDir::discard_data`] has kept. They are only hints, so a damaged
    /// file counts as empty.
    pub fn peers(&self) -> Vec<Address> {
        files::read::<Peers>(&self.path.join(PEERS))
            .map(|peers| peers.addresses)
            .unwrap_or_default()
    }

    /// Deletes the store that a retirement or a proactive recovery has set aside, if there is one.
    pub fn remove_retired(&self) -> Result {
        let (data, beside) = (self.path.join(DATA), self.path.join(RETIRED));
        if beside.exists() {
            std::fs::remove_dir_all(&beside).map_err(Failure::cannot("remove", &beside))?;
        }
        Aside::Retired
            .remove(&data)
            .map_err(Failure::cannot("clear away what a recovery may have left in", &data))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the node has ever run as part of a cluster with the data that it has now.
    pub fn is_claimed(path: &Path) -> bool {
        path.join(OWNER).exists()
    }

    /// The cluster that the store belongs to. This fails unless the directory is claimed.
    pub fn cluster(&self) -> Result<ClusterId> {
        Ok(files::read::<Owner>(&self.path.join(OWNER))?.cluster)
    }

    /// Opens and locks a directory that [`NodeDir::init`] has made. The store stays closed.
    pub fn open(path: &Path) -> Result<Self> {
        if !Self::exists(path) {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "{path} holds no node; make one with `rota node init`"
            )));
        }
        let _lock = Self::lock(path)?;
        let Setup { address, engine } = files::read(&path.join(SETUP))?;
        let unknown = |hint| Failure::bad_input(format!("{}: {hint}", path.join(SETUP).display()));
        let engine = engine.parse().map_err(unknown)?;
        let key = files::read::<KeyFile>(&path.join(KEY))?.secret_key;
        Ok(Self { path: path.into(), key, address, engine, _lock })
    }

    /// Refuses data that another engine has written, or that belongs to another cluster or node.
    /// The check writes nothing, so a node that was started by mistake does no harm.
    pub fn check_data(&self, cluster: ClusterId) -> Result {
        let (path, data) = (self.path.join(OWNER), self.path.join(DATA));
        let is_other =
            |engine: &Engine| *engine != self.engine && data.join(engine.name()).exists();
        if let Some(other) = Engine::ALL.iter().find(|engine| is_other(engine)) {
            let (data, other) = (data.display(), other.name());
            return Err(Failure::bad_input(format!(
                "{data} was written by the {other} engine; name that one in {SETUP}, or \
                 move the data away"
            )));
        }
        if path.exists() && files::read::<Owner>(&path)? != self.owner(cluster) {
            return Err(Failure::bad_input(format!(
                "{} belongs to another cluster or node; give the --cluster file that it \
                 ran with before, or, if its owner.toml is damaged, remove that file",
                data.display()
            )));
        }
        Ok(())
    }

    fn owner(&self, cluster: ClusterId) -> Owner {
        Owner { cluster, node: self.key.public() }
    }

    /// Records that the store belongs to `cluster` and to this node, unless an owner is recorded
    /// already.
    pub fn claim_for(&self, cluster: ClusterId) -> Result {
        let path = self.path.join(OWNER);
        if path.exists() {
            Ok(())
        } else {
            files::write(&path, &self.owner(cluster), Access::Public)
        }
    }

    /// Moves a damaged store out of the way, and returns where it went. While an earlier damaged
    /// store is still there this fails instead, so that an operator learns of a disk that keeps
    /// failing.
    pub fn set_data_aside(&self, damage: &str) -> Result<PathBuf> {
        if let Some(aside) = Self::damaged_store(&self.path) {
            // The error is worth more than the mark, which a failing disk may not take.
            let _ = std::fs::write(self.path.join(CONDEMNED), damage);
            return Err(Failure::Damaged(format!(
                "{damage}, and {} shows that it is not the first time; check the disk, \
                 remove that directory, and start the node again",
                aside.display()
            )));
        }
        let (data, beside) = (self.path.join(DATA), self.path.join(DAMAGED));
        Aside::Damaged.take(&data).map_err(Failure::cannot("clear", &data))?;
        let inside = Aside::Damaged.within(&data);
        // This fails if `data/` is another disk.
        Ok(if std::fs::rename(&inside, &beside).is_ok() { beside } else { inside })
    }

    /// Opens the store. A missing store is made anew under a new incarnation, by which peers know
    /// that the node has forgotten its votes and its data.
    pub fn open_store(&self) -> Result<(Arc<dyn Store>, Incarnation)> {
        if let Ok(damage) = std::fs::read_to_string(self.path.join(CONDEMNED)) {
            return Err(Failure::Damaged(damage));
        }
        let store =
            DiskStore::open(self.engine, &self.path.join(DATA), &self.path.join("secrets"))?;
        let store: Arc<dyn Store> = Arc::new(store);
        let incarnation = rota_node::incarnate(&store, Incarnation(OsEntropy::array()))?;
        Ok((store, incarnation))
    }
}
