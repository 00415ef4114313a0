//! An instance's part in timing its leader: it answers dry runs, and gives up on a slow leader.

use rota_core::{ClusterVersion, Config, PublicKey};

use super::Instance;
use crate::message::GroupMessage;
use crate::replica::{GroupIo, Shared};

impl Instance {
    pub(super) fn answer_dry_run(&mut self, from: PublicKey, number: u64, io: &mut GroupIo) {
        self.consensus.write_as_for_a_vote(io);
        io.send(from, GroupMessage::DryVote { number, complaint: self.pace.complaint() });
    }

    /// Release 1 answers no dry run, so this begins with version 2.
    pub(super) fn time_leader(&mut self, config: &Config, shared: &mut Shared, io: &mut GroupIo) {
        let (me, leader, quorums) =
            (shared.key.public(), self.consensus.leader(), self.group.quorums());
        self.pace.enter(self.consensus.view(), io.now);
        if me == leader || self.has_ended || config.version() < ClusterVersion::V2 {
            return;
        }
        self.pace.advance(&mut self.pool, leader, &self.group, me, config.cluster(), io);
        if self.pace.is_agreed_slow(quorums) {
            self.order(config, shared, io, |consensus, _, io| {
                if consensus.give_up_on_leader(io) {
                    tracing::warn!(%leader, "replacing a group's leader, which is slow");
                }
            });
        }
    }
}
