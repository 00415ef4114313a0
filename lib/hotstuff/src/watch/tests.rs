use rota_core::{ClusterId, ClusterVersion, Offence, fixtures};

use super::*;

const A: Digest = Digest([1; 32]);
const B: Digest = Digest([2; 32]);
const LIAR: Seat = 1;

fn instance_at(version: ClusterVersion, id: u8) -> Instance {
    let members = (0..4).map(|n| fixtures::member(n).key).collect();
    Instance::new(ClusterId([0; 32]), Digest([id; 32]), members, version)
}

fn instance() -> Instance {
    instance_at(ClusterVersion::V2, 0)
}

fn at(view: u64, n: u64) -> Position {
    Position { view: View(view), n }
}

fn vote(position: Position, block: Digest) -> Claim {
    Claim::Vote { position, block }
}

fn timeout(view: u64, high: Position) -> Claim {
    Claim::Timeout { view: View(view), high }
}

fn sign(claim: Claim, instance: &Instance) -> (Claim, Signature) {
    (claim, instance.sign(&fixtures::key(LIAR.into()), claim))
}

fn pair(vote: Claim, other: Claim, instance: &Instance) -> Contradiction {
    let signer = instance.members[usize::from(LIAR)];
    Contradiction { signer, vote: sign(vote, instance), other: sign(other, instance) }
}

fn qc(position: Position, block: Digest) -> Qc {
    Qc { position, block, votes: [(LIAR, sign(vote(position, block), &instance()).1)].into() }
}

fn offences(watch: &Watch) -> Vec<Option<Offence>> {
    watch.found.iter().map(|it| it.offence(&instance())).collect()
}

#[test]
fn only_what_the_safety_rules_forbid_is_a_contradiction() {
    let (voted, instance) = (vote(at(3, 5), A), instance());
    for (first, other, offence) in [
        (voted, vote(at(3, 5), B), Some(Offence::TwoVotes)),
        (voted, voted, None),
        (voted, vote(at(3, 6), B), None),
        (voted, vote(at(4, 5), B), None),
        (voted, timeout(3, at(3, 3)), Some(Offence::FalseTimeout)),
        (voted, timeout(9, at(2, 7)), Some(Offence::FalseTimeout)),
        // The block that it voted for need never have been certified.
        (voted, timeout(3, at(3, 4)), None),
        // It timed out before that view began.
        (voted, timeout(2, at(1, 0)), None),
        // Block 0 stands on a QC of any earlier view.
        (vote(at(3, 0), A), timeout(3, at(1, 0)), None),
        // A timeout that is repeated reports the QCs that have come since.
        (timeout(3, at(3, 4)), timeout(3, at(3, 1)), None),
    ] {
        assert_eq!(
            pair(first, other, &instance).offence(&instance),
            offence,
            "{first:?} {other:?}"
        );
    }
}

#[test]
fn both_claims_have_to_be_the_accuseds_in_one_instance_of_version_2() {
    let (first, second, instance) = (vote(at(1, 1), A), vote(at(1, 1), B), instance());
    let genuine = pair(first, second, &instance);
    let elsewhere = pair(first, second, &instance_at(ClusterVersion::V2, 1));
    for framed in [
        Contradiction { signer: instance.members[2], ..genuine.clone() },
        Contradiction { vote: elsewhere.vote, ..genuine.clone() },
        Contradiction { other: elsewhere.other, ..genuine.clone() },
    ] {
        assert_eq!(framed.offence(&instance), None);
    }
    let mut old = instance_at(ClusterVersion::V1, 0);
    old.raise(ClusterVersion::V2);
    assert_eq!(pair(first, second, &old).offence(&old), None);
}

#[test]
fn two_votes_are_found_in_whatever_order_they_and_their_blocks_come() {
    let (position, instance) = (at(1, 1), instance());
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let (mut watch, mut env) = (Watch::new(0), fixtures::env(0));
        for step in order {
            assert_eq!(offences(&watch), []);
            match step {
                0 => watch.note_block(position, A, &instance),
                1 => {
                    let signature = sign(vote(position, A), &instance).1;
                    watch.note_vote(LIAR, (position, signature), &instance, &mut env);
                }
                _ => watch.note_qc(&qc(position, B), &instance),
            }
        }
        watch.note_qc(&qc(position, A), &instance);
        assert_eq!(offences(&watch), [Some(Offence::TwoVotes)], "{order:?}");
    }
}

#[test]
fn a_timeout_is_held_against_a_vote_but_never_the_replicas_own() {
    let instance = instance();
    for (me, n, expected) in
        [(0, 3, vec![Some(Offence::FalseTimeout)]), (0, 4, vec![]), (LIAR, 3, vec![])]
    {
        let mut watch = Watch::new(me);
        watch.note_qc(&qc(at(1, 5), A), &instance);
        let signature = sign(timeout(1, at(1, n)), &instance).1;
        watch.note_timeout(LIAR, (View(1), at(1, n), signature), &instance);
        assert_eq!(offences(&watch), expected);
    }
}

#[test]
fn a_second_signature_for_no_known_block_is_a_lie_that_proves_nothing_to_others() {
    let (position, instance) = (at(1, 1), instance());
    let (mut watch, mut env) = (Watch::new(0), fixtures::env(0));
    watch.note_block(position, A, &instance);
    for (block, is_caught) in [(A, false), (A, false), (B, true)] {
        let signature = sign(vote(position, block), &instance).1;
        watch.note_vote(LIAR, (position, signature), &instance, &mut env);
        assert_eq!(env.caught.contains(&instance.members[usize::from(LIAR)]), is_caught);
    }
    assert_eq!(offences(&watch), []);
}
