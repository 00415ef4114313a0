//! One seat's failure detector. In a small cluster the seat probes every member. In a large one it
//! probes those that were silent as the epoch began, and those that f_ms+1 helpers name.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Config, PublicKey, RingId, Time};

use super::helper::{ProbeShare, has_helpers};
use super::{MAX_WATCHED, Prober};
use crate::Io;
use crate::epoch_state::Claim;

/// The silence that a suspect starts with. Any silence puts a member into the seat's probe
/// database, so the next committee goes on probing it however soon this epoch ends.
const SUSPICION: Duration = Duration::from_millis(1);

pub(crate) struct FailureDetector {
    pub prober: Prober,
    /// The helpers that have named each member as a suspect.
    named: BTreeMap<RingId, BTreeSet<PublicKey>>,
}

/// The time between two rounds. It shrinks with a short epoch, so that a probe still has time to
/// fail.
fn spacing(config: &Config) -> Duration {
    config.settings().probe_interval.min(config.settings().epoch / 2)
}

impl FailureDetector {
    /// Starts from the lengths of silence that the last committee left in `config`.
    pub fn new(config: &Config) -> Self {
        let silence = config.body().carry_over.silence.iter();
        let mut silent: Vec<_> =
            silence.filter_map(|(&key, &time)| Some((config.member(key)?, time))).collect();
        // Half of the room is kept for members that fall silent in this epoch. Active members come
        // first, since groups still count on them.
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

    /// Takes a helper's report. A member is probed once f_ms+1 helpers of its share have named it,
    /// so a few faulty helpers cannot fill the seat's room.
    pub fn handle_suspects(
        &mut self,
        config: &Config,
        from: PublicKey,
        share: u32,
        suspects: Vec<RingId>,
    ) {
        let Some(share) = ProbeShare::of(config, share).filter(|share| share.has_helper(from))
        else {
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
        assert!(
            self.prober.lost.is_disjoint(&self.prober.returned),
            "a member is both lost and back"
        );
        let lost = self.prober.lost.iter().copied().map(Claim::Inactive);
        lost.chain(self.prober.returned.iter().copied().map(Claim::Reconnect))
    }

    /// This seat's probe database: how long each silent member has been silent. It is submitted
    /// when the epoch stops.
    pub fn database(&self, config: &Config, now: Time) -> BTreeMap<PublicKey, Duration> {
        self.prober.database(spacing(config), now)
    }
}
