//! Gets a replica a state to execute from: a checkpoint that its own group has certified or, at the
//! group's birth, what its predecessors have sealed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, Config, Digest, Disk, Epoch, Group, GroupId, PublicKey, Time};

use super::fetcher::Fetcher;
use super::{GroupIo, Shared};
use crate::checkpoint::{Attestation, Checkpoint, MAX_CHECKPOINTS_PER_MEMBER, Tally};
use crate::state::layout;
use crate::state::{Download, Editor, Fresh, Missing};

/// A download turns to a newer checkpoint if, for this long, it has had nothing from a source that
/// must be honest. Each such turn doubles the time, in case the sources are merely slow.
const STALL: Duration = Duration::from_secs(2);
/// One that has had nothing for this long no longer holds up the deletion of garbage.
const SPARE_GARBAGE: Duration = Duration::from_secs(30);

struct Target {
    attestation: Attestation,
    /// `None` for the empty state.
    download: Option<Download>,
}

pub(super) struct StateTransfer {
    seals: BTreeMap<GroupId, Tally>,
    /// The nodes along the edges of the arc, and those made by cutting there.
    edges: Fresh,
    target: Option<Target>,
    fetcher: Fetcher,
    began: Time,
    last_progress: Time,
    timeout: Duration,
    next_review: Time,
    next_question: Time,
}

impl StateTransfer {
    pub fn new(now: Time) -> Self {
        let (seals, edges, fetcher) = Default::default();
        Self {
            seals,
            edges,
            target: None,
            fetcher,
            began: now,
            last_progress: now,
            timeout: STALL,
            next_review: now,
            next_question: now + crate::RESEND / 4,
        }
    }

    pub fn target(&self) -> Option<Checkpoint> {
        self.target.as_ref().map(|target| target.attestation.checkpoint)
    }

    pub fn spares_garbage_until(&self) -> Time {
        self.last_progress + SPARE_GARBAGE
    }

    pub fn hear(
        &mut self,
        group: GroupId,
        from: GroupId,
        attestations: &[Attestation],
        config: &Config,
    ) {
        let Some(predecessor) = config.predecessors(group).iter().find(|ended| ended.id == from)
        else {
            return;
        };
        for sealed in
            attestations.iter().take(MAX_CHECKPOINTS_PER_MEMBER).filter(|a| a.checkpoint.is_sealed)
        {
            self.seals
                .entry(from)
                .or_insert_with(|| Tally::needing(predecessor.quorums().quorum()))
                .add(sealed, predecessor, config.cluster());
        }
    }

    /// The predecessors whose seals are missing, when it is time to ask for those again.
    pub fn unsealed<'a>(
        &mut self,
        group: GroupId,
        config: &'a Config,
        env: &mut rota_core::Env,
    ) -> Vec<&'a Group> {
        let unsealed: Vec<_> =
            config.predecessors(group).iter().filter(|ended| self.seal(ended).is_none()).collect();
        let should_ask = self.target.is_none()
            && !unsealed.is_empty()
            && env.every(crate::RESEND, &mut self.next_question);
        if should_ask { unsealed } else { Vec::new() }
    }

    /// \[S23\] Only a quorum that has executed the SEAL counts, so no read quorum is left behind.
    fn seal(&self, predecessor: &Group) -> Option<Checkpoint> {
        self.seals.get(&predecessor.id)?.certified()
    }

    /// `start` is the group's first checkpoint but for what it inherits, if the log still begins there.
    /// Returns the checkpoint once its state is on disk.
    pub fn advance(
        &mut self,
        group: &Group,
        start: Option<Checkpoint>,
        certified: Option<Attestation>,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) -> Option<Attestation> {
        if let Some(certified) =
            certified.filter(|certified| self.should_turn_to(certified.checkpoint, group, io))
        {
            self.aim_at(certified, shared, io);
        } else if let Some(start) = start.filter(|_| {
            self.target.is_none()
                && self.fetcher.is_idle()
                && !self.awaits_own_seal(group, config, shared, io)
        }) {
            // [S34] Any part of the arc may have been written by the rules of its seal's version.
            let seals = config.predecessors(group.id).iter().filter_map(|it| self.seal(it));
            let version = seals.map(|seal| seal.version).max().unwrap_or(start.version);
            match self.starting_root(group, version, config, shared, &io.disk) {
                Some(Ok(root)) => {
                    let checkpoint = Checkpoint { root, version, ..start };
                    self.aim_at(
                        Attestation { checkpoint, signatures: BTreeMap::new() },
                        shared,
                        io,
                    );
                }
                Some(Err(Missing(edge))) => self.fetcher.wanted.push(edge),
                None => {}
            }
        }
        if let Some(target) =
            self.target.as_ref().filter(|t| t.download.as_ref().is_none_or(Download::is_done))
        {
            return Some(target.attestation.clone());
        }
        let peers = config.predecessors(group.id).iter().chain([group]).flat_map(Group::keys);
        let sources: BTreeSet<_> = peers.filter(|&key| key != shared.key.public()).collect();
        self.fetcher.advance(&sources, self.target().and_then(|target| target.root), io);
        None
    }

    /// The others may seal first. A member that stays then does better to wait for its own seal
    /// than to fetch what it is about to compute.
    fn awaits_own_seal(
        &self,
        group: &Group,
        config: &Config,
        shared: &Shared,
        io: &mut GroupIo,
    ) -> bool {
        let ours =
            config.predecessors(group.id).iter().filter(|ended| ended.has_key(shared.key.public()));
        let mut roots = ours.filter_map(|ended| self.seal(ended)?.root);
        roots.any(|root| !shared.forest.holds(root)) && !io.is_due(self.began + STALL / 2)
    }

    fn should_turn_to(&mut self, certified: Checkpoint, group: &Group, io: &mut GroupIo) -> bool {
        let Some(target) = self.target() else { return true };
        let is_stalled = certified > target
            && io.every(self.timeout, &mut self.next_review)
            && self.fetcher.take_deliverers() < group.quorums().witnesses();
        if is_stalled {
            self.timeout = SPARE_GARBAGE.min(2 * self.timeout);
        }
        is_stalled
    }

    /// Cuts the arc out of the sealed trees. `None` until all are sealed.
    fn starting_root(
        &mut self,
        group: &Group,
        version: ClusterVersion,
        config: &Config,
        shared: &Shared,
        disk: &Disk,
    ) -> Option<Result<Option<Digest>, Missing>> {
        if group.id.birth == Epoch::GENESIS {
            return Some(Ok(None));
        }
        let mut parts = Vec::new();
        for predecessor in &config.handover(group.id)?.predecessors {
            let Some(root) = self.seal(predecessor)?.root else { continue };
            for span in predecessor.arc.overlap(&group.arc) {
                let ranges = layout::SECTIONS.map(|section| layout::range(section, span));
                parts.extend(ranges.map(|(start, end)| (root, start, end)));
            }
        }
        parts.sort_by(|(_, a, _), (_, b, _)| a.cmp(b));
        Some(
            Editor::new(shared.geometry, version, &shared.forest, disk, &mut self.edges)
                .join(&parts),
        )
    }

    fn aim_at(&mut self, attestation: Attestation, shared: &mut Shared, io: &mut GroupIo) {
        (self.fetcher, self.last_progress) = (Fetcher::default(), io.now);
        self.next_review = io.now + self.timeout;
        let start = |root| {
            Download::start(
                root,
                &self.edges,
                &mut self.fetcher.wanted,
                &mut shared.forest,
                &mut io.disk,
            )
        };
        self.target =
            Some(Target { download: attestation.checkpoint.root.map(start), attestation });
    }

    pub fn handle_nodes(
        &mut self,
        from: PublicKey,
        id: u64,
        nodes: Vec<Bytes>,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        for (digest, node) in self.fetcher.receive(from, id, nodes, io) {
            self.last_progress = io.now;
            match self.target.as_mut().and_then(|target| target.download.as_mut()) {
                Some(download) => download.take(
                    digest,
                    Arc::new(node),
                    &mut self.fetcher.wanted,
                    &mut shared.forest,
                    &mut io.disk,
                ),
                None => drop(self.edges.insert(digest, Arc::new(node))),
            }
        }
    }
}
