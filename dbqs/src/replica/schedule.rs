//! When a replica runs state transfer and anti-entropy for one group, and the tombstone horizon
//! that they earn it.
//!
//! ```text
//! born ──▶ StateTransfer ──▶ AntiEntropy ──▶ Resting
//!                                 ▲─────────────┘ once the group has settled
//! ```
//!
//! State transfer is a sync round with each predecessor, and anti-entropy is one with the replica's
//! own group. A replica whose group has already settled begins with anti-entropy.
//!
//! \[S40\] A horizon is fixed when an anti-entropy round begins, and recorded when that round has
//! reconciled with a quorum. Every write behind it had completed before the first question was
//! asked, so the round cannot miss one, however long a liar draws it out. A handover ends with such
//! a round too: the horizons that the predecessor's members claim may all be low but one, and one
//! may be a lie.

use std::time::Duration;

use rota_core::{Config, Digest, Stamp, Time};

use super::polls::Electorate;
use super::sync_round::{Pulled, SyncRound};
use crate::{Io, grace};

/// Anti-entropy runs once an epoch, between [`MIN_REST`] and [`MAX_REST`] apart. After a round that
/// had much to ask, as one under load does, it rests this long for each question, and so takes a
/// small part of the node's time.
const REST_PER_QUESTION: Duration = Duration::from_millis(50);
const MIN_REST: Duration = Duration::from_secs(2);
const MAX_REST: Duration = Duration::from_mins(5);
/// A round gives way to clients for `tombstone_grace` divided by this, at most. Two rounds and a
/// rest then end well before a write is old enough to be doubted.
const LEEWAY_PART: u32 = 16;
/// How long anti-entropy goes on with the other members once it has a quorum. The quickest quorum
/// is one that has nothing to give, and a write to an eventual table may be on one member only.
const LINGER: Duration = Duration::from_secs(2);

enum Phase {
    /// One sync round for each predecessor.
    StateTransfer(Vec<SyncRound>),
    /// A sync round with the replica's own group.
    AntiEntropy {
        round: Box<SyncRound>,
        /// The horizon that the round earns when it ends.
        horizon: Stamp,
        /// Until when the round may slow down for clients.
        leeway: Time,
        /// When the round stops lingering; set once it has reconciled with a quorum.
        ends: Option<Time>,
    },
    /// Between rounds. This `round` walks nothing, and only carries the polls that cannot wait.
    Resting { until: Time, round: Box<SyncRound> },
}

impl Phase {
    fn resting(until: Time, electorate: &Electorate) -> Self {
        let round = Box::new(SyncRound::over(Vec::new(), electorate, &electorate.group));
        Self::Resting { until, round }
    }
}

/// The sync rounds of one group's replica, one phase after another.
pub(super) struct Schedule {
    electorate: Electorate,
    phase: Phase,
    /// The highest horizon that f+1 peers, and so an honest one, have claimed in an earlier round.
    /// It is ahead of this replica's own if the grace has been raised, and that peer may have
    /// collected tombstones by it.
    witnessed: Stamp,
    /// Whether an anti-entropy round has reconciled with a quorum, since the node started or the
    /// group was born.
    is_complete: bool,
}

impl Schedule {
    pub fn new(electorate: Electorate) -> Self {
        let rounds =
            electorate.predecessors.iter().map(|source| SyncRound::new(&electorate, source));
        let phase = match Vec::from_iter(rounds) {
            rounds if rounds.is_empty() => Phase::resting(Time::ZERO, &electorate),
            rounds => Phase::StateTransfer(rounds),
        };
        Self { electorate, phase, witnessed: Stamp::default(), is_complete: false }
    }

    pub fn electorate(&self) -> &Electorate {
        &self.electorate
    }

    /// Forgets the predecessors, which may now delete their data. If the group has settled before
    /// this node finished its state transfer, anti-entropy fetches the rest from the group itself.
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

    /// The sync rounds with the predecessors; empty once all of them are done.
    pub fn transfers(&self) -> &[SyncRound] {
        if let Phase::StateTransfer(rounds) = &self.phase { rounds } else { &[] }
    }

    fn rounds(&mut self) -> &mut [SyncRound] {
        match &mut self.phase {
            Phase::StateTransfer(rounds) => rounds,
            Phase::AntiEntropy { round, .. } | Phase::Resting { round, .. } => {
                std::slice::from_mut(round)
            }
        }
    }

    /// The running round whose source holds `key`.
    pub fn round_for_key(&mut self, key: Digest) -> Option<&mut SyncRound> {
        self.rounds().iter_mut().find(|round| round.source().arc.contains(key))
    }

    /// The round that `pulled` answers. Polls are matched first, by id, because a poll also asks a
    /// group that is not its round's source.
    pub fn round_for_answer(&mut self, pulled: &Pulled) -> Option<&mut SyncRound> {
        let rounds = self.rounds();
        let polling = rounds.iter().position(|round| round.is_polling(pulled));
        let at = polling.or_else(|| rounds.iter().position(|it| it.source().id == pulled.source));
        rounds.get_mut(at?)
    }

    /// Drives the running rounds, and moves from phase to phase. Returns the horizon that a round
    /// has just earned for the group's arc. Clients keep the node busy until `busy_until`.
    pub fn advance(&mut self, busy_until: Time, config: &Config, io: &mut Io) -> Option<Stamp> {
        if let Phase::Resting { until, .. } = self.phase
            && self.is_settled()
            && io.is_due(until)
        {
            // The first round, and one that begins late, may have much to fetch, and never slow
            // down.
            let is_routine = self.is_complete && io.now < until + MIN_REST;
            let leeway = io.now + config.settings().tombstone_grace / LEEWAY_PART;
            self.begin_anti_entropy(if is_routine { leeway } else { Time::ZERO }, config, io.date);
        }
        // A handover, and a round that has its quorum, run at full speed.
        let slow_until = match self.phase {
            Phase::AntiEntropy { leeway, ends: None, .. } => busy_until.min(leeway),
            _ => Time::ZERO,
        };
        self.rounds().iter_mut().for_each(|round| round.advance(slow_until, io));
        if matches!(&self.phase, Phase::StateTransfer(rounds) if rounds.iter().all(SyncRound::is_done))
        {
            self.begin_anti_entropy(Time::ZERO, config, io.date);
            io.wake_at(Time::ZERO);
        }
        self.end_anti_entropy(config, io)
    }

    /// Starts a round with the replica's own group, and fixes the horizon that it will earn.
    fn begin_anti_entropy(&mut self, leeway: Time, config: &Config, date: Stamp) {
        assert!(
            !matches!(self.phase, Phase::AntiEntropy { .. }),
            "anti-entropy rounds never overlap"
        );
        let claims = self.transfers().iter().map(SyncRound::witnessed_horizon);
        self.witnessed = claims.fold(self.witnessed, Stamp::max);
        let horizon = grace::horizon(date, config).max(self.witnessed);
        let round = Box::new(SyncRound::new(&self.electorate, &self.electorate.group));
        self.phase = Phase::AntiEntropy { round, horizon, leeway, ends: None };
    }

    /// Ends the round if it has its quorum and has lingered, and returns its horizon.
    fn end_anti_entropy(&mut self, config: &Config, io: &mut Io) -> Option<Stamp> {
        let is_settled = self.is_settled();
        let Phase::AntiEntropy { round, horizon, ends, .. } = &mut self.phase else {
            return None;
        };
        if !round.is_done() {
            return None;
        }
        self.is_complete = true;
        if is_settled && !round.has_heard_all() {
            let ends = *ends.get_or_insert_with(|| {
                // The remaining sessions now go at full speed.
                io.wake_at(Time::ZERO);
                io.now + LINGER
            });
            if !io.is_due(ends) {
                return None;
            }
        }
        let horizon = *horizon;
        self.witnessed = self.witnessed.max(round.witnessed_horizon());
        let earned = REST_PER_QUESTION.saturating_mul(round.questions());
        let period = config.settings().epoch.min(config.settings().tombstone_grace / 8);
        let until = io.now + period.max(earned).clamp(MIN_REST, MAX_REST);
        io.wake_at(until);
        self.phase = Phase::resting(until, &self.electorate);
        Some(horizon)
    }
}
