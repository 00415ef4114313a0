//! The blocks: a committed chain on disk, and the branches above it, which are in memory too.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{Digest, Disk, Table};
use serde::{Deserialize, Serialize};

use crate::types::{Block, Height, Qc};

/// What follows the instance id in a stored key.
#[derive(Clone, Copy)]
pub(crate) enum Record {
    Promises = 0,
    Tip = 1,
    Branch = 2,
    Committed = 3,
}

impl Record {
    pub fn key(self, instance: Digest, rest: &[u8]) -> Vec<u8> {
        [&instance.0[..], &[self as u8], rest].concat()
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Branch {
    block: Block,
    certificate: Option<Qc>,
}

pub(crate) struct Tree {
    instance: Digest,
    /// The last committed block.
    tip: (Height, Digest),
    branches: BTreeMap<Digest, Branch>,
}

impl Tree {
    pub fn open(instance: Digest, disk: &Disk) -> Self {
        let tip = disk.get(Table::Log, &Record::Tip.key(instance, &[]));
        let stored = disk.keys(Table::Log, &Record::Branch.key(instance, &[]));
        let branches = stored.iter().filter_map(|key| disk.get::<Branch>(Table::Log, key));
        Self {
            instance,
            tip: tip.unwrap_or((Height::default(), instance)),
            branches: branches.map(|branch| (branch.block.hash(), branch)).collect(),
        }
    }

    pub fn committed_height(&self) -> Height {
        self.tip.0
    }

    /// An uncommitted block.
    pub fn get(&self, hash: Digest) -> Option<&Block> {
        self.branches.get(&hash).map(|branch| &branch.block)
    }

    /// Of a block that can still be extended.
    pub fn height_of(&self, hash: Digest) -> Option<Height> {
        let (height, tip) = self.tip;
        if hash == tip { Some(height) } else { self.get(hash).map(|block| block.height) }
    }

    /// Whether `block` is the child of a block that can still be extended.
    pub fn can_hold(&self, block: &Block) -> bool {
        self.height_of(block.justify.block).map(Height::next) == Some(block.height)
    }

    pub fn insert(&mut self, hash: Digest, block: Block, disk: &mut Disk) {
        if !self.branches.contains_key(&hash) {
            let branch = Branch { block, certificate: None };
            disk.put(Table::Log, &Record::Branch.key(self.instance, &hash.0), &branch);
            self.branches.insert(hash, branch);
        }
    }

    /// Returns the block if it is here and had no certificate before.
    pub fn certify(&mut self, qc: &Qc, disk: &mut Disk) -> Option<&Block> {
        let branch = self.branches.get_mut(&qc.block).filter(|b| b.certificate.is_none())?;
        branch.certificate = Some(qc.clone());
        disk.put(Table::Log, &Record::Branch.key(self.instance, &qc.block.0), branch);
        Some(&branch.block)
    }

    /// `hash` and its uncommitted ancestors, children first.
    fn ancestry(&self, hash: Digest) -> impl Iterator<Item = &Block> {
        std::iter::successors(self.get(hash), |block| self.get(block.justify.block))
    }

    /// The uncommitted work in `hash` and its ancestors.
    pub fn work_up_to(&self, hash: Digest) -> Vec<Bytes> {
        let payloads = self.ancestry(hash).map(|block| block.payload.clone());
        payloads.filter(|payload| !payload.is_empty()).collect()
    }

    /// Commits the block that `qc` certifies and its ancestors, and returns them, parents first.
    pub fn commit(&mut self, qc: &Qc, disk: &mut Disk) -> Vec<Block> {
        let mut chain: Vec<(Block, Qc)> = Vec::new();
        for block in self.ancestry(qc.block) {
            let certificate = chain.last().map_or(qc, |(child, _)| &child.justify).clone();
            chain.push((block.clone(), certificate));
        }
        let (Some((top, _)), Some((bottom, _))) = (chain.first(), chain.last()) else {
            return Vec::new();
        };
        if bottom.justify.block != self.tip.1 {
            tracing::error!("a certified chain forks below a commit: more than f members lie");
            return Vec::new();
        }
        self.tip = (top.height, qc.block);
        disk.put(Table::Log, &Record::Tip.key(self.instance, &[]), &self.tip);
        for entry in &chain {
            disk.put(Table::Log, &self.committed_key(entry.0.height), entry);
        }
        let height = self.tip.0;
        for (hash, _) in self.branches.extract_if(.., |_, branch| branch.block.height <= height) {
            disk.delete(Table::Log, &Record::Branch.key(self.instance, &hash.0));
        }
        chain.into_iter().rev().map(|(block, _)| block).collect()
    }

    pub fn committed_after(
        &self,
        height: Height,
        disk: &Disk,
    ) -> impl Iterator<Item = (Block, Qc)> {
        (height.next().0..=self.tip.0.0).map_while(|height| {
            let entry = disk.get(Table::Log, &self.committed_key(Height(height)));
            if entry.is_none() {
                disk.report_damage(format!("committed block {height} is missing"));
            }
            entry
        })
    }

    /// The certified blocks above `height`, parents first.
    pub fn certified_after(
        &self,
        height: Height,
        disk: &Disk,
    ) -> impl Iterator<Item = (Block, Qc)> {
        let above = self.branches.values().filter(|branch| branch.block.height > height);
        let mut branches: Vec<_> =
            above.filter_map(|b| Some((b.block.clone(), b.certificate.clone()?))).collect();
        branches.sort_by_key(|(block, _)| block.height);
        self.committed_after(height, disk).chain(branches)
    }

    fn committed_key(&self, height: Height) -> Vec<u8> {
        Record::Committed.key(self.instance, &height.0.to_be_bytes())
    }
}
