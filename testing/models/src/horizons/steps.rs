//! What each action does.

use super::actions::Action;
use super::history::{History, NOTHING, Tick, Version};
use super::rules::{Rule, Rules};
use super::state::{Member, Places, Round, State};
use super::verdict::Answer;

/// A state that an action is being applied to.
pub struct Step {
    pub rules: Rules,
    pub history: History,
    pub state: State,
}

impl Step {
    pub fn apply(mut self, action: Action) -> State {
        match action {
            Action::Tick => self.state.now += 1,
            Action::Take { member, version } => self.store(member, version),
            Action::Survey { member, source, horizon } => self.survey(member, source, horizon),
            Action::Ask { member } => self.ask(member),
            Action::Poll { member, outcome, horizon } => {
                self.conclude_poll(member, outcome);
                if let Some(horizon) = horizon {
                    self.reconcile(member, horizon);
                }
            }
            Action::Finish { member, horizon } => self.finish(member, horizon),
            Action::Replace { leavers } => self.replace(leavers),
            Action::Settle => self.settle(),
        }
        self.note_completed();
        self.state.sorted()
    }

    /// A write counts as complete as soon as a client could have a quorum's acknowledgements: two
    /// honest members have it or something newer while it is young, and the liar agrees.
    fn note_completed(&mut self) {
        let State { members, now, completed, .. } = &mut self.state;
        for version in self.history.versions().filter(|&it| self.history.is_young(it, *now)) {
            if members.iter().filter(|member| member.disk.held >= version).count() >= 2 {
                *completed = version.max(*completed);
            }
        }
    }

    fn store(&mut self, member: usize, version: Version) {
        let disk = &mut self.state.members[member].disk;
        disk.held =
            if self.history.is_collected(version, disk.horizon) { NOTHING } else { version };
    }

    fn raise_horizon(&mut self, member: usize, horizon: Tick) {
        let Answer { held, horizon: old } = self.state.members[member].disk;
        self.state.members[member].disk.horizon = horizon.max(old);
        self.store(member, held);
    }

    fn survey(&mut self, member: usize, source: usize, horizon: Tick) {
        let me = &mut self.state.members[member];
        // A quorum is the liar and two honest members, of which this member may be one.
        if me.round == (Round::Predecessor { surveyed: 0 }) && !me.is_in_source() {
            me.round = Round::Predecessor { surveyed: 1 << source };
        } else {
            self.reconcile(member, horizon);
        }
    }

    /// The member's round, which has this horizon, is done with enough honest sources.
    fn reconcile(&mut self, member: usize, horizon: Tick) {
        if !self.state.members[member].is_in_first_round() {
            self.state.members[member].round = Round::Reconciled { horizon };
        } else if self.rules.has(Rule::HandoverEndsWithOwnGroup) {
            let me = &mut self.state.members[member];
            me.round = Round::OwnGroup { least: self.history.horizon(self.state.now) };
            self.end_poll_with_round(member);
        } else {
            // The liar claims nothing, so the (f+1)th highest claim is a low honest one.
            let claim = self.claims(member).min();
            self.record(member, claim.unwrap_or(0));
        }
    }

    fn finish(&mut self, member: usize, horizon: Tick) {
        // The liar claims the most, so the (f+1)th highest claim is the highest honest one.
        let claim =
            self.claims(member).max().filter(|_| !self.rules.has(Rule::HorizonFixedAtStart));
        self.record(member, horizon.max(claim.unwrap_or(0)));
    }

    fn claims(&self, member: usize) -> impl Iterator<Item = Tick> {
        self.state.sources(member).map(move |source| self.state.answer(member, source).horizon)
    }

    /// Ends a round by recording a horizon. In a handover, the member then reports.
    fn record(&mut self, member: usize, horizon: Tick) {
        self.raise_horizon(member, horizon);
        self.end_poll_with_round(member);
        let me = &mut self.state.members[member];
        (me.round, me.owes_report) = (Round::Resting, false);
    }

    fn ask(&mut self, asker: usize) {
        for (place, member) in self.state.members.iter_mut().enumerate() {
            member.slow_poll = (place == asker).then(|| self.history.horizon(self.state.now));
            member.early_answer = (place != asker).then_some(member.disk);
        }
    }

    fn conclude_poll(&mut self, member: usize, outcome: Version) {
        let Member { disk: Answer { held, .. }, slow_poll, .. } = self.state.members[member];
        let completed = self.state.completed;
        let is_deleted = self.history.is_tombstone(completed)
            && self.history.is_value(outcome)
            && outcome < completed;
        self.state.has_spread_deleted |= is_deleted && outcome != held && slow_poll.is_none();

        self.store(member, outcome);
        self.end_poll(member);
    }

    fn end_poll_with_round(&mut self, member: usize) {
        if self.rules.has(Rule::PollStaysInRound) {
            self.end_poll(member);
        }
    }

    /// Ends the slow poll, if this member is running it.
    fn end_poll(&mut self, asker: usize) {
        if self.state.members[asker].slow_poll.is_some() {
            for member in &mut self.state.members {
                (member.slow_poll, member.early_answer) = (None, None);
            }
        }
    }

    /// \[S19\] Members that stay go through the handover too.
    fn replace(&mut self, leavers: Places) {
        self.state.is_in_handover = true;
        for (place, member) in self.state.members.iter_mut().enumerate() {
            let (disk, leaver) = match leavers & 1 << place {
                0 => (member.disk, None),
                _ => (Answer::default(), Some(member.disk)),
            };
            let round = Round::Predecessor { surveyed: 0 };
            *member = Member { disk, leaver, round, owes_report: true, ..Member::default() };
        }
    }

    /// A member that has not finished its handover goes on against its own group.
    fn settle(&mut self) {
        self.state.is_in_handover = false;
        for member in &mut self.state.members {
            (member.owes_report, member.leaver) = (false, None);
            if !matches!(member.round, Round::Reconciled { .. }) {
                member.round = Round::Resting;
            }
        }
    }
}
