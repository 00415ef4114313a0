//! Tentative execution, as in PBFT: a block runs, and its clients are answered, once it is certified. That is a round
//! of votes before it commits.
//!
//! One block at most is tentative, and only on top of the committed log. It stays so until a block of its height
//! commits, whatever views come between: a block that has lost one view change can still win the next, and this
//! replica's reply then counts towards its client's quorum.
//!
//! Reads are answered from committed state alone, so those of the block's items wait for as long. Since that is a
//! loss where reads are many, a replica whose reads have had to wait executes no block tentatively for a moment.

use std::time::Duration;

use rota_core::{ClusterVersion, Digest, Observation, Time};
use rota_hotstuff::Height;

use super::callers::Callers;
use super::pool::Pool;
use super::{GroupIo, Shared};
use crate::executor::{Effects, Executor, Footprint, Progress};
use crate::request::{Chore, Request};

/// Tentative execution pauses for this long for each read that has waited for a block, up to `MAX_PAUSE`.
const PAUSE_PER_READ: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// Once reads have waited this long, a replica has a block ordered for their sake.
const LONGEST_READ_WAIT: Duration = Duration::from_millis(100);

/// The block that has been executed and has yet to commit.
struct Executed {
    block: Digest,
    footprint: Footprint,
    /// Its replies are taken out as they are sent.
    effects: Effects,
    progress: Progress,
}

/// One running replica's tentative execution.
#[derive(Default)]
pub(super) struct Tentative {
    /// The latest block that consensus has offered.
    offered: Option<Digest>,
    /// That block's, until the next turn executes it. Meanwhile the sync of its QC starts, and the next proposal
    /// leaves.
    planned: Option<Footprint>,
    executed: Option<Executed>,
    paused_until: Time,
    /// The height up to which this replica may have replied before it restarted. `None` before the first turn.
    replied_before: Option<Height>,
}

impl Tentative {
    /// Call it at the start of each turn.
    pub fn begin_turn(&mut self, consensus: &rota_hotstuff::Replica) {
        self.replied_before.get_or_insert_with(|| consensus.certified_height());
    }

    /// \[S46\] Whether a read has to wait, because it could miss a write that this replica has acknowledged. It
    /// waits until a committed block of that height has been applied, which is later than the commit.
    pub fn blocks(&self, request: &Request, executor: &Executor) -> bool {
        let may_have_replied = Some(executor.height()) < self.replied_before;
        let is_touched = |it: &Executed| it.footprint.items.contains(&request.key());
        executor.version() > ClusterVersion::V1
            && (may_have_replied || self.executed.as_ref().is_some_and(is_touched))
    }

    /// A certified block that has lost a view change is decided only by a commit at its height, and an idle group
    /// would make none.
    pub fn chore(callers: &Callers, io: &mut GroupIo) -> Option<Chore> {
        io.is_due(callers.blocked_since()? + LONGEST_READ_WAIT).then_some(Chore::Nothing)
    }

    /// \[S44\] Ends any tentative execution, now that the next block to commit is known to be `committed`. Returns
    /// the effects of that block if it is the one that has been executed.
    pub fn settle(
        &mut self,
        committed: Digest,
        executor: &mut Executor,
        callers: &mut Callers,
        io: &mut GroupIo,
    ) -> Option<Effects> {
        let Executed { block, mut effects, progress, .. } = self.executed.take()?;
        self.paused_until = io.now + MAX_PAUSE.min(PAUSE_PER_READ * callers.blocked_reads() as u32);
        if block == committed {
            executor.confirm(progress);
            for (answered, _) in effects.replies.extract_if(.., |(_, replies)| replies.is_empty()) {
                callers.forget(answered);
            }
            return Some(effects);
        }
        io.observe(Observation::RolledBack);
        executor.roll_back();
        None
    }

    /// Executes the certified block if there is one and the replica `is_idle`, and sends the replies that are asked
    /// for. Returns whether the block may commit late, since nobody here waits for that.
    pub fn advance(
        &mut self,
        consensus: &rota_hotstuff::Replica,
        (executor, is_idle): (&mut Executor, bool),
        (pool, callers): (&Pool, &Callers),
        shared: &Shared,
        io: &mut GroupIo,
    ) -> bool {
        let offer = consensus.tentative();
        let planned = self.planned.take();
        let is_wanted = executor.version() > ClusterVersion::V1 && io.now >= self.paused_until;
        if let Some(offer) = offer.as_ref().filter(|_| is_wanted) {
            if self.offered.replace(offer.hash) != Some(offer.hash) {
                self.planned = Footprint::of(offer.payload).inspect(|_| io.wake_at(Time::ZERO));
            } else if let Some(footprint) = planned
                && is_idle
                && self.executed.is_none()
                && offer.height == executor.height().next()
            {
                let context = shared.exec_context(&io.disk);
                let (effects, progress) =
                    executor.execute_tentatively(offer.hash, offer.payload, context);
                self.executed = Some(Executed { block: offer.hash, footprint, effects, progress });
                io.observe(Observation::ExecutedTentatively);
            }
        }
        self.reply(pool, io);
        let executed = self.executed.as_ref().filter(|it| Some(it.block) == self.offered);
        let footprint = self.planned.as_ref().or(executed.map(|it| &it.footprint));
        offer.is_some_and(|offer| Some(offer.hash) == self.offered)
            && footprint.is_some_and(|footprint| footprint.is_all_tentative)
            && callers.blocked_reads() == 0
    }

    /// \[S45\] Replies to the bundles that have asked for it. A client's own copy of its bundle, which says where
    /// the replies go, may come after the block.
    fn reply(&mut self, pool: &Pool, io: &mut GroupIo) {
        let Some(Executed { block, effects, .. }) = &mut self.executed else { return };
        for (command, replies) in &mut effects.replies {
            if !replies.is_empty()
                && effects.asking.contains(command)
                && let Some(link) = pool.link_of(*command)
            {
                super::callers::send(link, Some(*block), std::mem::take(replies), io);
            }
        }
    }
}
