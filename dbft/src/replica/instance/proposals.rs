//! Stands between the network and consensus, which sees whole proposals where outlines travel.

use rota_core::{ClusterVersion, Config, PublicKey, Time};
use rota_hotstuff::Message as Consensus;

use super::Instance;
use crate::message::{GroupMessage, Outline};
use crate::replica::{GroupIo, Shared};

impl Instance {
    /// What travels for a message of consensus.
    pub(super) fn wrap(
        &mut self,
        message: Consensus,
        config: &Config,
        shared: &Shared,
        now: Time,
    ) -> GroupMessage {
        // [S31] At version 1 a follower may run release 1. An ended group has emptied its pools.
        let may_outline = config.version() > ClusterVersion::V1 && !self.has_ended;
        let outline = || self.outliner.outline(&message, &shared.command_ids, now);
        match may_outline.then(outline).flatten() {
            Some(outline) => GroupMessage::Outline(Box::new(outline)),
            None => GroupMessage::Consensus { has_ended: self.has_ended, message: message.into() },
        }
    }

    /// Hands a member's message to consensus, now or after the outlines that came before it.
    pub(super) fn handle_consensus(
        &mut self,
        from: PublicKey,
        message: Consensus,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        if let Some(message) = self.assembler.pass(from, message) {
            self.order(config, shared, io, |it, app, io| it.handle(from, message, app, io));
        }
        self.assemble(config, shared, io);
    }

    pub(super) fn handle_outline(
        &mut self,
        from: PublicKey,
        outline: Outline,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        // The QC may show a view that this replica has missed, and so another leader.
        if outline.position.view > self.consensus.view() {
            let qc = Consensus::Certified(outline.justify.clone());
            self.order(config, shared, io, |it, app, io| it.handle(from, qc, app, io));
        }
        if from == self.consensus.leader() {
            self.assembler.take_outline(from, outline, io.now);
            self.assemble(config, shared, io);
        }
    }

    /// Hands consensus the blocks whose commands have all arrived, and what has waited behind them.
    pub(super) fn assemble(&mut self, config: &Config, shared: &mut Shared, io: &mut GroupIo) {
        while let Some((from, message)) =
            self.assembler.next(&self.pool, &mut shared.command_ids, io)
        {
            self.order(config, shared, io, |it, app, io| it.handle(from, message, app, io));
        }
    }
}
