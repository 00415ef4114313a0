//! What a node says about itself, for its driver's readiness checks, metrics and status page.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rota_core::{Config, Epoch, Observation, PublicKey, Stamp};
use rota_ms::Stage;

use super::Node;
use crate::Health;

impl Node {
    /// The events for metrics that have come up since the last call.
    pub fn take_observations(&mut self) -> impl Iterator<Item = Observation> + '_ {
        self.env.take_observations()
    }

    /// The node's Config, once that is on its disk. Whoever is told of it then cannot see the node go
    /// back to an earlier one after a crash.
    pub fn durable_config(&self) -> Option<&Arc<Config>> {
        self.ms.config().filter(|_| self.outbox.synced() >= self.followed_after)
    }

    /// Whether the node holds a lease, and so knows that its Config was recently the latest.
    pub fn is_leased(&self) -> bool {
        self.ms.is_leased(self.env.now)
    }

    /// When this node first saw its Config's epoch. A restart does not change that.
    pub fn epoch_began(&self) -> Option<Stamp> {
        self.ms.epoch_began()
    }

    /// How far the epoch has come; `None` unless this node sits on its committee.
    pub fn stage(&self) -> Option<Stage> {
        self.ms.stage().filter(|_| !self.fence.is_raised())
    }

    /// For how long each silent member has been silent, as far as this node knows.
    pub fn silence(&self) -> Option<&BTreeMap<PublicKey, Duration>> {
        self.ms.silence()
    }

    /// Whether it is this node's turn in proactive recovery, and it has been released. Its driver
    /// then starts it anew, with an empty store.
    pub fn is_due_for_recovery(&self) -> bool {
        let turn = self.ms.config().and_then(|config| config.body().carry_over.refresh.turn());
        turn.is_some_and(|turn| turn.member == self.me && turn.released.is_some())
            && self.is_leased()
            && !self.fence.is_raised()
    }

    /// The node's readiness as of the last call to [`Node::advance`].
    pub fn health(&self) -> Health {
        self.health
    }

    /// \[S1\] An operator acts on "ready" and "left", so those wait for the disk as messages do.
    pub(super) fn update_health(&mut self) {
        let health = self.assess();
        if health != self.assessed {
            self.assessed = health;
            self.assessed_after = self.outbox.synced() + self.env.disk.syncs_owed();
        }
        let vouches = matches!(health, Health::Ready | Health::Left);
        if !vouches || self.outbox.synced() >= self.assessed_after {
            self.health = health;
        }
    }

    /// Where the node stands in memory: the first reason, if any, why it is not ready.
    fn assess(&self) -> Health {
        let (now, modes) = (self.env.now, self.modes.progress());
        if self.fence.is_raised() {
            return Health::Fenced;
        }
        if let Some(reason) = self.ms.refusal(now) {
            return Health::Refused(reason);
        }
        if self.ms.has_left() {
            return if self.dbqs.is_swept() && modes.is_swept && self.dbft.is_swept() {
                Health::Left
            } else {
                Health::Leaving
            };
        }
        let Some(config) = self.ms.config() else { return Health::Searching };
        match config.member(self.me.key) {
            _ if config.epoch() == Epoch::GENESIS => Health::Founding,
            None if config.lists(self.me.key) => Health::Leaving,
            None => Health::Joining,
            Some(member) if member.contact.id != self.me => Health::Replacing,
            _ if !self.ms.is_leased(now) => Health::Unleased,
            _ if self.ms.lacks_share() => Health::LacksShare,
            _ if !(self.dbqs.has_settled() && modes.has_settled) => Health::Settling,
            _ if !self.dbqs.holds_its_arcs()
                || !modes.has_caught_up
                || !self.dbft.has_caught_up() =>
            {
                Health::CatchingUp
            }
            _ => Health::Ready,
        }
    }
}
