use std::collections::BTreeMap;

use rota_core::Signature;

use super::*;
use crate::types::{Height, Tc};

const HASH: Digest = Digest([0; 32]);

fn at((view, n): (u64, u64)) -> Position {
    Position { view: View(view), n }
}

fn qc(position: (u64, u64)) -> Qc {
    Qc { position: at(position), block: HASH, votes: BTreeMap::new() }
}

/// `entry` is the view of a timeout certificate, and the highest position that it reports.
fn block(position: (u64, u64), parent: (u64, u64), entry: Option<(u64, (u64, u64))>) -> Block {
    let entry = entry.map(|(view, high)| Tc {
        view: View(view),
        reports: [(0, (at((0, 0)), Signature([0; 64]))), (1, (at(high), Signature([0; 64])))]
            .into(),
    });
    let (height, payload) = (Height(1), Default::default());
    Block { position: at(position), height, justify: qc(parent), entry, payload }
}

#[test]
fn a_block_stands_only_where_its_certificates_allow() {
    for (position, parent, entry, allowed) in [
        ((1, 0), (0, 0), None, true),
        ((1, 3), (1, 2), None, true),
        ((1, 3), (1, 1), None, false),
        ((2, 3), (1, 2), None, false),
        ((0, 1), (0, 0), None, false),
        ((2, 0), (1, 2), None, false),
        ((2, 0), (1, 2), Some((1, (1, 2))), true),
        ((2, 0), (1, 3), Some((1, (1, 2))), true),
        ((2, 0), (1, 1), Some((1, (1, 2))), false),
        ((3, 0), (1, 2), Some((1, (1, 2))), false),
        ((2, 1), (1, 2), Some((1, (1, 2))), false),
        ((2, 0), (2, 0), Some((1, (1, 2))), false),
    ] {
        let voted = SafetyState::new(qc((0, 0))).vote(&block(position, parent, entry), HASH);
        assert_eq!(voted, allowed, "{position:?} on {parent:?} after {entry:?}");
    }
}

#[test]
fn a_replica_votes_once_per_position_in_rising_order() {
    let mut promises = SafetyState::new(qc((0, 0)));
    assert!(promises.vote(&block((1, 2), (1, 1), None), HASH));
    assert!(!promises.vote(&block((1, 2), (1, 1), None), Digest([1; 32])));
    assert!(!promises.vote(&block((1, 1), (1, 0), None), HASH));
    assert!(promises.vote(&block((1, 3), (1, 2), None), HASH));
}

#[test]
fn a_timeout_reports_the_qc_voted_on_and_ends_voting_up_to_its_view() {
    let mut promises = SafetyState::new(qc((0, 0)));
    promises.vote(&block((1, 2), (1, 1), None), HASH);
    assert_eq!(promises.time_out(View(2)).position, at((1, 1)));
    assert!(!promises.vote(&block((1, 3), (1, 2), None), HASH));
    assert!(!promises.vote(&block((2, 1), (2, 0), None), HASH));
    assert!(promises.vote(&block((3, 1), (3, 0), None), HASH));
}

#[test]
fn a_qc_on_the_first_block_of_a_view_commits_nothing() {
    assert!(!commits_parent(&block((2, 0), (1, 4), Some((1, (1, 4))))));
    assert!(commits_parent(&block((2, 1), (2, 0), None)));
}
