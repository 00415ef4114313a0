//! \[S15\] Signs a root of nonces only after a quorum, asked after the root arrived, has said that
//! the epoch is still open. So no lease is granted for an epoch whose successor exists, even by a
//! member that was cut off.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, LinkId, Peer, PublicKey, Recipient, Seat, Time};

use super::{Context, Io};
use crate::RESEND;
use crate::lease::{MAX_ROOTS_PER_NODE, Nonce, Terms};
use crate::message::EpochMessage;

type Roots = BTreeMap<PublicKey, Vec<(LinkId, Digest)>>;

/// One question to the committee, on behalf of the roots that had arrived when it was first asked.
struct Round {
    id: Nonce,
    roots: Roots,
    open: BTreeSet<Seat>,
    next_send: Time,
}

#[derive(Default)]
pub(super) struct LeaseSigner {
    arrived: Roots,
    round: Option<Round>,
}

impl LeaseSigner {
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
