//! The checkpoint protocol, after PBFT's.
//!
//! Every replica takes a checkpoint after the same blocks, signs its state's root, and sends the
//! signature to its group. A checkpoint is *certified* once f+1 members have signed it. That is
//! enough, where PBFT needs 2f+1: the log's own QCs carry agreement, so a checkpoint only has to
//! show that one honest member reached that state. A replica's *stable checkpoint* is the newest
//! certified one whose state it holds. The first is the state that the group started with.
//! It serves as PBFT's low water mark.
//!
//! \[S24\] A replica keeps its stable checkpoint, and the blocks after it, until a newer one is
//! stable. So a laggard can always catch up from its group.
//!
//! Comparing its own checkpoints with the certified one tells a replica when it can truncate its
//! log, and when it needs state transfer because it lags or has diverged. See [`Verdict`].

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{ClusterId, Config, Digest, Disk, Env, Group, PublicKey, SecretKey, Table, Time};
use rota_hotstuff::Height;
use serde::{Deserialize, Serialize};

use super::GroupIo;
use crate::RESEND;
use crate::checkpoint::{Checkpoint, MAX_CHECKPOINTS_PER_MEMBER, SignedCheckpoint, Tally};
use crate::message::GroupMessage;

/// The most uncertified checkpoints that a replica keeps. Each holds a tree on disk.
const MAX_PENDING: usize = 4;
/// How long the log gets to reach a certified checkpoint before the state is fetched in its place.
const CATCH_UP: Duration = Duration::from_secs(1);

/// The stored record of the checkpoints whose states this replica holds.
#[derive(Serialize, Deserialize)]
struct Own {
    stable: SignedCheckpoint,
    /// The checkpoints after `stable`, which are not certified yet. Oldest first.
    pending: Vec<Checkpoint>,
}

/// How a replica stands against its group's certified checkpoint.
pub(super) enum Verdict {
    /// There is nothing to do.
    Sound,
    /// A newer checkpoint has become stable, and the blocks up to `truncate` can go.
    Stable { truncate: Height },
    /// The log has not reached this certified checkpoint in time, so state transfer takes over.
    Behind(Checkpoint),
    /// This replica's state differs from the certified one. Its own checkpoints have been dropped.
    Diverged,
}

/// One replica's own checkpoints, and the signatures that it has gathered from its group.
pub(super) struct Checkpoints {
    instance: Digest,
    group: Group,
    cluster: ClusterId,
    key: SecretKey,
    /// `None` until the first state transfer ends, and again after a divergence.
    own: Option<Own>,
    tally: Tally,
    /// Whether a signature has come in since [`Checkpoints::judge`] last looked.
    is_unjudged: bool,
    /// Whether this replica has signed a checkpoint that it has yet to broadcast.
    is_unsent: bool,
    /// The certified height that the log has yet to reach, and since when.
    behind: Option<(Height, Time)>,
    /// Each peer's committed height when it was first heard. Later ones are ignored, or the goal
    /// would keep moving.
    heights: BTreeMap<PublicKey, Height>,
    next_send: Time,
}

impl Checkpoints {
    pub fn open(
        instance: Digest,
        group: Group,
        cluster: ClusterId,
        key: SecretKey,
        disk: &Disk,
    ) -> Self {
        let mut checkpoints = Self {
            instance,
            tally: Tally::needing(group.quorums().witnesses()),
            group,
            cluster,
            key,
            own: disk.get(Table::Groups, &instance.0),
            is_unjudged: true,
            is_unsent: true,
            behind: None,
            heights: BTreeMap::new(),
            next_send: Time::ZERO,
        };
        if let Some(own) = &checkpoints.own {
            checkpoints.tally.add(&own.stable, &checkpoints.group, cluster);
            own.pending.clone().into_iter().for_each(|checkpoint| checkpoints.sign(checkpoint));
        }
        checkpoints
    }

    pub fn erase(instance: Digest, disk: &mut Disk) {
        disk.delete(Table::Groups, &instance.0);
    }

    /// The checkpoints whose states this replica holds: the stable one, and then the pending ones.
    pub fn own(&self) -> impl DoubleEndedIterator<Item = Checkpoint> + '_ {
        self.own
            .iter()
            .flat_map(|own| [own.stable.checkpoint].into_iter().chain(own.pending.iter().copied()))
    }

    pub fn latest(&self) -> Option<Checkpoint> {
        self.own().next_back()
    }

    /// The group's newest certified checkpoint with its signatures, whether or not its state is
    /// here.
    pub fn certified(&self) -> Option<SignedCheckpoint> {
        self.tally.certified().map(|checkpoint| self.tally.attestation(checkpoint))
    }

    /// The height to catch up to after a start: the (f+1)-th highest that peers have reported, so
    /// that an honest member had reached it. `None` until a quorum, this replica included, has
    /// reported.
    pub fn goal(&self) -> Option<Height> {
        let quorums = self.group.quorums();
        let mut heights: Vec<_> = self.heights.values().copied().collect();
        heights.sort();
        heights
            .into_iter()
            .nth_back(quorums.faults())
            .filter(|_| self.heights.len() + 1 >= quorums.quorum())
    }

    fn sign(&mut self, checkpoint: Checkpoint) {
        let signatures = [(self.key.public(), self.key.sign(self.cluster, &checkpoint))].into();
        self.tally.add(&SignedCheckpoint { checkpoint, signatures }, &self.group, self.cluster);
        (self.is_unjudged, self.is_unsent) = (true, true);
    }

    fn persist(&self, disk: &mut Disk) {
        match &self.own {
            Some(own) => disk.put(Table::Groups, &self.instance.0, own),
            None => Self::erase(self.instance, disk),
        }
    }

    /// Signs and stores a checkpoint that execution has completed.
    pub fn take(&mut self, checkpoint: Checkpoint, disk: &mut Disk) {
        tracing::debug!(group = ?checkpoint.group, checkpoint.is_sealed, "took a checkpoint");
        let Some(own) = &mut self.own else { return };
        own.pending.push(checkpoint);
        own.pending.drain(..own.pending.len().saturating_sub(MAX_PENDING));
        self.sign(checkpoint);
        self.persist(disk);
    }

    /// Makes the checkpoint that state transfer has completed the stable one, and signs it too.
    pub fn adopt(&mut self, mut stable: SignedCheckpoint, disk: &mut Disk) {
        self.sign(stable.checkpoint);
        stable.signatures.append(&mut self.tally.attestation(stable.checkpoint).signatures);
        self.own = Some(Own { stable, pending: Vec::new() });
        self.persist(disk);
    }

    /// Counts the signatures that a peer has sent, and notes its committed `height`.
    pub fn hear(&mut self, from: PublicKey, attestations: &[SignedCheckpoint], height: Height) {
        for attestation in attestations.iter().take(MAX_CHECKPOINTS_PER_MEMBER) {
            self.tally.add(attestation, &self.group, self.cluster);
            self.is_unjudged = true;
        }
        if self.group.has_key(from) && from != self.key.public() {
            self.heights.entry(from).or_insert(height);
        }
    }

    /// Compares this replica with the newest certified checkpoint. `executed` is the height up to
    /// which it has completed every checkpoint, or `None` while it has no state.
    pub fn judge(&mut self, executed: Option<Height>, committed: Height, env: &mut Env) -> Verdict {
        let is_news = std::mem::take(&mut self.is_unjudged);
        let Some(certified) = self.tally.certified() else { return Verdict::Sound };
        self.behind.take_if(|(height, _)| *height <= committed);
        // Block sync is cheaper than state transfer, so the log gets some time first.
        if certified.height > committed {
            let &mut (_, since) = self.behind.get_or_insert((certified.height, env.now));
            if env.is_due(since + CATCH_UP) {
                return Verdict::Behind(certified);
            }
        }
        match executed {
            Some(executed) if self.has_diverged_from(certified, executed) => {
                self.own = None;
                self.persist(&mut env.disk);
                Verdict::Diverged
            }
            Some(_) if is_news => self.stabilise(&mut env.disk),
            _ => Verdict::Sound,
        }
    }

    /// Whether this replica has executed past `certified` without coming to the same checkpoint, as
    /// happens with a nondeterministic service or a faulty machine.
    fn has_diverged_from(&self, certified: Checkpoint, executed: Height) -> bool {
        let Some(Own { stable, pending }) = &self.own else { return false };
        // A checkpoint that was dropped for want of room is no evidence of divergence.
        let may_have_dropped_it =
            pending.len() == MAX_PENDING && certified.height < pending[0].height;
        // If two rival checkpoints each have f+1 signers, a replica stays with its own.
        let is_backed =
            |own: Checkpoint| own.height == certified.height && self.tally.has_enough(own);
        (stable.checkpoint.height..=executed).contains(&certified.height)
            && !may_have_dropped_it
            && !self.own().any(|own| own == certified || is_backed(own))
    }

    /// Makes the newest own checkpoint that is certified the stable one. It also stores further
    /// signatures on the same checkpoint, since a sealed one needs a quorum's.
    fn stabilise(&mut self, disk: &mut Disk) -> Verdict {
        let is_certified = |own: &Checkpoint| self.tally.has_enough(*own);
        let Some(newest) = self.own().rfind(is_certified).map(|own| self.tally.attestation(own))
        else {
            return Verdict::Sound;
        };
        let Some(own) = &mut self.own else { return Verdict::Sound };
        let previous = own.stable.checkpoint;
        if newest.checkpoint == previous && newest.signatures.len() <= own.stable.signatures.len() {
            return Verdict::Sound;
        }
        own.pending.retain(|pending| pending.height > newest.checkpoint.height);
        let is_newer = newest.checkpoint != previous;
        own.stable = newest;
        self.persist(disk);
        // The log is cut at the previous stable checkpoint. Keeping one interval more than is
        // needed, for `LOG_LINGER`, spares a replica that is slightly behind a state transfer.
        if is_newer { Verdict::Stable { truncate: previous.height } } else { Verdict::Sound }
    }

    /// This replica's checkpoints, each with all the signatures that it knows.
    fn attestations(&self) -> Vec<SignedCheckpoint> {
        let own = self.own.iter().flat_map(|Own { stable, pending }| {
            [stable.clone()]
                .into_iter()
                .chain(pending.iter().map(|&pending| self.tally.attestation(pending)))
        });
        own.collect()
    }

    /// The answer to a peer that has asked, or that lags. `height` is this replica's committed height.
    pub fn answer(&self, height: Height) -> GroupMessage {
        GroupMessage::Attest { attestations: self.attestations(), height, asks: false }
    }

    /// Broadcasts each new signature, and keeps asking for the others' until its latest checkpoint
    /// is stable and it knows its [goal](Self::goal).
    pub fn advance(&mut self, config: &Config, height: Height, io: &mut GroupIo) {
        if self.is_unjudged {
            // Its own signature may be the one that certifies a checkpoint.
            io.wake_at(Time::ZERO);
        }
        let (quorums, me) = (self.group.quorums(), self.key.public());
        let others = self.group.keys().filter(|&key| key != me);
        // [S23] A sealed checkpoint needs a quorum's signatures, since successors start from no
        // fewer.
        let has_all_it_needs = self.goal().is_some()
            && self.own.as_ref().is_some_and(|Own { stable, pending }| {
                let needed = if stable.checkpoint.is_sealed {
                    quorums.quorum()
                } else {
                    quorums.witnesses()
                };
                pending.is_empty()
                    && stable.signatures.len() >= needed
                    && self.tally.certified() <= Some(stable.checkpoint)
            });
        if std::mem::take(&mut self.is_unsent) {
            let mut to: BTreeSet<_> = others.collect();
            // The successors' members are waiting for this signature too.
            if self.latest().is_some_and(|latest| latest.is_sealed) {
                let handovers = config.body().handovers.iter();
                let ours = handovers.filter(|handover| {
                    handover.predecessors.iter().any(|ended| ended.id == self.group.id)
                });
                to.extend(
                    ours.filter_map(|handover| config.group(handover.group))
                        .flat_map(|g| g.members)
                        .map(|m| m.key),
                );
            }
            let (attestations, asks) = (self.attestations(), self.goal().is_none());
            io.broadcast(to, GroupMessage::Attest { attestations, height, asks });
            self.next_send = io.now + RESEND;
            io.wake_at(self.next_send);
        } else if !has_all_it_needs && io.every(RESEND, &mut self.next_send) {
            let attestations = self.attestations();
            io.broadcast(others, GroupMessage::Attest { attestations, height, asks: true });
        }
    }
}
