//! Checks one node's disk by itself after a cut.
//!
//! Reading back through a client is not enough: a quorum answers for a node that has lost a write, and
//! repairs it. So each disk has to hold every commit that its node had completed, in full.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rota_core::{Disk, Scrub, Store, StoreError, Table};
use rota_harness::Node;
use rota_store::{DiskStore, Engine};

use crate::sandbox::run;

/// What a node had been told was durable, read through the page cache while the node is frozen.
pub struct Committed {
    /// The store's file `commits`, which it writes after each commit and never syncs.
    count: Vec<u8>,
    secrets: BTreeMap<PathBuf, Vec<u8>>,
}

impl Committed {
    pub fn by(node: &Node) -> Self {
        let modified = |path: &Path| fs::metadata(path).unwrap().modified().unwrap();
        let last_commit = modified(&node.path("data/commits"));
        let secrets = fs::read_dir(node.path("secrets")).unwrap().map(|file| file.unwrap().path());
        // Later ones belong to a commit that is under way, as does the hidden file.
        let secrets = secrets
            .filter(|path| modified(path) < last_commit && !path.ends_with(".unfinished"))
            .map(|path| (path.clone(), fs::read(path).unwrap()));
        Self { count: fs::read(node.path("data/commits")).unwrap(), secrets: secrets.collect() }
    }

    /// Checks the node's directory once the power is back.
    ///
    /// Opening a store recovers it, and that is for the node to do. So this opens a copy.
    pub fn audit(&self, node: &Node, engine: Engine) -> Result<(), StoreError> {
        for (path, secret) in &self.secrets {
            if !fs::read(path).is_ok_and(|found| found == *secret) {
                return Err(StoreError::Damaged(format!("{} is lost", path.display())));
            }
        }
        let copy = tempfile::tempdir()?;
        run(&node.path(""), &format!("cp -a data secrets {}", copy.path().display()));
        let (data, secrets) = (copy.path().join("data"), copy.path().join("secrets"));
        // With the true count beside it, a tree that lacks a commit refuses to open.
        fs::write(data.join("commits"), &self.count)?;
        let store: Arc<dyn Store> = Arc::new(DiskStore::open(engine, &data, &secrets)?);

        let mut disk = Disk::new(store.clone());
        disk.drop_damaged(Table::Secrets);
        if disk.writes() > 0 {
            return Err(StoreError::Damaged("a secret fails its checksum".into()));
        }
        // It follows every pointer into the packs and the large values, and verifies every checksum.
        let mut scrub = Scrub::starting_at(0);
        while !scrub.is_done() {
            scrub.step(&*store)?;
        }
        Ok(())
    }
}
