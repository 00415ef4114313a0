//! State transfer: gets a replica a state to execute from. There are two cases.
//!
//! - **Catching up.** The target is a checkpoint that f+1 members of the replica's own group have
//!   signed (rule S24).
//! - **Reconfiguration.** At a group's birth, the replica waits until a quorum of each predecessor
//!   has signed its sealed checkpoint (rule S23). It cuts its arc out of those trees and joins the
//!   parts. Every member computes the same root, which becomes the checkpoint at height 0.
//!
//! Either way the tree is fetched from the root down. Each node is verified against its parent, and
//! subtrees that are on disk already are skipped, so the cost follows the difference. A member that
//! stays through a reconfiguration usually fetches nothing.
//!
//! The target stays fixed while the group goes on, since sources pin its tree. It changes to a
//! newer checkpoint only if the download stalls.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Config, Digest, Disk, Env, Epoch, Group, GroupId, PublicKey, Time,
};

use super::fetcher::Fetcher;
use super::{GroupIo, Shared};
use crate::checkpoint::{Checkpoint, MAX_CHECKPOINTS_PER_MEMBER, SignedCheckpoint, Tally};
use crate::state::layout;
use crate::state::{Cut, Download, Editor, Fresh, Missing};

/// A download turns to a newer checkpoint if fewer than f+1 sources have delivered in this time.
/// The honest ones may no longer have the tree, and a liar could keep it going with a trickle. Each
/// such change doubles the time, in case the sources are merely slow.
const STALL: Duration = Duration::from_secs(2);
/// A transfer that has received nothing for this long no longer holds up garbage collection.
const SPARE_GARBAGE: Duration = Duration::from_secs(30);

/// The checkpoint that is being fetched.
struct Target {
    attestation: SignedCheckpoint,
    /// `None` for the empty state.
    download: Option<Download>,
}

/// How far the work on a newborn group's first state has come.
enum StartingRoot {
    /// Some predecessor's sealed checkpoint lacks a quorum's signatures.
    AwaitsSeals,
    /// This node along an edge of the arc has to be fetched first.
    Lacks(Digest),
    /// The root, or `None` for the empty state.
    Known(Option<Digest>),
}

/// One state transfer in progress.
pub(super) struct StateTransfer {
    /// For each predecessor, the signatures on its sealed checkpoint.
    seals: BTreeMap<GroupId, Tally>,
    /// The nodes along the edges of the arc, and those made by cutting there.
    edges: Fresh,
    target: Option<Target>,
    fetcher: Fetcher,
    began: Time,
    last_progress: Time,
    /// The current length of a stall, from [`STALL`] up.
    timeout: Duration,
    /// When to check next whether the download has stalled.
    next_review: Time,
    /// When to ask the predecessors for their sealed checkpoints again.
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

    /// Counts the signatures on sealed checkpoints of the group `from`, if it is a predecessor of
    /// `group`.
    pub fn hear(
        &mut self,
        group: GroupId,
        from: GroupId,
        attestations: &[SignedCheckpoint],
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

    /// The predecessors whose sealed checkpoints are missing, when it is time to ask for those
    /// again.
    pub fn unsealed<'a>(
        &mut self,
        group: GroupId,
        config: &'a Config,
        env: &mut Env,
    ) -> Vec<&'a Group> {
        let unsealed: Vec<_> = config
            .predecessors(group)
            .iter()
            .filter(|ended| self.sealed_checkpoint(ended).is_none())
            .collect();
        let should_ask = self.target.is_none()
            && !unsealed.is_empty()
            && env.every(crate::RESEND, &mut self.next_question);
        if should_ask { unsealed } else { Vec::new() }
    }

    /// \[S23\] A predecessor's final checkpoint, once a quorum has signed it. With fewer, the
    /// members that have yet to execute the seal could join the liars in a read quorum, and serve
    /// stale reads after the successor had taken writes.
    fn sealed_checkpoint(&self, predecessor: &Group) -> Option<Checkpoint> {
        self.seals.get(&predecessor.id)?.certified()
    }

    /// Chooses or changes the target, and fetches towards it. Returns the target once its state is
    /// on disk.
    ///
    /// `certified` is the group's own newest certified checkpoint, and is preferred. `start` is the
    /// checkpoint at height 0, without the root and version that it inherits, or `None` if the log
    /// no longer begins there.
    pub fn advance(
        &mut self,
        group: &Group,
        start: Option<Checkpoint>,
        certified: Option<SignedCheckpoint>,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) -> Option<SignedCheckpoint> {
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
            let seals =
                config.predecessors(group.id).iter().filter_map(|it| self.sealed_checkpoint(it));
            let version = seals.map(|seal| seal.version).max().unwrap_or(start.version);
            match self.starting_root(group, version, config, shared, &io.disk) {
                StartingRoot::Known(root) => {
                    let checkpoint = Checkpoint { root, version, ..start };
                    self.aim_at(
                        SignedCheckpoint { checkpoint, signatures: BTreeMap::new() },
                        shared,
                        io,
                    );
                }
                StartingRoot::Lacks(edge) => self.fetcher.wanted.push(edge),
                StartingRoot::AwaitsSeals => {}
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

    /// Whether to wait, briefly, for this node's own replica of a predecessor to execute the seal.
    /// The others may have sealed first, and a member that stays would otherwise fetch a tree that
    /// it is about to compute.
    fn awaits_own_seal(
        &self,
        group: &Group,
        config: &Config,
        shared: &Shared,
        io: &mut GroupIo,
    ) -> bool {
        let ours =
            config.predecessors(group.id).iter().filter(|ended| ended.has_key(shared.key.public()));
        let mut roots = ours.filter_map(|ended| self.sealed_checkpoint(ended)?.root);
        roots.any(|root| !shared.forest.holds(root)) && !io.is_due(self.began + STALL / 2)
    }

    /// Whether to make `certified` the target: there is none yet, or it is newer and the download
    /// has stalled. See [`STALL`].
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

    /// Cuts the group's arc out of its predecessors' sealed trees, and joins the parts into one
    /// tree.
    fn starting_root(
        &mut self,
        group: &Group,
        version: ClusterVersion,
        config: &Config,
        shared: &Shared,
        disk: &Disk,
    ) -> StartingRoot {
        if group.id.birth == Epoch::GENESIS {
            return StartingRoot::Known(None);
        }
        let Some(handover) = config.handover(group.id) else { return StartingRoot::AwaitsSeals };
        let mut parts = Vec::new();
        for predecessor in &handover.predecessors {
            let Some(sealed) = self.sealed_checkpoint(predecessor) else {
                return StartingRoot::AwaitsSeals;
            };
            let Some(root) = sealed.root else { continue };
            for span in predecessor.arc.overlap(&group.arc) {
                let ranges = layout::SECTIONS.map(|section| layout::range(section, span));
                parts.extend(ranges.map(|(start, end)| Cut { root, start, end }));
            }
        }
        parts.sort_by(|a, b| a.start.cmp(&b.start));
        let mut editor =
            Editor::new(shared.geometry, version, &shared.forest, disk, &mut self.edges);
        match editor.join(&parts) {
            Ok(root) => StartingRoot::Known(root),
            Err(Missing(edge)) => StartingRoot::Lacks(edge),
        }
    }

    /// Starts a download of the attested checkpoint, in place of any other. The subtrees that the
    /// last one has stored are reused.
    fn aim_at(&mut self, attestation: SignedCheckpoint, shared: &mut Shared, io: &mut GroupIo) {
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

    /// Takes in a source's answer. Before there is a target, the nodes are those along the arc's
    /// edges.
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
