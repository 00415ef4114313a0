//! Looks over every node's shoulder, and stops a run at the first step in which two disagree: one
//! Config for each epoch, one log for each group or committee, and one state for each checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{
    Batch, ClusterVersion, Config, Digest, Disk, Epoch, Group, GroupId, PublicKey, Store, Table,
};
use rota_dbft::{Checkpoint, SignedCheckpoint};
use rota_hotstuff::{Height, Qc, View};

use crate::checks::ensure;
use crate::{Verdict, succession};

#[derive(Default)]
pub(crate) struct Auditor {
    configs: BTreeMap<Epoch, Arc<Config>>,
    /// By instance.
    blocks: BTreeMap<(Digest, Height), Digest>,
    committed: BTreeSet<Digest>,
    /// The later views that have committed something.
    views: BTreeSet<(Digest, View)>,
    checkpoints: BTreeMap<(GroupId, Height), Checkpoint>,
}

impl Auditor {
    pub fn configs(&self) -> impl DoubleEndedIterator<Item = &Arc<Config>> {
        self.configs.values()
    }

    pub fn config(&self, epoch: Epoch) -> Option<&Arc<Config>> {
        self.configs.get(&epoch)
    }

    pub fn group(&self, id: GroupId) -> Option<Group> {
        self.config(id.birth)?.group(id)
    }

    /// `keys` are distinct.
    pub fn is_quorum<'a>(&self, id: GroupId, keys: impl Iterator<Item = &'a PublicKey>) -> bool {
        self.group(id).is_some_and(|group| {
            keys.filter(|&&key| group.has_key(key)).count() >= group.quorums().quorum()
        })
    }

    /// Whether any honest node has made the commit of this block durable.
    pub fn has_committed(&self, block: Digest) -> bool {
        self.committed.contains(&block)
    }

    pub fn counts(&self) -> [(&'static str, usize); 3] {
        [
            ("blocks", self.blocks.len()),
            ("checkpoints", self.checkpoints.len()),
            ("view changes", self.views.len()),
        ]
    }

    /// By its latest checkpoint that an honest node has stored.
    pub fn version_of(&self, group: GroupId) -> Option<ClusterVersion> {
        let mut own = self.checkpoints.range((group, Height(0))..=(group, Height(u64::MAX)));
        own.next_back().map(|(_, checkpoint)| checkpoint.version)
    }

    /// For each group, how many checkpoints after version 1 came less than `interval` blocks after the one
    /// before, without a seal or a raise to call for that.
    pub fn forced_checkpoints(&self, interval: u64) -> BTreeMap<GroupId, usize> {
        let mut counts = BTreeMap::new();
        for (last, next) in self.checkpoints.values().zip(self.checkpoints.values().skip(1)) {
            let is_early = last.group == next.group && next.height.0 - last.height.0 < interval;
            let is_excused =
                next.is_sealed || last.version < next.version || last.version == ClusterVersion::V1;
            *counts.entry(next.group).or_default() += usize::from(is_early && !is_excused);
        }
        counts
    }

    pub fn check_config(&mut self, config: &Arc<Config>) -> Verdict {
        let epoch = config.epoch();
        if let Some(known) = self.configs.get(&epoch) {
            return ensure(known.digest() == config.digest(), || {
                format!("epoch {epoch} has two Configs")
            });
        }
        let verdict =
            self.configs().next_back().map_or(Ok(()), |old| succession::check(old, config));
        self.configs.insert(epoch, config.clone());
        verdict
    }

    /// `store` has just committed `batch`.
    pub fn check_writes(&mut self, batch: &Batch, store: Arc<dyn Store>) -> Verdict {
        let disk = Disk::new(store);
        for (table, key, _) in batch.iter().filter(|(_, _, value)| value.is_some()) {
            match (table, rota_hotstuff::committed_by(key)) {
                (Table::Log, Some(place)) => {
                    self.check_block(place, disk.get(table, key).ok_or("a commit is unreadable")?)?;
                }
                // A replica keeps its own checkpoints under the id of its instance.
                (Table::Groups, _) if key.len() == size_of::<Digest>() => {
                    let (stable, pending): (SignedCheckpoint, Vec<Checkpoint>) =
                        disk.get(table, key).ok_or("a checkpoint is unreadable")?;
                    self.check_witnesses(&stable)?;
                    let mut own = pending.into_iter().chain([stable.checkpoint]);
                    own.try_for_each(|checkpoint| self.check_state(checkpoint))?;
                }
                // [S24]
                (Table::Nodes, _) => {
                    let node: Bytes = disk.get(table, key).ok_or("a state node is unreadable")?;
                    ensure(Digest::of_bytes("rota state node", &node).0 == key, || {
                        "a state node is stored under another's hash".into()
                    })?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check_block(&mut self, (instance, height): (Digest, Height), certificate: Qc) -> Verdict {
        let view = certificate.position.view;
        self.views.extend((view > View::FIRST).then_some((instance, view)));
        self.committed.insert(certificate.block);
        let known = self.blocks.entry((instance, height)).or_insert(certificate.block);
        ensure(*known == certificate.block, || {
            format!("instance {instance:?} has two logs at {height:?}")
        })
    }

    /// \[S24\] Only the state that a group begins with rests on something else, its predecessors' seals.
    fn check_witnesses(
        &self,
        SignedCheckpoint { checkpoint, signatures }: &SignedCheckpoint,
    ) -> Verdict {
        let Checkpoint { group: id, height, .. } = *checkpoint;
        let needed = self.group(id).map_or(0, |group| group.quorums().witnesses());
        ensure(height == Height(0) || signatures.len() >= needed, || {
            format!("a state of {id:?} counts as certified with {} signatures", signatures.len())
        })
    }

    fn check_state(&mut self, checkpoint: Checkpoint) -> Verdict {
        let Checkpoint { group, height, version, .. } = checkpoint;
        let earlier = self.checkpoints.range((group, Height(0))..(group, height)).next_back();
        let inherited = (self.configs.get(&group.birth).into_iter())
            .flat_map(|config| config.predecessors(group))
            .filter_map(|predecessor| self.version_of(predecessor.id))
            .max();
        let is_in_order = match earlier {
            Some((_, earlier)) => earlier.version <= version,
            None => height > Height(0) || inherited.is_none_or(|inherited| inherited == version),
        };
        let is_reached = self.configs().next_back().is_some_and(|it| version <= it.version());
        ensure(is_in_order && is_reached, || {
            format!("{group:?} should not be at version {version} at {height:?}")
        })?;
        let known = self.checkpoints.entry((group, height)).or_insert(checkpoint);
        ensure(*known == checkpoint, || format!("{group:?} has two states at {height:?}"))
    }
}
