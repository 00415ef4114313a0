//! An exhaustive search of small executions for a breach of agreement (rules S9 and S43), in the manner of
//! Twins: every partition and every leader for a few rounds, with crashes.
//!
//! Three of four members are real replicas on real disks. The adversary owns the network, the
//! timers, the crashes and the fourth member's key. Twins would run that member twice. Here the
//! adversary signs for it directly, so it equivocates and forgets as twins do, and also sends what no
//! copy of the honest code would. It is not told which lies work: the replicas' answers decide that.
//!
//! In reading order:
//!
//! - `cluster`: the four keys, and a message in transit.
//! - `member`: an honest member, and what one turn does to it.
//! - `adversary`: the messages seen so far, and the certificates that they add up to.
//! - `lies`: what the faulty member can send.
//! - `world`: one state of the whole system, and the check of agreement.
//! - `moves`: every way to go on from a state.
//! - `search`: the bounds, and the search within them.
//! - `report`: a counterexample in words.

mod adversary;
mod cluster;
mod lies;
mod member;
mod moves;
mod report;
mod search;
mod world;

use search::Bounds;

/// The cases multiply with every bound, so each search goes far in one direction and stays short in
/// the others.
const SHORT: &[Bounds] = &[
    Bounds { views: 1, qcs: 4, qcs_per_view: 4, crashes: 2, strays: 0, answers: 0 },
    Bounds { views: 1, qcs: 4, qcs_per_view: 4, crashes: 1, strays: 1, answers: 0 },
    Bounds { views: 2, qcs: 4, qcs_per_view: 4, crashes: 1, strays: 0, answers: 0 },
    Bounds { views: 4, qcs: 4, qcs_per_view: 1, crashes: 0, strays: 0, answers: 0 },
];

/// With answers from tentative replies, each of which takes the place of a QC.
const TENTATIVE: &[Bounds] = &[
    Bounds { views: 2, qcs: 3, qcs_per_view: 3, crashes: 1, strays: 0, answers: 1 },
    Bounds { views: 3, qcs: 2, qcs_per_view: 1, crashes: 0, strays: 0, answers: 2 },
];

/// Each search of `SHORT` lies within one of these.
const LONG: &[Bounds] = &[
    Bounds { views: 1, qcs: 4, qcs_per_view: 4, crashes: 2, strays: 1, answers: 0 },
    Bounds { views: 2, qcs: 4, qcs_per_view: 4, crashes: 0, strays: 1, answers: 0 },
    Bounds { views: 2, qcs: 4, qcs_per_view: 4, crashes: 2, strays: 0, answers: 0 },
    Bounds { views: 2, qcs: 5, qcs_per_view: 5, crashes: 1, strays: 0, answers: 0 },
    Bounds { views: 4, qcs: 4, qcs_per_view: 4, crashes: 0, strays: 0, answers: 0 },
];

#[test]
fn no_short_schedule_breaks_agreement() {
    explore(SHORT);
}

#[test]
fn no_short_schedule_undoes_a_block_that_a_quorum_has_answered_tentatively() {
    explore(TENTATIVE);
}

#[test]
#[ignore = "takes minutes"]
fn no_longer_schedule_breaks_agreement() {
    explore(LONG);
}

fn explore(searches: &[Bounds]) {
    for bounds in searches {
        match rota_core::memo::scope(|| search::search(bounds)) {
            Ok(counts) => println!("{bounds:?}: {counts}"),
            Err(counterexample) => panic!("within {bounds:?}\n{counterexample}"),
        }
    }
}
