//! The follower's part: check a proposal, store its block, and vote if the voting rule allows.

use rota_core::PublicKey;

use super::{Io, Replica};
use crate::types::{Block, Claim, MAX_PAYLOAD_BYTES, Qc};
use crate::{App, safety};

impl Replica {
    /// Checks that a proposal is from its view's leader and that its certificates justify it. Those
    /// take effect even if the block gets no vote, which is how a follower learns of commits and of
    /// new views.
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
            self.store_and_vote(block, app, io);
        }
    }

    /// Whether an empty block serves to commit work. Followers vote for no other, so a leader
    /// cannot fill their disks with empty blocks. The first two of a view always pass, since a new
    /// leader may not know that the work has committed.
    fn is_needed_filler(&self, block: &Block) -> bool {
        block.position.n <= 1 || !self.tree.work_up_to(block.justify.block).is_empty()
    }

    /// Stores a justified block and votes for it, if the app finds it valid and the voting rule
    /// allows. A replica that has timed out of the view still stores the block, to learn what
    /// commits.
    pub(super) fn store_and_vote(&mut self, block: Block, app: &mut dyn App, io: &mut Io) {
        let (position, hash) = (block.position, block.hash());
        self.watch.note_block(position, hash, &self.instance);
        // Of an equivocating leader's blocks for one position, only the first that is accepted
        // passes.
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
            if self.safety.vote(&block, hash) {
                self.persist(io);
            }
            self.tree.insert(hash, block, &mut io.disk);
            // The block's own certificate may have overtaken it.
            let high = self.safety.high().clone();
            self.observe_qc(&high, app, io);
        }
        // Send the vote also when the leader repeats its proposal, since the first may have been
        // lost.
        if self.safety.last_vote() == Some((position, hash)) {
            let signature = self.sign(Claim::Vote { position, block: hash });
            self.own_vote =
                Some(Qc { position, block: hash, votes: [(self.seat, signature)].into() });
            self.send_vote(hash, position, signature, io);
            self.tally(app, io);
        }
    }
}
