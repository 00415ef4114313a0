//! What this replica has signed, and what that is worth beside the others' signatures.
//!
//! \[S24\] It keeps its *stable* checkpoint, and the blocks after it, until a newer is certified. The
//! first is the state that the group started with. So a laggard can always catch up from its group.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{ClusterId, Config, Digest, Disk, Env, Group, PublicKey, SecretKey, Table, Time};
use rota_hotstuff::Height;
use serde::{Deserialize, Serialize};

use super::GroupIo;
use crate::RESEND;
use crate::checkpoint::{Attestation, Checkpoint, MAX_CHECKPOINTS_PER_MEMBER, Tally};
use crate::message::GroupMessage;

const MAX_PENDING: usize = 4;
/// How long the log gets to reach a certified checkpoint before the state is fetched in its place.
const CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Own {
    stable: Attestation,
    /// Newer, and not certified yet. Oldest first.
    pending: Vec<Checkpoint>,
}

pub(super) enum Verdict {
    Sound,
    /// A checkpoint has been certified, and the blocks up to `truncate` can go.
    Stable {
        truncate: Height,
    },
    Behind(Checkpoint),
    Departed,
}

pub(super) struct Checkpoints {
    instance: Digest,
    group: Group,
    cluster: ClusterId,
    key: SecretKey,
    own: Option<Own>,
    tally: Tally,
    /// Whether there is a signature that `judge` has not looked at, or that the group has not had.
    is_unjudged: bool,
    is_unsent: bool,
    behind: Option<(Height, Time)>,
    /// How far the others' logs had come when each was first heard.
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

    /// Oldest first. This replica holds the state of each.
    pub fn own(&self) -> impl DoubleEndedIterator<Item = Checkpoint> + '_ {
        self.own
            .iter()
            .flat_map(|own| [own.stable.checkpoint].into_iter().chain(own.pending.iter().copied()))
    }

    pub fn latest(&self) -> Option<Checkpoint> {
        self.own().next_back()
    }

    pub fn certified(&self) -> Option<Attestation> {
        self.tally.certified().map(|checkpoint| self.tally.attestation(checkpoint))
    }

    /// A height that an honest member had reached when this replica started, once enough have told.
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
        self.tally.add(&Attestation { checkpoint, signatures }, &self.group, self.cluster);
        (self.is_unjudged, self.is_unsent) = (true, true);
    }

    fn persist(&self, disk: &mut Disk) {
        match &self.own {
            Some(own) => disk.put(Table::Groups, &self.instance.0, own),
            None => Self::erase(self.instance, disk),
        }
    }

    /// Execution has reached a checkpoint.
    pub fn take(&mut self, checkpoint: Checkpoint, disk: &mut Disk) {
        tracing::debug!(group = ?checkpoint.group, checkpoint.is_sealed, "took a checkpoint");
        let Some(own) = &mut self.own else { return };
        own.pending.push(checkpoint);
        own.pending.drain(..own.pending.len().saturating_sub(MAX_PENDING));
        self.sign(checkpoint);
        self.persist(disk);
    }

    /// State transfer has completed a state.
    pub fn adopt(&mut self, mut stable: Attestation, disk: &mut Disk) {
        self.sign(stable.checkpoint);
        stable.signatures.append(&mut self.tally.attestation(stable.checkpoint).signatures);
        self.own = Some(Own { stable, pending: Vec::new() });
        self.persist(disk);
    }

    pub fn hear(&mut self, from: PublicKey, attestations: &[Attestation], height: Height) {
        for attestation in attestations.iter().take(MAX_CHECKPOINTS_PER_MEMBER) {
            self.tally.add(attestation, &self.group, self.cluster);
            self.is_unjudged = true;
        }
        if self.group.has_key(from) && from != self.key.public() {
            self.heights.entry(from).or_insert(height);
        }
    }

    /// `executed` is `None` while the replica has no state to judge.
    pub fn judge(&mut self, executed: Option<Height>, committed: Height, env: &mut Env) -> Verdict {
        let is_news = std::mem::take(&mut self.is_unjudged);
        let Some(certified) = self.tally.certified() else { return Verdict::Sound };
        self.behind.take_if(|(height, _)| *height <= committed);
        if certified.height > committed {
            let &mut (_, since) = self.behind.get_or_insert((certified.height, env.now));
            if env.is_due(since + CATCH_UP) {
                return Verdict::Behind(certified);
            }
        }
        match executed {
            Some(executed) if self.has_departed_from(certified, executed) => {
                self.own = None;
                self.persist(&mut env.disk);
                Verdict::Departed
            }
            Some(_) if is_news => self.stabilise(&mut env.disk),
            _ => Verdict::Sound,
        }
    }

    fn has_departed_from(&self, certified: Checkpoint, executed: Height) -> bool {
        let Some(Own { stable, pending }) = &self.own else { return false };
        let may_have_dropped_it =
            pending.len() == MAX_PENDING && certified.height < pending[0].height;
        let is_backed =
            |own: Checkpoint| own.height == certified.height && self.tally.has_enough(own);
        (stable.checkpoint.height..=executed).contains(&certified.height)
            && !may_have_dropped_it
            && !self.own().any(|own| own == certified || is_backed(own))
    }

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
        // One interval more than is needed spares a replica that is slightly behind a download.
        if is_newer { Verdict::Stable { truncate: previous.height } } else { Verdict::Sound }
    }

    pub fn message(&self, height: Height, asks: bool) -> GroupMessage {
        let own = self.own.iter().flat_map(|Own { stable, pending }| {
            [stable.clone()]
                .into_iter()
                .chain(pending.iter().map(|&pending| self.tally.attestation(pending)))
        });
        GroupMessage::Attest { attestations: own.collect(), height, asks }
    }

    /// Sends each new signature, and asks for the others' until it has all that it needs.
    pub fn advance(&mut self, config: &Config, height: Height, io: &mut GroupIo) {
        if self.is_unjudged {
            // Its own signature may be the one that certifies a checkpoint.
            io.wake_at(Time::ZERO);
        }
        let (quorums, me) = (self.group.quorums(), self.key.public());
        let others = self.group.keys().filter(|&key| key != me);
        let is_content = self.goal().is_some()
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
            let mut to: std::collections::BTreeSet<_> = others.collect();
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
            io.broadcast(to, self.message(height, self.goal().is_none()));
            self.next_send = io.now + RESEND;
            io.wake_at(self.next_send);
        } else if !is_content && io.every(RESEND, &mut self.next_send) {
            io.broadcast(others, self.message(height, true));
        }
    }
}
