//! What the group signs, and the members' votes that it takes.
//!
//! | | masking | dissemination |
//! | --- | --- | --- |
//! | liars | m = f/2 | f |
//! | a write is taken by | 3f+1−m | 2f+1, with the group's certificate |
//! | a read hears | f+m+1 | 2f+1 |
//! | and believes a copy that is held by | m+1 | f+m+1, or certified |
//!
//! \[S29\] The members that a read hears must all hold nothing higher than its result. Without that, both
//! papers' rules let a certified copy from an earlier period win: f liars and one honest member that
//! missed a later write in the masking state are enough.

use std::collections::BTreeSet;

use rota_core::{Digest, Epoch, PublicKey, Quorums, Signed, Statement};
use serde::{Deserialize, Serialize};

use rota_dbqs::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Masking,
    Dissemination,
}

impl State {
    fn masked(quorums: Quorums) -> usize {
        quorums.faults() / 2
    }

    pub(super) fn read_quorum(self, quorums: Quorums) -> usize {
        match self {
            Self::Masking => quorums.witnesses() + Self::masked(quorums),
            Self::Dissemination => quorums.quorum(),
        }
    }

    fn write_quorum(self, quorums: Quorums) -> usize {
        match self {
            Self::Masking => quorums.size() - Self::masked(quorums),
            Self::Dissemination => quorums.quorum(),
        }
    }

    fn vouchers(self, quorums: Quorums) -> usize {
        match self {
            Self::Masking => Self::masked(quorums) + 1,
            Self::Dissemination => quorums.witnesses() + Self::masked(quorums),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    /// The latest version under a key.
    Holds(Digest, Option<Version>),
    /// This version, or a later one, is stored.
    Took { key: Digest, version: Version, is_certified: bool },
    /// Nothing but the state.
    State,
}

/// What the group says, in answer to the request with this nonce.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    pub nonce: Digest,
    /// The group's.
    pub birth: Epoch,
    pub state: State,
    pub finding: Finding,
}

impl Statement for Attestation {
    const PURPOSE: &'static str = "rota attestation";
}

/// The same, as one member says it of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote(pub Attestation);

impl Statement for Vote {
    const PURPOSE: &'static str = "rota attestor's word";
}

/// The group's signature on this makes a copy prove itself.
#[derive(Serialize)]
pub(super) struct Certified(pub Digest, pub Version);

impl Statement for Certified {
    const PURPOSE: &'static str = "rota certified copy";
}

impl Attestation {
    /// `votes` are genuine and by members. `is_certified` says whether the copy that a read has chosen is.
    pub fn is_borne_out(
        &self,
        votes: &[Signed<Vote>],
        quorums: Quorums,
        is_certified: impl FnOnce() -> bool,
    ) -> bool {
        let members = |says: &dyn Fn(Finding) -> bool| {
            let counts = |vote: &&Signed<Vote>| {
                Self { finding: self.finding, ..vote.body.0 } == *self && says(vote.body.0.finding)
            };
            votes
                .iter()
                .filter(counts)
                .map(|vote| vote.signer)
                .collect::<BTreeSet<PublicKey>>()
                .len()
        };
        let is_degraded = self.state == State::Dissemination;
        match self.finding {
            Finding::State => true,
            Finding::Took { is_certified, .. } => {
                is_certified == is_degraded
                    && members(&|said| said == self.finding) >= self.state.write_quorum(quorums)
            }
            Finding::Holds(key, chosen) => {
                let is_not_above =
                    |said| matches!(said, Finding::Holds(of, held) if of == key && held <= chosen);
                let vouches = |said| match said {
                    Finding::Took { key: of, version, .. } => of == key && Some(version) == chosen,
                    _ => said == self.finding,
                };
                members(&is_not_above) >= self.state.read_quorum(quorums)
                    && (members(&vouches) >= self.state.vouchers(quorums)
                        || is_degraded && is_certified())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{ClusterId, Verified, fixtures};

    use super::State::{Dissemination, Masking};
    use super::*;
    use rota_dbqs::Count;

    /// Seven members hold these counters, of which 0 is no answer.
    fn may_read(state: State, chosen: u64, is_certified: bool, held: [u64; 7]) -> bool {
        let says = |counter| {
            let count = Count { epoch: Epoch::FIRST, counter };
            let finding = Finding::Holds(
                Digest([0; 32]),
                Some(Version { count, writer: PublicKey([0; 32]), value: None }),
            );
            Attestation { nonce: Digest([1; 32]), birth: Epoch::FIRST, state, finding }
        };
        let vote = |(member, counter)| {
            Verified::sign(&fixtures::key(member), ClusterId([0; 32]), Vote(says(counter)))
                .into_signed()
        };
        let votes: Vec<_> =
            held.into_iter().enumerate().filter(|&(_, counter)| counter > 0).map(vote).collect();
        says(chosen)
            .is_borne_out(&[&votes[..], &votes].concat(), Quorums::tolerating(2), || is_certified)
    }

    #[test]
    fn each_state_has_its_quorum_and_believes_what_enough_hold() {
        assert!(may_read(Masking, 2, false, [2, 2, 1, 1, 0, 0, 0]));
        assert!(!may_read(Masking, 2, false, [2, 2, 2, 0, 0, 0, 0]));
        assert!(!may_read(Masking, 9, true, [9, 2, 2, 2, 0, 0, 0]));
        assert!(may_read(Dissemination, 2, false, [2, 2, 2, 2, 1, 0, 0]));
        assert!(!may_read(Dissemination, 2, false, [2, 2, 2, 1, 1, 0, 0]));
        assert!(may_read(Dissemination, 2, true, [2, 1, 1, 1, 1, 0, 0]));
    }

    /// Either paper would choose it: f+1 hold it certified, and no other copy has f+m+1 holders.
    #[test]
    fn a_certified_copy_from_an_earlier_period_does_not_beat_a_later_plain_one() {
        assert!(!may_read(Dissemination, 1, true, [1, 1, 1, 2, 2, 0, 0]));
        assert!(may_read(Dissemination, 2, false, [1, 1, 1, 2, 2, 2, 2]));
    }
}
