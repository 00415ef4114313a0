use super::*;
use crate::check::{assert_breaks, assert_holds};

fn without(rule: Rule) -> EpochEnd {
    EpochEnd { signers: 1, without: Some(rule) }
}

#[test]
fn no_lease_outlives_its_epoch_by_more_than_a_term() {
    assert_holds(EpochEnd { signers: 1, without: None });
}

#[test]
#[ignore = "a long form"]
fn no_lease_outlives_its_epoch_with_two_signers() {
    assert_holds(EpochEnd { signers: 2, without: None });
}

#[test]
fn a_lease_needs_a_quorum_of_open_answers() {
    assert_breaks(without(Rule::LeaseWaitsForQuorum), NO_LATE_LEASE);
}

#[test]
fn a_seat_must_ask_after_the_root_has_arrived() {
    assert_breaks(without(Rule::AskAfterRoot), NO_LATE_LEASE);
}

#[test]
fn an_answer_must_count_for_one_round_only() {
    assert_breaks(without(Rule::RoundsHaveFreshIds), NO_LATE_LEASE);
}

#[test]
fn a_concluded_seat_must_not_answer_open() {
    assert_breaks(without(Rule::ConcludedSeatIsSilent), NO_LATE_LEASE);
}

#[test]
fn the_next_config_must_wait_for_a_quorum_that_has_concluded() {
    assert_breaks(without(Rule::ConfigWaitsForQuorum), NO_LATE_LEASE);
}

#[test]
fn a_conclusion_must_be_durable_before_it_is_announced() {
    assert_breaks(without(Rule::ConclusionIsDurable), NO_LATE_LEASE);
}

#[test]
fn a_lease_must_be_timed_from_its_nonce() {
    assert_breaks(without(Rule::TimedFromNonce), LEASES_RUN_OUT);
}
