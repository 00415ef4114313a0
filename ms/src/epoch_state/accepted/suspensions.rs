//! Suspensions and pardons, as the committee executes them. `plan` carries them out.

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Epoch, Offence, PublicKey, Refusal, Suspension, Suspensions, codec,
};

use super::{Accepted, Verdict};
use crate::epoch_state::proof::{MAX_PROOF_BYTES, Proof};
use crate::evidence::Evidence;

impl Accepted {
    /// The suspensions of the next Config, as far as they have been executed.
    pub fn suspensions(&self) -> &Suspensions {
        &self.suspensions
    }

    /// Whether an offence of `key` that may be as old as `epoch` would suspend it. \[S31\] None does
    /// at version 1.
    pub(in crate::epoch_state) fn may_suspend(&self, key: PublicKey, epoch: Epoch) -> bool {
        self.config.version() > ClusterVersion::V1
            && self.config.member(key).is_some()
            && self.suspensions.has_room()
            && self.suspensions.is_unanswered(key, epoch)
    }

    /// The offence that `evidence` would suspend a member for. Evidence that is false or spent is no
    /// news, so it enters no honest seat's pool, and what a leader orders of it counts as padding.
    pub(super) fn offence_in(&self, evidence: &Evidence) -> Option<Offence> {
        self.may_suspend(evidence.accused(), evidence.instance.birth())
            .then(|| evidence.offence(self.config.header()))?
    }

    pub(super) fn take_evidence(&mut self, evidence: Box<Evidence>) {
        if let Some(offence) = self.offence_in(&evidence) {
            self.suspend(evidence.accused(), offence, Some(&Proof::Contradiction(evidence)));
        }
    }

    /// Suspends a member for which [`Accepted::may_suspend`] holds, from the next Config on.
    pub(in crate::epoch_state) fn suspend(
        &mut self,
        key: PublicKey,
        offence: Offence,
        proof: Option<&Proof>,
    ) {
        let proof = proof.map(codec::pack).filter(|bytes| bytes.len() <= MAX_PROOF_BYTES);
        let suspension = Suspension {
            since: self.config.epoch().next(),
            offence,
            proof: proof.as_ref().map(Proof::digest_of),
            was_eligible: self.config.member(key).is_some_and(|member| member.eligible),
        };
        self.suspensions.suspend(key, suspension);
        self.proofs.extend(proof);
    }

    /// The proofs that the seat has yet to store.
    pub(in crate::epoch_state) fn take_proofs(&mut self) -> Vec<Bytes> {
        std::mem::take(&mut self.proofs)
    }

    /// The answer to the authority's pardon of `key`, which holds from `first_epoch` on; `None` if
    /// it has yet to be executed.
    pub(super) fn verdict_on_pardon(&self, key: PublicKey, first_epoch: Epoch) -> Option<Verdict> {
        match self.suspensions.get(key) {
            _ if self.config.version() == ClusterVersion::V1 => Some(Err(Refusal::NeedsRaise)),
            // [S70] A pardon that has been used is older than the next suspension.
            Some(suspension) if suspension.since <= first_epoch => None,
            None if self.suspensions.pardoned_in(key) > Some(first_epoch) => Some(Ok(())),
            _ => Some(Err(Refusal::NotSuspended)),
        }
    }
}
