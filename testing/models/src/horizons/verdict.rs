//! \[S25\] What a poll or a read can conclude from the honest answers, whatever the liar adds.

use super::history::{History, NOTHING, Tick, Version, Versions, only};
use super::rules::{Rule, Rules};

/// What a member says about the key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Answer {
    pub held: Version,
    pub horizon: Tick,
}

/// All that an answer contributes to a verdict.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vote {
    shown: Versions,
    pub denied: Versions,
}

/// One group's verdict on each write. A write that is neither live nor dead is open.
#[derive(Clone, Copy, PartialEq)]
pub struct Verdict {
    shown: Versions,
    live: Versions,
    dead: Versions,
}

impl Verdict {
    /// A write is dead if either group says so, and live only if both do.
    pub fn and(self, other: Self) -> Self {
        Self {
            shown: self.shown | other.shown,
            live: self.live & other.live,
            dead: self.dead | other.dead,
        }
    }

    /// The asker's own copy is judged too, even by a group in which the asker has no vote.
    pub fn with_copy(self, held: Version) -> Self {
        Self { shown: self.shown | only(held), ..self }
    }

    /// What the asker may end up with: the highest write that was shown and is not dead, if it is
    /// live. Any higher live write is possible too, since the liar may have offered it beforehand.
    pub fn outcomes(self) -> Versions {
        let highest = (self.shown & !self.dead | only(NOTHING)).ilog2();
        (self.live | only(NOTHING)) >> highest << highest
    }
}

/// Judges the answers of one history on one date.
pub struct Judge {
    rules: Rules,
    history: History,
    existing: Versions,
    recent: Versions,
    /// Every different thing that the liar can say.
    lies: Vec<Vote>,
}

impl Judge {
    pub fn new(rules: Rules, history: History, now: Tick) -> Self {
        let existing = history.select(|version| history.exists(version, now));
        let recent = history.select(|version| history.is_recent(version, now));
        let mut judge = Self { rules, history, existing, recent, lies: Vec::new() };
        for held in history.versions().filter(|&held| history.exists(held, now)).chain([NOTHING]) {
            for horizon in history.thresholds().chain([0]) {
                judge.lies.push(judge.vote(Answer { held, horizon }));
            }
        }
        judge.lies.sort();
        judge.lies.dedup();
        judge
    }

    pub fn vote(&self, Answer { held, horizon }: Answer) -> Vote {
        let history = self.history;
        let denied = history.select(|version| {
            // A member without a value may simply have collected the tombstone.
            let may_deny = history.is_value(version) || history.is_value(held);
            may_deny && held < version && history.stamp(version) < horizon
        });
        Vote { shown: only(held), denied }
    }

    /// Adds the verdicts that two or three `honest` votes can make with the liar's. The liar always
    /// answers, since its silence allows no outcome that an answer without denials does not.
    pub fn add_verdicts(&self, honest: &[Vote], verdicts: &mut Vec<Verdict>) {
        for lie in &self.lies {
            let (mut shown, mut denied_once, mut denied_twice) = (0, 0, 0);
            for vote in honest.iter().chain([lie]) {
                shown |= vote.shown;
                denied_twice |= denied_once & vote.denied;
                denied_once |= vote.denied;
            }
            let dead = match () {
                () if !self.rules.has(Rule::DenialsCount) => 0,
                () if !self.rules.has(Rule::DeadTakesWitnesses) => denied_once,
                () => denied_twice,
            };
            // With all four answers, a single denial leaves a quorum that does not deny.
            let may_be_open = honest.len() < 3
                && self.rules.has(Rule::OldWriteTakesQuorum)
                && self.rules.has(Rule::DenialsCount);
            let open = if may_be_open { denied_once & !self.recent } else { 0 };
            let verdict = Verdict { shown, live: self.existing & !dead & !open, dead };
            if !verdicts.contains(&verdict) {
                verdicts.push(verdict);
            }
        }
    }
}
