//! The block tree: the committed chain, which is on disk alone, and the uncommitted branches above
//! its tip, which are in memory too.
//!
//! Blocks are stored by hash in `Table::Blocks`, and their QCs in `Table::Log`. A commit therefore
//! moves a small record and never rewrites a payload. Forks are pruned as the committed height
//! passes them, and the app truncates the log below its checkpoints.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{Digest, Disk, Table};
use serde::{Deserialize, Serialize};

use crate::types::{Block, Height, Position, Qc};

/// The kind of a record in `Table::Log`: the byte after the instance's id in its key.
#[derive(Clone, Copy)]
pub(crate) enum Record {
    /// The safety state and the highest TC.
    SafetyState = 0,
    /// The bounds of the committed chain.
    Chain = 1,
    /// By hash: an uncommitted block's certificate, if it has one.
    Branch = 2,
    /// By height: a committed block's certificate.
    Committed = 3,
}

impl Record {
    pub fn key(self, instance: Digest, rest: &[u8]) -> Vec<u8> {
        [&instance.0[..], &[self as u8], rest].concat()
    }
}

/// A block's key does not depend on whether it has committed, so the block is written only once.
fn block_key(instance: Digest, hash: Digest) -> Vec<u8> {
    [instance.0, hash.0].concat()
}

/// If `key` is that of a commit record in `Table::Log`, returns the record's instance and height.
/// The record's value is a [`Qc`]. The simulator checks agreement by watching these writes.
pub fn committed_by(key: &[u8]) -> Option<(Digest, Height)> {
    let (&instance, rest) = key.split_first_chunk()?;
    let height = rest.strip_prefix(&[Record::Committed as u8])?.try_into().ok()?;
    Some((Digest(instance), Height(u64::from_be_bytes(height))))
}

/// The committed blocks that are kept are those above `floor`, up to `height`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Chain {
    floor: Height,
    height: Height,
    /// The hash of the last committed block.
    tip: Digest,
}

/// An uncommitted block, with its own QC once that is known.
#[derive(Clone, Debug)]
struct Branch {
    block: Block,
    certificate: Option<Qc>,
}

#[derive(Clone, Debug)]
pub(crate) struct Tree {
    instance: Digest,
    chain: Chain,
    branches: BTreeMap<Digest, Branch>,
}

impl Tree {
    /// Loads the bounds of the chain and every uncommitted block.
    pub fn open(instance: Digest, disk: &Disk) -> Self {
        let root = Chain { floor: Height::default(), height: Height::default(), tip: instance };
        let chain = disk.get(Table::Log, &Record::Chain.key(instance, &[])).unwrap_or(root);
        let mut tree = Self { instance, chain, branches: BTreeMap::new() };
        let prefix = Record::Branch.key(instance, &[]);
        let branch = |key: Vec<u8>| {
            let hash = Digest(key[prefix.len()..].try_into().ok()?);
            let certificate = disk.get(Table::Log, &key)?;
            Some((hash, Branch { block: tree.read(hash, disk)?, certificate }))
        };
        tree.branches = disk.keys(Table::Log, &prefix).into_iter().filter_map(branch).collect();
        tree
    }

    fn branch_key(&self, hash: Digest) -> Vec<u8> {
        Record::Branch.key(self.instance, &hash.0)
    }

    fn committed_key(&self, height: Height) -> Vec<u8> {
        Record::Committed.key(self.instance, &height.0.to_be_bytes())
    }

    fn read(&self, hash: Digest, disk: &Disk) -> Option<Block> {
        disk.require(Table::Blocks, &block_key(self.instance, hash))
    }

    pub fn committed_height(&self) -> Height {
        self.chain.height
    }

    pub fn floor(&self) -> Height {
        self.chain.floor
    }

    /// The uncommitted block with this hash.
    pub fn get(&self, hash: Digest) -> Option<&Block> {
        self.branches.get(&hash).map(|branch| &branch.block)
    }

    /// The height of a block that can still be extended: the committed tip, or an uncommitted
    /// block.
    pub fn height_of(&self, hash: Digest) -> Option<Height> {
        let Chain { height, tip, .. } = self.chain;
        if hash == tip { Some(height) } else { self.get(hash).map(|block| block.height) }
    }

    /// Whether `block` is the child of a block that can still be extended.
    pub fn can_hold(&self, block: &Block) -> bool {
        self.height_of(block.justify.block).map(Height::next) == Some(block.height)
    }

    /// Whether `block` is a child of the last committed block.
    pub fn extends_tip(&self, block: &Block) -> bool {
        block.justify.block == self.chain.tip
    }

    fn certified(&self) -> impl Iterator<Item = (Digest, &Block)> {
        let certified = self.branches.iter().filter(|(_, branch)| branch.certificate.is_some());
        certified.map(|(&hash, branch)| (hash, &branch.block))
    }

    /// The committed height, or that of the highest certified block with a payload.
    pub fn certified_height(&self) -> Height {
        let with_work = self.certified().filter(|(_, block)| !block.payload.is_empty());
        with_work.map(|(_, block)| block.height).fold(self.chain.height, Height::max)
    }

    /// The position of the highest certified block that descends from the tip, and the hashes and
    /// payloads from the tip's child up to that block.
    pub fn certified_chain(&self) -> Option<(Position, Vec<(Digest, Bytes)>)> {
        let descends = |hash| self.ancestry(hash).last().is_some_and(|it| self.extends_tip(it));
        let candidates = self.certified().filter(|&(hash, _)| descends(hash));
        let (top, block) = candidates.max_by_key(|(_, block)| block.position)?;
        let hashes = [top].into_iter().chain(self.ancestry(top).map(|it| it.justify.block));
        let mut chain: Vec<_> =
            hashes.zip(self.ancestry(top).map(|it| it.payload.clone())).collect();
        chain.reverse();
        Some((block.position, chain))
    }

    /// Stores an uncommitted block, unless it is here already.
    pub fn insert(&mut self, hash: Digest, block: Block, disk: &mut Disk) {
        if !self.branches.contains_key(&hash) {
            disk.put(Table::Blocks, &block_key(self.instance, hash), &block);
            disk.put(Table::Log, &self.branch_key(hash), &None::<Qc>);
            self.branches.insert(hash, Branch { block, certificate: None });
        }
    }

    /// Attaches a verified QC to its block. Returns the block if it is here and had no QC before,
    /// so that the caller applies the commit rule once for each block.
    pub fn certify(&mut self, qc: &Qc, disk: &mut Disk) -> Option<&Block> {
        let key = self.branch_key(qc.block);
        let branch = self.branches.get_mut(&qc.block).filter(|b| b.certificate.is_none())?;
        branch.certificate = Some(qc.clone());
        disk.put(Table::Log, &key, &branch.certificate);
        Some(&branch.block)
    }

    /// `hash` and its uncommitted ancestors, children first.
    fn ancestry(&self, hash: Digest) -> impl Iterator<Item = &Block> {
        std::iter::successors(self.get(hash), |block| self.get(block.justify.block))
    }

    /// The payloads of `hash` and its uncommitted ancestors, without the empty ones.
    pub fn work_up_to(&self, hash: Digest) -> Vec<Bytes> {
        let payloads = self.ancestry(hash).map(|block| block.payload.clone());
        payloads.filter(|payload| !payload.is_empty()).collect()
    }

    /// Commits the block that `qc` certifies and its ancestors, and returns them, parents first.
    pub fn commit(&mut self, qc: &Qc, disk: &mut Disk) -> Vec<Block> {
        let Some(bottom) = self.ancestry(qc.block).last() else { return Vec::new() };
        if bottom.justify.block != self.chain.tip {
            tracing::error!("a certified chain forks below a commit: more than f members lie");
            return Vec::new();
        }
        let (mut blocks, mut certificate) = (Vec::new(), qc.clone());
        // Walk from child to parent. Each block's `justify` is the QC to store for its parent.
        while let Some(Branch { block, .. }) = self.branches.remove(&certificate.block) {
            disk.delete(Table::Log, &self.branch_key(certificate.block));
            disk.put(Table::Log, &self.committed_key(block.height), &certificate);
            certificate = block.justify.clone();
            blocks.push(block);
        }
        self.set_chain(Chain { height: blocks[0].height, tip: qc.block, ..self.chain }, disk);
        blocks.reverse();
        blocks
    }

    /// Stores new bounds, and prunes the forks at or below the committed height, which can no
    /// longer commit.
    fn set_chain(&mut self, chain: Chain, disk: &mut Disk) {
        self.chain = chain;
        disk.put(Table::Log, &Record::Chain.key(self.instance, &[]), &chain);
        for (hash, _) in
            self.branches.extract_if(.., |_, branch| branch.block.height <= chain.height)
        {
            disk.delete(Table::Log, &Record::Branch.key(self.instance, &hash.0));
            disk.delete(Table::Blocks, &block_key(self.instance, hash));
        }
    }

    /// Deletes the committed blocks up to and including `floor`.
    pub fn truncate(&mut self, floor: Height, disk: &mut Disk) {
        let floor = floor.clamp(self.chain.floor, self.chain.height);
        for height in self.chain.floor.next().0..=floor.0 {
            let key = self.committed_key(Height(height));
            if let Some(qc) = disk.require::<Qc>(Table::Log, &key) {
                disk.free(Table::Blocks, &block_key(self.instance, qc.block));
            }
            disk.delete(Table::Log, &key);
        }
        self.set_chain(Chain { floor, ..self.chain }, disk);
    }

    /// Drops the whole log and makes `tip` the last committed block, for state transfer.
    pub fn skip_to(&mut self, height: Height, tip: Digest, disk: &mut Disk) {
        assert!(height > self.chain.height, "a commit is never taken back");
        self.truncate(self.chain.height, disk);
        self.set_chain(Chain { floor: height, height, tip }, disk);
    }

    /// The committed block at `height` with its QC, unless it has been truncated.
    pub fn committed(&self, height: Height, disk: &Disk) -> Option<(Block, Qc)> {
        let is_kept = self.chain.floor < height && height <= self.chain.height;
        let qc: Qc = is_kept.then(|| disk.require(Table::Log, &self.committed_key(height)))??;
        Some((self.read(qc.block, disk)?, qc))
    }

    /// The certified blocks above `height`, committed or not, parents first. There are none if the
    /// first has been truncated, since the receiver could not attach the rest.
    pub fn certified_after(
        &self,
        height: Height,
        disk: &Disk,
    ) -> impl Iterator<Item = (Block, Qc)> {
        let is_wanted = |block: &Block| block.height > height && height >= self.chain.floor;
        let above = self.branches.values().filter(|branch| is_wanted(&branch.block));
        let mut branches: Vec<_> =
            above.filter_map(|b| Some((b.block.clone(), b.certificate.clone()?))).collect();
        branches.sort_by_key(|(block, _)| block.height);
        let heights = height.next().0..=self.chain.height.0;
        heights.map_while(|height| self.committed(Height(height), disk)).chain(branches)
    }
}
