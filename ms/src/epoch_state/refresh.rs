//! Proactive recovery, called *refresh* here: in each round every active member in turn gives up
//! its store and comes back as a new incarnation, which undoes any damage that nobody has noticed.
//!
//! \[S28\] One member has its turn at a time, and only while no other is missing, so the refresh
//! never adds to the faults that a group has to bear. A turn takes at most one step in each epoch:
//!
//! 1. If there is a spare, the member *steps out*: it is made inactive, and hands its data over as
//!    any member would.
//! 2. It is *released* once all handovers have settled and, if it has stepped out, it has no seat.
//!    It then gives up its store.
//! 3. It returns as any node that has lost its disk does, which ends its turn.

use rota_core::{Change, Config, Epoch, PublicKey, Refresh, RingId, Round, Turn};

/// A member that has stepped out and does not come back is passed over after so many epochs.
const TIMEOUT_EPOCHS: u64 = 8;

/// Begins a round, unless one is under way.
pub(super) fn begin(refresh: &mut Refresh) {
    if refresh.round.is_none() {
        refresh.begun += 1;
        refresh.round = Some(Round { reached: None, is_clean: true, turn: None });
    }
}

/// Whether active members fill every place and every seat within the caps, if the member with `key`
/// `is_active` or not. Members of other domains are no spares for one that is alone in its own.
fn fills_caps(config: &Config, key: PublicKey, is_active: bool) -> bool {
    let Some(member) = config.member(key).filter(|_| config.header().has_domains()) else {
        return true;
    };
    let (mut census, settings) = (config.census().clone(), config.settings());
    census.remove(config.domain(key), member.active);
    census.add(config.domain(key), is_active);
    [settings.group(), settings.committee()]
        .into_iter()
        .all(|it| census.active_places(it) == it.size())
}

/// Takes the step that the `old` Config allows, and returns the change of membership that goes with
/// it. `is_undisturbed` says that no change is waiting and no active member is silent.
pub(super) fn advance(
    refresh: &mut Refresh,
    old: &Config,
    is_undisturbed: bool,
) -> Option<(PublicKey, Change)> {
    let round = refresh.round.as_mut()?;
    let is_calm = is_undisturbed && old.is_at_rest();
    let (settings, ring) = (old.settings(), &old.body().ring);
    let largest = settings.largest().size();
    // Between turns: pick the next active member in ring order, or end the round.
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
        if !fills_caps(old, member.key(), true) {
            return None;
        }
        let steps_out = ring.active() > largest && fills_caps(old, member.key(), false);
        round.reached = Some(member.position);
        round.turn = Some(Turn { member: member.contact.id, steps_out, released: None });
        return steps_out.then(|| (member.key(), Change::Inactive));
    };
    // During a turn. Another member may have failed since it began, so each epoch asks anew whether
    // this one can be spared.
    let is_seated = old.header().seat(turn.member.key).is_some();
    let is_active = old.member(turn.member.key).is_some_and(|member| member.active);
    let others = ring.active() - usize::from(is_active);
    let can_spare = others + 1 >= settings.members_needed()
        && (others >= largest || !turn.steps_out)
        && fills_caps(old, turn.member.key, !turn.steps_out);
    let is_late = |since: Epoch| old.epoch() >= Epoch(since.0 + TIMEOUT_EPOCHS);
    let is_lost = if turn.steps_out { turn.released.is_some_and(is_late) } else { !is_active };
    match turn.released {
        // The old incarnation is gone: the member has been refreshed, or removed.
        _ if !old.has_member(turn.member) => round.turn = None,
        // The member is passed over, so the round does not count as clean.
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
