//! Proactive recovery, one step an epoch.
//!
//! \[S28\] One member has its turn at a time, and only while no other is missing. If there is a spare, it
//! is first made inactive, so that it hands its data over as any member would, and gives up its store
//! only when no group needs that. It then returns as one that has lost its disk.

use rota_core::{Change, Config, Epoch, PublicKey, Refresh, RingId, Round, Turn};

/// A member that has stepped out and does not come back is passed over after so many epochs.
const TIMEOUT_EPOCHS: u64 = 8;

pub(super) fn begin(refresh: &mut Refresh) {
    if refresh.round.is_none() {
        refresh.begun += 1;
        refresh.round = Some(Round { reached: None, is_clean: true, turn: None });
    }
}

/// Takes the step that `old` allows, and returns the change that goes with it.
pub(super) fn advance(
    refresh: &mut Refresh,
    old: &Config,
    is_undisturbed: bool,
) -> Option<(PublicKey, Change)> {
    let round = refresh.round.as_mut()?;
    let is_calm = is_undisturbed && old.is_at_rest();
    let (settings, ring) = (old.settings(), &old.body().ring);
    let largest = settings.largest().size();
    let Some(turn) = &mut round.turn else {
        if !is_calm || ring.active() < settings.members_needed() {
            return None;
        }
        let is_next = |position: RingId| Some(position) > round.reached;
        let Some(member) = ring.members().find(|member| member.active && is_next(member.position))
        else {
            refresh.clean += u64::from(round.is_clean);
            (refresh.has_skipped, refresh.round) = (!round.is_clean, None);
            return None;
        };
        let steps_out = ring.active() > largest;
        round.reached = Some(member.position);
        round.turn = Some(Turn { member: member.contact.id, steps_out, released: None });
        return steps_out.then(|| (member.key(), Change::Inactive));
    };
    let is_seated = old.header().seat(turn.member.key).is_some();
    let is_active = old.member(turn.member.key).is_some_and(|member| member.active);
    let others = ring.active() - usize::from(is_active);
    let can_spare =
        others + 1 >= settings.members_needed() && (others >= largest || !turn.steps_out);
    let is_late = |since: Epoch| old.epoch() >= Epoch(since.0 + TIMEOUT_EPOCHS);
    let is_lost = if turn.steps_out { turn.released.is_some_and(is_late) } else { !is_active };
    match turn.released {
        _ if !old.has_member(turn.member) => round.turn = None,
        _ if is_lost || !can_spare && turn.released.is_none() => {
            (round.turn, round.is_clean) = (None, false)
        }
        None if is_calm && !(turn.steps_out && is_seated) => {
            turn.released = Some(old.epoch().next())
        }
        _ => {}
    }
    None
}
