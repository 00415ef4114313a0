//! One seat's probe database. In a small cluster it probes every member. In a large one it probes
//! those that were silent as the epoch began, and those that enough helpers name.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Config, PublicKey, RingId, Time};

use super::helper::{Share, has_helpers};
use super::{MAX_WATCHED, Prober};
use crate::Io;
use crate::epoch_state::Claim;

/// What a suspect starts with. It gets it into the next epoch's watch, however soon this one ends.
const SUSPICION: Duration = Duration::from_millis(1);

pub(crate) struct Watch {
    pub prober: Prober,
    /// Who has named each member.
    named: BTreeMap<RingId, BTreeSet<PublicKey>>,
}

/// A short epoch still has time for a probe to fail.
fn spacing(config: &Config) -> Duration {
    config.settings().probe_interval.min(config.settings().epoch / 2)
}

impl Watch {
    pub fn new(config: &Config) -> Self {
        let silence = config.body().carry_over.silence.iter();
        let mut silent: Vec<_> =
            silence.filter_map(|(&key, &time)| Some((config.member(key)?, time))).collect();
        // The other half is for those that fall silent in this epoch.
        silent.sort_by_key(|&(member, time)| (!member.active, Reverse(time)));
        silent.truncate(MAX_WATCHED / 2);
        let mut prober = if has_helpers(config) {
            Prober::new(silent.iter().map(|&(member, _)| member), config)
        } else {
            Prober::new(config.members(), config)
        };
        prober.silence = silent.into_iter().map(|(member, time)| (member.key(), time)).collect();
        Self { prober, named: BTreeMap::new() }
    }

    pub fn handle_suspects(
        &mut self,
        config: &Config,
        from: PublicKey,
        share: u32,
        suspects: Vec<RingId>,
    ) {
        let Some(share) = Share::of(config, share).filter(|share| share.has_helper(from)) else {
            return;
        };
        let witnesses = config.header().quorums().witnesses();
        for member in suspects.into_iter().filter_map(|position| share.member(position)) {
            let named = self.named.entry(member.position).or_default();
            if named.insert(from) && named.len() == witnesses && self.prober.len() < MAX_WATCHED {
                self.prober.add(member);
                self.prober.silence.entry(member.key()).or_insert(SUSPICION);
            }
        }
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        self.prober.advance(config, spacing(config), io);
    }

    pub fn silence(&self) -> &BTreeMap<PublicKey, Duration> {
        &self.prober.silence
    }

    /// What the probes show. The epoch state takes only those claims that would change something.
    pub fn claims(&self) -> impl Iterator<Item = Claim> + '_ {
        let lost = self.prober.lost.iter().copied().map(Claim::Inactive);
        lost.chain(self.prober.returned.iter().copied().map(Claim::Reconnect))
    }

    pub fn database(&self, config: &Config, now: Time) -> BTreeMap<PublicKey, Duration> {
        self.prober.database(spacing(config), now)
    }
}
