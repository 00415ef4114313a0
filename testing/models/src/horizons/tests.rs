use super::Write::{Tombstone, Value};
use super::properties::{NEVER_DENIED, NEVER_LOST, NEVER_READ_AGAIN, NEVER_SPREADS};
use super::*;
use crate::check::{assert_breaks, assert_holds};

const WRITTEN: History = History(&[Value(0)]);
const OVERWRITTEN: History = History(&[Value(0), Value(1)]);
const DELETED: History = History(&[Value(0), Tombstone(1)]);
const REWRITTEN: History = History(&[Value(0), Tombstone(1), Value(2)]);
// Writes within one tick pass every threshold together, which makes far fewer states.
const DELETED_AT_ONCE: History = History(&[Value(0), Tombstone(0)]);
const REWRITTEN_AT_ONCE: History = History(&[Value(0), Tombstone(0), Value(0)]);

fn one_leaver(histories: &'static [History]) -> Bounds {
    Bounds { histories, leavers: &[1], has_slow_poll: false }
}

fn holds(bounds: Bounds) {
    assert_holds(Horizons::new(bounds, Rules::ALL));
}

fn breaks(bounds: Bounds, without: Rule, properties: &[&'static str]) {
    for property in properties {
        assert_breaks(Horizons::new(bounds, Rules::ALL.without(without)), property);
    }
}

#[test]
fn writes_last_and_deletes_stay_through_any_number_of_handovers() {
    holds(one_leaver(&[WRITTEN, DELETED, REWRITTEN_AT_ONCE]));
}

#[test]
fn they_do_in_one_group_with_a_slow_poll() {
    let histories = &[OVERWRITTEN, DELETED, REWRITTEN_AT_ONCE];
    holds(Bounds { histories, leavers: &[], has_slow_poll: true });
}

#[test]
#[ignore = "a long form"]
fn they_do_with_three_writes_in_different_ticks() {
    holds(one_leaver(&[OVERWRITTEN, REWRITTEN]));
}

#[test]
#[ignore = "a long form"]
fn they_do_when_a_config_replaces_any_number_of_members() {
    let histories = &[OVERWRITTEN, DELETED, REWRITTEN_AT_ONCE];
    holds(Bounds { histories, leavers: &[0, 1, 2, 3], has_slow_poll: false });
}

#[test]
#[ignore = "a long form"]
fn they_do_through_handovers_with_a_slow_poll() {
    holds(Bounds { has_slow_poll: true, ..one_leaver(&[WRITTEN, DELETED_AT_ONCE]) });
}

#[test]
fn a_horizon_that_is_adopted_during_a_round_erases_a_write() {
    breaks(one_leaver(&[WRITTEN]), Rule::HorizonFixedAtStart, &[NEVER_DENIED, NEVER_LOST]);
}

#[test]
fn a_handover_without_a_round_against_the_new_group_brings_a_deleted_value_back() {
    let properties = &[NEVER_READ_AGAIN, NEVER_SPREADS];
    breaks(one_leaver(&[DELETED_AT_ONCE]), Rule::HandoverEndsWithOwnGroup, properties);
}

#[test]
fn a_poll_of_one_group_in_a_handover_brings_a_deleted_value_back() {
    breaks(one_leaver(&[DELETED_AT_ONCE]), Rule::PollsAskBothGroups, &[NEVER_READ_AGAIN]);
}

#[test]
fn a_single_denial_that_decides_erases_a_write() {
    breaks(one_leaver(&[WRITTEN]), Rule::DeadTakesWitnesses, &[NEVER_DENIED, NEVER_LOST]);
}

#[test]
fn a_verdict_that_ignores_denials_brings_a_deleted_value_back() {
    let properties = &[NEVER_READ_AGAIN, NEVER_SPREADS];
    breaks(one_leaver(&[DELETED_AT_ONCE]), Rule::DenialsCount, properties);
}

#[test]
fn an_old_value_must_have_a_quorum_that_does_not_deny_it() {
    let properties = &[NEVER_READ_AGAIN, NEVER_SPREADS];
    breaks(one_leaver(&[DELETED_AT_ONCE]), Rule::OldWriteTakesQuorum, properties);
}

#[test]
fn a_laggard_must_doubt_its_own_old_value() {
    let properties = &[NEVER_DENIED, NEVER_READ_AGAIN];
    breaks(one_leaver(&[DELETED_AT_ONCE]), Rule::OwnValueIsDoubted, properties);
}

#[test]
fn a_poll_must_not_be_older_than_its_round() {
    let bounds = Bounds { histories: &[DELETED_AT_ONCE], leavers: &[], has_slow_poll: true };
    breaks(bounds, Rule::PollStaysInRound, &[NEVER_DENIED, NEVER_READ_AGAIN]);
}

#[test]
fn a_newcomer_that_answers_without_a_horizon_lets_a_deleted_value_be_read() {
    breaks(one_leaver(&[DELETED_AT_ONCE]), Rule::NewcomerAnswersWithHorizon, &[NEVER_READ_AGAIN]);
}

#[test]
fn the_exception_for_an_abandoned_write_is_needed() {
    let bounds = Bounds { histories: &[REWRITTEN_AT_ONCE], leavers: &[], has_slow_poll: false };
    breaks(bounds, Rule::AbandonedWriteIsExcepted, &[NEVER_READ_AGAIN, NEVER_SPREADS]);
}
