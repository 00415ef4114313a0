//! The passes that one group's replica makes, in order, and the horizon that they earn it.
//!
//! ```text
//! born ──▶ Inheriting ──▶ Repairing ──▶ Resting
//!                             ▲────────────┘ once the group has settled
//! ```
//!
//! \[S40\] A horizon is fixed when a pass over the replica's own group begins, and recorded when that pass
//! has reconciled with a quorum. Every write behind it had completed before the first question was asked,
//! so the pass cannot miss one, however long a liar draws it out. A handover ends with such a pass too:
//! the horizons that the predecessor's members claim may all be low but one, and one may be a lie.

use std::time::Duration;

use rota_core::{Config, Digest, Stamp, Time};

use super::polls::Electorate;
use super::sync_round::{Pulled, SyncRound};
use crate::{Io, grace};

/// Anti-entropy runs once an epoch, within these bounds. It rests longer after a pass that found much
/// to ask about, as one under load does, and so takes a small part of the time.
const REST_PER_QUESTION: Duration = Duration::from_millis(50);
const MIN_REST: Duration = Duration::from_secs(2);
const MAX_REST: Duration = Duration::from_mins(5);
/// A pass gives way to clients for this part of `tombstone_grace` at most. Two passes and a rest then
/// end well before a write is old enough to be doubted.
const LEEWAY_PART: u32 = 16;
/// The quickest quorum is one that has nothing to give, and an eventual write may be on one member only.
const LINGER: Duration = Duration::from_secs(2);

enum Phase {
    /// One pass for each predecessor.
    Inheriting(Vec<SyncRound>),
    /// A pass over the replica's own group.
    Repairing {
        sync_round: Box<SyncRound>,
        horizon: Stamp,
        /// Until when it may give way to clients.
        leeway: Time,
        /// Set once a quorum has been heard.
        ends: Option<Time>,
    },
    /// The pass covers nothing, and is there for keys that cannot wait.
    Resting { until: Time, sync_round: Box<SyncRound> },
}

impl Phase {
    fn resting(until: Time, electorate: &Electorate) -> Self {
        let sync_round = Box::new(SyncRound::over(Vec::new(), electorate, &electorate.group));
        Self::Resting { until, sync_round }
    }
}

pub(super) struct Schedule {
    electorate: Electorate,
    phase: Phase,
    /// The highest horizon that an honest peer is known to have claimed in an earlier pass. It is ahead of
    /// this replica's own if the grace has been raised, and the peer may have collected tombstones by it.
    witnessed: Stamp,
    /// Whether a pass over its own group has reconciled with a quorum, since the start or the group's birth.
    is_complete: bool,
}

impl Schedule {
    pub fn new(electorate: Electorate) -> Self {
        let passes =
            electorate.predecessors.iter().map(|source| SyncRound::new(&electorate, source));
        let phase = match Vec::from_iter(passes) {
            passes if passes.is_empty() => Phase::resting(Time::ZERO, &electorate),
            passes => Phase::Inheriting(passes),
        };
        Self { electorate, phase, witnessed: Stamp::default(), is_complete: false }
    }

    pub fn electorate(&self) -> &Electorate {
        &self.electorate
    }

    /// If the group settled without this node, the group itself now fills it.
    pub fn settle(&mut self) {
        if !self.is_settled() {
            self.electorate.predecessors.clear();
            self.phase = Phase::resting(Time::ZERO, &self.electorate);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.electorate.predecessors.is_empty()
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The passes over the predecessors, until all of them are done.
    pub fn inheriting(&self) -> &[SyncRound] {
        if let Phase::Inheriting(passes) = &self.phase { passes } else { &[] }
    }

    fn passes(&mut self) -> &mut [SyncRound] {
        match &mut self.phase {
            Phase::Inheriting(passes) => passes,
            Phase::Repairing { sync_round, .. } | Phase::Resting { sync_round, .. } => {
                std::slice::from_mut(sync_round)
            }
        }
    }

    pub fn sync_round_for_key(&mut self, key: Digest) -> Option<&mut SyncRound> {
        self.passes().iter_mut().find(|sync_round| sync_round.source().arc.contains(key))
    }

    pub fn sync_round_for_answer(&mut self, pulled: &Pulled) -> Option<&mut SyncRound> {
        let passes = self.passes();
        let polling = passes.iter().position(|sync_round| sync_round.is_polling(pulled));
        let at = polling.or_else(|| passes.iter().position(|it| it.source().id == pulled.source));
        passes.get_mut(at?)
    }

    /// Returns the horizon that a pass has just earned for the group's arc.
    pub fn advance(&mut self, busy_until: Time, config: &Config, io: &mut Io) -> Option<Stamp> {
        if let Phase::Resting { until, .. } = self.phase
            && self.is_settled()
            && io.is_due(until)
        {
            // The first pass, and one after an absence, may have much to fetch.
            let is_routine = self.is_complete && io.now < until + MIN_REST;
            let leeway = io.now + config.settings().tombstone_grace / LEEWAY_PART;
            self.begin_repair(if is_routine { leeway } else { Time::ZERO }, config, io.date);
        }
        // A handover, and a pass that has its quorum, run at full speed.
        let slow_until = match self.phase {
            Phase::Repairing { leeway, ends: None, .. } => busy_until.min(leeway),
            _ => Time::ZERO,
        };
        self.passes().iter_mut().for_each(|sync_round| sync_round.advance(slow_until, io));
        if matches!(&self.phase, Phase::Inheriting(passes) if passes.iter().all(SyncRound::is_done))
        {
            self.begin_repair(Time::ZERO, config, io.date);
            io.wake_at(Time::ZERO);
        }
        self.end_repair(config, io)
    }

    fn begin_repair(&mut self, leeway: Time, config: &Config, date: Stamp) {
        let claims = self.inheriting().iter().map(SyncRound::witnessed_horizon);
        self.witnessed = claims.fold(self.witnessed, Stamp::max);
        let horizon = grace::horizon(date, config).max(self.witnessed);
        let sync_round = Box::new(SyncRound::new(&self.electorate, &self.electorate.group));
        self.phase = Phase::Repairing { sync_round, horizon, leeway, ends: None };
    }

    fn end_repair(&mut self, config: &Config, io: &mut Io) -> Option<Stamp> {
        let is_settled = self.is_settled();
        let Phase::Repairing { sync_round, horizon, ends, .. } = &mut self.phase else {
            return None;
        };
        if !sync_round.is_done() {
            return None;
        }
        self.is_complete = true;
        if is_settled && !sync_round.has_heard_all() {
            let ends = *ends.get_or_insert_with(|| {
                // The rest now go at full speed.
                io.wake_at(Time::ZERO);
                io.now + LINGER
            });
            if !io.is_due(ends) {
                return None;
            }
        }
        let horizon = *horizon;
        self.witnessed = self.witnessed.max(sync_round.witnessed_horizon());
        let earned = REST_PER_QUESTION.saturating_mul(sync_round.questions());
        let period = config.settings().epoch.min(config.settings().tombstone_grace / 8);
        let until = io.now + period.max(earned).clamp(MIN_REST, MAX_REST);
        io.wake_at(until);
        self.phase = Phase::resting(until, &self.electorate);
        Some(horizon)
    }
}
