//! One seat's probe database.
//!
//! It records time, where the thesis counts failed probes, so that silence adds up across epochs
//! of any length and across a change of `probe_interval`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Config, Incarnation, Member, MemberId, Observation, PublicKey, Time};

use crate::Io;
use crate::ledger::Claim;
use crate::message::Message;

pub(super) struct Probes {
    /// How long each member has left probes unanswered, this committee's and earlier ones'.
    silence: BTreeMap<PublicKey, Duration>,
    /// Those that have not answered the latest round yet.
    awaited: BTreeSet<PublicKey>,
    /// Those that have been silent for too long, a probe of our own included.
    lost: BTreeSet<PublicKey>,
    /// Those that answer although they are, or wait to become, inactive.
    returned: BTreeSet<PublicKey>,
    last_round: Time,
    next_round: Time,
}

/// A short epoch still has time for a probe to fail.
fn spacing(config: &Config) -> Duration {
    config.settings().probe_interval.min(config.settings().epoch / 2)
}

impl Probes {
    pub fn new(config: &Config) -> Self {
        Self {
            silence: config.body().backlog.silence.clone(),
            awaited: BTreeSet::new(),
            lost: BTreeSet::new(),
            returned: BTreeSet::new(),
            last_round: Time::ZERO,
            next_round: Time::ZERO,
        }
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        if !io.every(spacing(config), &mut self.next_round) {
            return;
        }
        if self.last_round != Time::ZERO {
            let missed = self.awaited.len();
            io.observe(Observation::Probes { answered: config.members().len() - missed, missed });
        }
        let waited = self.waited(config, io.now);
        for &key in &self.awaited {
            let silence = self.silence.entry(key).or_default();
            *silence = silence.saturating_add(waited);
            self.returned.remove(&key);
            if *silence >= config.settings().silence_until_inactive() {
                self.lost.insert(key);
            }
        }
        self.awaited = config.members().iter().map(Member::key).collect();
        self.last_round = io.now;
        io.broadcast(self.awaited.iter().copied(), Message::Probe);
    }

    pub fn silence(&self) -> &BTreeMap<PublicKey, Duration> {
        &self.silence
    }

    /// Time during which this seat was itself paused is held against nobody.
    fn waited(&self, config: &Config, now: Time) -> Duration {
        (now - self.last_round).min(spacing(config))
    }

    /// \[S8\] An answer from another incarnation is no answer.
    pub fn handle_alive(&mut self, config: &Config, key: PublicKey, incarnation: Incarnation) {
        if config.has_member(MemberId { key, incarnation }) {
            let was_silent = self.silence.remove(&key).is_some();
            let is_waiting = config.body().backlog.changes.iter().any(|(node, _)| *node == key);
            if was_silent || is_waiting || config.member(key).is_some_and(|member| !member.active) {
                self.returned.insert(key);
            }
            self.awaited.remove(&key);
            self.lost.remove(&key);
        }
    }

    /// What the probes show. The ledger takes only those claims that would change something.
    pub fn claims(&self) -> impl Iterator<Item = Claim> + '_ {
        let lost = self.lost.iter().copied().map(Claim::Inactive);
        lost.chain(self.returned.iter().copied().map(Claim::Reconnect))
    }

    /// Counts the round that the end of the epoch cut short, unless it has only just begun.
    pub fn database(&self, config: &Config, now: Time) -> BTreeMap<PublicKey, Duration> {
        let (mut database, waited) = (self.silence.clone(), self.waited(config, now));
        for &key in &self.awaited {
            if waited > spacing(config) / 2 || database.contains_key(&key) {
                let silence = database.entry(key).or_default();
                *silence = silence.saturating_add(waited);
            }
        }
        database
    }
}
