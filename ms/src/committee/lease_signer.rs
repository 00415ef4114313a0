//! A seat's part in leases: the partial signature on a root of nonces.
//!
//! \[S15\] The seat signs a root only after a quorum, asked after the root arrived, has said that
//! the epoch is still open. This is the read-index check of Raft, with Byzantine quorums. Without
//! it, a seat that was cut off would go on signing leases for an epoch whose successor exists.
//! `conclusion` has the other half of the rule.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, LinkId, Peer, PublicKey, Recipient, Seat, Time};

use super::{Context, Io};
use crate::RESEND;
use crate::lease::MAX_ROOTS_PER_NODE;
use crate::lease_terms::{Nonce, Terms};
use crate::message::EpochMessage;

/// The roots that each aggregator wants signed, with the link to answer on.
type Roots = BTreeMap<PublicKey, Vec<(LinkId, Digest)>>;

/// One question to the committee, on behalf of the roots that had arrived when it was first asked.
struct Round {
    /// Tells this round's answers from replays of an earlier round's.
    id: Nonce,
    roots: Roots,
    /// The seats that have said that the epoch is open.
    open: BTreeSet<Seat>,
    next_send: Time,
}

#[derive(Default)]
pub(super) struct LeaseSigner {
    /// The roots for the next round. They cannot join the current one, whose answers may be older
    /// than they are.
    arrived: Roots,
    round: Option<Round>,
}

impl LeaseSigner {
    /// Queues a root. An aggregator that sends too many displaces only its own.
    pub fn handle_root(&mut self, from: &Peer, root: Digest) {
        let roots = self.arrived.entry(from.key).or_default();
        if !roots.contains(&(from.link, root)) {
            if roots.len() == MAX_ROOTS_PER_NODE {
                roots.remove(0);
            }
            roots.push((from.link, root));
        }
    }

    pub fn advance(&mut self, context: &Context, io: &mut Io) {
        if self.round.is_none() && !self.arrived.is_empty() {
            let (id, roots) = (Nonce(io.entropy.array()), std::mem::take(&mut self.arrived));
            self.round = Some(Round { id, roots, open: BTreeSet::new(), next_send: Time::ZERO });
        }
        if let Some(round) = &mut self.round
            && io.every(RESEND, &mut round.next_send)
        {
            context.tell_all(EpochMessage::IsOpen { round: round.id }, io);
        }
    }

    /// Counts a seat's answer, and signs the round's roots when the answers make a quorum.
    pub fn handle_open(&mut self, context: &Context, seat: Seat, id: Nonce, io: &mut Io) {
        let Some(round) = self.round.as_mut().filter(|round| round.id == id) else { return };
        round.open.insert(seat);
        let quorum = context.config.header().quorums().quorum();
        if let Some(round) = self.round.take_if(|round| round.open.len() >= quorum)
            && let Some(share) = &context.share
        {
            for (link, root) in round.roots.into_values().flatten() {
                let partial = rota_threshold::sign(share, Terms::message(&context.config, root));
                io.send(Recipient::Link(link), EpochMessage::LeaseShare { root, partial });
            }
        }
    }
}
