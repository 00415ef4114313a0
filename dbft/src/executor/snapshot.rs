//! An admin's request for a checkpoint that is kept for a backup. The group waits until that is written.

use rota_core::{ClusterVersion, codec};

use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use crate::request::{Action, Outcome, Reply, Request};
use crate::state::layout;

impl Executor {
    /// `readable` is the highest version whose trees the client can read. `None` if the reply has to wait for
    /// the block's checkpoint.
    pub(super) fn take_snapshot(
        &mut self,
        request: &Request,
        readable: ClusterVersion,
        context: ExecContext,
        effects: &mut Effects,
    ) -> Option<Reply> {
        let reply = |sequence, outcome| Some(Reply { id: request.id, sequence, stamp: 0, outcome });
        // [S36] A client that reads the tree by older rules would make a backup with holes in it.
        if readable < self.version {
            let reason = format!(
                "the cluster is at version {}, which this release of Rota cannot back up; use a newer one",
                self.version
            );
            return reply(0, Outcome::Rejected(reason));
        }
        // [S22] Any member can have a request ordered again, and could stall its group with every block. A
        // bundle is signed for one group, so the count need not move in a handover.
        if let Action::SnapshotUpTo { taken, .. } = request.action {
            let count: u64 = self.view(context).read(&layout::snapshot_count()).unwrap_or(0);
            if taken != count {
                return reply(count, Outcome::NotYet);
            }
            self.tree.write(layout::snapshot_count(), Some(codec::pack(&(count + 1))));
        }
        self.schedule.is_asked_for = true;
        effects.snapshots.push((effects.replies.len(), request.id));
        None
    }
}
