//! Who is asked in a poll and in a client's read, and what each can return.

use super::history::Versions;
use super::state::{EVERYONE, HONEST, Member, Places, State};
use super::verdict::{Answer, Judge, Verdict};
use super::{Horizons, Rule};

/// The honest members that can make a quorum with the liar.
const QUORUMS: [Places; 4] = [0b011, 0b101, 0b110, EVERYONE];

impl Horizons {
    /// What the member at `asker` may hold after a poll that concludes now.
    pub(super) fn poll_outcomes(&self, state: &State, asker: usize) -> Versions {
        let (me, judge) = (&state.members[asker], self.judge(state));
        // Each other member's answer is from now or, in the slow poll, from when that began.
        let early_choices = if me.slow_poll.is_some() { 0..=EVERYONE } else { 0..=0 };
        let ask = |in_predecessor: bool| {
            let is_witness = !(in_predecessor && me.leaver.is_some());
            let mut verdicts = Vec::new();
            for early in early_choices.clone().filter(|early| early & 1 << asker == 0) {
                let answers = std::array::from_fn(|place| {
                    let member = &state.members[place];
                    let early = member.early_answer.filter(|_| early & 1 << place != 0);
                    member.leaver.filter(|_| in_predecessor).or(early).unwrap_or(member.disk)
                });
                let is_heard = |quorum: Places| !is_witness || quorum & 1 << asker != 0;
                add_verdicts(judge, answers, is_heard, &mut verdicts);
            }
            verdicts
        };
        if !(state.is_in_handover && self.rules.has(Rule::PollsAskBothGroups)) {
            let verdicts = ask(me.is_in_first_round()).into_iter();
            return outcomes(verdicts.map(|verdict| verdict.with_copy(me.disk.held)));
        }
        let (old, own) = (ask(true), ask(false));
        outcomes(old.iter().flat_map(|old| own.iter().map(|&own| old.and(own))))
    }

    /// What a client's read may find now.
    pub(super) fn read_outcomes(&self, state: &State) -> Versions {
        let is_heard = |quorum| places(quorum).all(|at| self.answers_clients(&state.members[at]));
        let (answers, mut verdicts) = (state.members.map(|member| member.disk), Vec::new());
        add_verdicts(self.judge(state), answers, is_heard, &mut verdicts);
        outcomes(verdicts)
    }

    /// \[S18\] A member that stays keeps answering.
    fn answers_clients(&self, member: &Member) -> bool {
        match self.rules.has(Rule::NewcomerAnswersWithHorizon) {
            _ if member.leaver.is_none() => true,
            true => !member.owes_report,
            false => !member.is_in_first_round(),
        }
    }
}

fn places(set: Places) -> impl Iterator<Item = usize> {
    (0..HONEST).filter(move |place| set & 1 << place != 0)
}

fn add_verdicts(
    judge: &Judge,
    answers: [Answer; HONEST],
    is_heard: impl Fn(Places) -> bool,
    verdicts: &mut Vec<Verdict>,
) {
    let votes = answers.map(|answer| judge.vote(answer));
    for quorum in QUORUMS.into_iter().filter(|&quorum| is_heard(quorum)) {
        let (mut heard, mut count) = (votes, 0);
        for place in places(quorum) {
            heard[count] = votes[place];
            count += 1;
        }
        judge.add_verdicts(&heard[..count], verdicts);
    }
}

fn outcomes(verdicts: impl IntoIterator<Item = Verdict>) -> Versions {
    verdicts.into_iter().fold(0, |all, verdict| all | verdict.outcomes())
}
