//! What must hold in every state, and the states that the search must reach to mean anything.

use stateright::Property;

use super::Horizons;
use super::history::{NOTHING, Versions, only};
use super::state::{Member, State};

/// One honest denial and the liar's would make the write dead. Leavers count, since polls ask them.
pub const NEVER_DENIED: &str = "no honest member denies the last completed write";
/// No read finds an older write, or nothing.
pub const NEVER_LOST: &str = "a completed value is never lost";
/// This is stronger than that f+1 honest members never hold the value: the liar may be the only holder.
pub const NEVER_READ_AGAIN: &str = "no read finds a deleted value";
/// Only a poll that began before the delete completed may still bring the value to a laggard.
pub const NEVER_SPREADS: &str = "no member takes a deleted value anew";

type Check = Property<Horizons>;

pub(super) fn always() -> Vec<Check> {
    vec![
        Check::always(NEVER_DENIED, |model, state| {
            let answers = state.members.iter().flat_map(|it| [it.disk, it.in_predecessor()]);
            let mut denied = answers.map(|answer| model.judge(state).vote(answer).denied);
            may_be_deleted(model, state) || denied.all(|it| it & only(state.completed) == 0)
        }),
        Check::always(NEVER_LOST, |model, state| {
            let excused = if may_be_deleted(model, state) { only(NOTHING) } else { 0 };
            !model.history(state).is_value(state.completed)
                || model.read_outcomes(state) & (only(state.completed) - 1) & !excused == 0
        }),
        Check::always(NEVER_READ_AGAIN, |model, state| {
            let deleted = deleted(model, state);
            deleted == 0 || model.read_outcomes(state) & deleted == 0
        }),
        Check::always(NEVER_SPREADS, |_, state| !state.has_spread_deleted),
    ]
}

pub(super) fn sometimes() -> Vec<Check> {
    vec![Check::sometimes("a laggard keeps a value whose tombstones have gone", |model, state| {
        have_tombstones_gone(model, state)
            && state.members.iter().any(|it| deleted(model, state) & only(it.disk.held) != 0)
    })]
}

pub(super) fn sometimes_in_handovers() -> Vec<Check> {
    vec![
        Check::sometimes("two members lack a horizon after the tombstones went", |model, state| {
            have_tombstones_gone(model, state)
                && state.members.iter().filter(|it| it.disk.horizon == 0).count() >= 2
        }),
        Check::sometimes("a newcomer completes a handover after that", |model, state| {
            have_tombstones_gone(model, state) && state.members.iter().any(is_finished_newcomer)
        }),
        Check::sometimes("a newcomer can take an old value", |model, state| {
            let (history, value) = (model.history(state), state.completed);
            let can_take = |(place, member): (usize, &Member)| {
                member.leaver.is_some()
                    && member.disk.held == NOTHING
                    && model.poll_outcomes(state, place) & only(value) != 0
            };
            history.is_value(value)
                && !history.is_recent(value, state.now)
                && state.members.iter().enumerate().any(can_take)
        }),
    ]
}

/// Whether a property can still fail in this run. Once no more writes can complete, that takes one that
/// has, and that the properties protect.
pub(super) fn can_fail(model: &Horizons, state: &State) -> bool {
    let history = model.history(state);
    let may_complete =
        |version| !history.exists(version, state.now) || history.is_young(version, state.now);
    let unprotected = if may_be_deleted(model, state) { 1 } else { NOTHING };
    state.completed > unprotected || history.versions().any(may_complete)
}

/// Whether an honest member holds a value above the last completed write, which is a delete, and another
/// denies that value.
pub(super) fn has_abandoned_write(model: &Horizons, state: &State) -> bool {
    let history = model.history(state);
    let answers = state.members.iter().flat_map(|it| [it.disk, it.in_predecessor()]);
    let denied = answers.clone().fold(0, |all, it| all | model.judge(state).vote(it).denied);
    let is_abandoned =
        |held| held > state.completed && history.is_value(held) && denied & only(held) != 0;
    history.is_tombstone(state.completed) && answers.map(|it| it.held).any(is_abandoned)
}

/// Whether a client has attempted a delete above the last completed write. That delete may take effect
/// though it never completes.
fn may_be_deleted(model: &Horizons, state: &State) -> bool {
    let history = model.history(state);
    let is_delete = |version| history.is_tombstone(version) && history.exists(version, state.now);
    history.versions().any(|version| version > state.completed && is_delete(version))
}

/// The values under the last completed write, if that is a tombstone.
fn deleted(model: &Horizons, state: &State) -> Versions {
    let history = model.history(state);
    match history.is_tombstone(state.completed) {
        true => history.select(|version| version < state.completed && history.is_value(version)),
        false => 0,
    }
}

fn have_tombstones_gone(model: &Horizons, state: &State) -> bool {
    let lacks =
        |member: &Member| member.disk.held.max(member.in_predecessor().held) < state.completed;
    deleted(model, state) != 0 && state.members.iter().all(lacks)
}

fn is_finished_newcomer(member: &Member) -> bool {
    member.leaver.is_some() && !member.owes_report
}
