//! A follower's answer to a proposal.

use rota_core::PublicKey;

use super::{Io, Replica};
use crate::types::{Block, Claim, MAX_PAYLOAD_BYTES, Message, Qc};
use crate::{App, safety};

impl Replica {
    pub(super) fn handle_proposal(
        &mut self,
        from: PublicKey,
        block: Block,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        let is_justified = from == self.instance.leader(block.position.view)
            && block.payload.len() <= MAX_PAYLOAD_BYTES
            && safety::is_well_placed(&block)
            && self.accept_qc(&block.justify, app, io)
            && block.entry.as_ref().is_none_or(|entry| self.accept_tc(entry, io));
        if is_justified {
            self.consider(block, app, io);
        }
    }

    /// An empty block serves only to commit work, so a leader cannot fill the disks with them. Early
    /// in a view the leader may not know that the work has committed.
    fn is_needed_filler(&self, block: &Block) -> bool {
        block.position.n <= 1 || !self.tree.work_up_to(block.justify.block).is_empty()
    }

    /// A replica that has timed out of the view still takes the block, to learn what commits.
    pub(super) fn consider(&mut self, block: Block, app: &mut dyn App, io: &mut Io) {
        let (position, hash) = (block.position, block.hash());
        if position.view == self.view() && position > self.latest_proposal {
            if !self.tree.can_hold(&block) {
                self.orphan = Some(block);
                return;
            }
            let is_wanted = if block.payload.is_empty() {
                self.is_needed_filler(&block)
            } else {
                app.validate(&block.payload)
            };
            if !is_wanted {
                return;
            }
            self.latest_proposal = position;
            if self.promises.vote(&block, hash) {
                self.persist(io);
            }
            self.tree.insert(hash, block, &mut io.disk);
            // The block's own certificate may have overtaken it.
            let high = self.promises.high().clone();
            self.observe_qc(&high, app, io);
        }
        // Also when the leader repeats itself, since the first vote may have been lost.
        if self.promises.last_vote() == Some((position, hash)) {
            let signature = self.sign(Claim::Vote { position, block: hash });
            self.own_vote =
                Some(Qc { position, block: hash, votes: [(self.seat, signature)].into() });
            io.send(self.instance.leader(position.view), Message::Vote { position, signature });
        }
    }
}
