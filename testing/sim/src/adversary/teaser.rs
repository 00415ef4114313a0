//! Attacks tentative replies, by making blocks that are certified and then lose.
//!
//! As a group's leader it now and then shows a block's QC to one replica alone, which executes the block and replies.
//! It then abandons the view, and reports the QC before. Towards clients it passes its replies off as those of other
//! blocks, or of committed state, and calls them refusals. It answers each read as it did the first time.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{Digest, Refusal};
use rota_dbft::{GroupMessage, Outcome};
use rota_hotstuff::{Claim, Height, Message as Consensus, Progress, Qc, View};
use rota_node::Message;

use super::replies::Stale;
use super::venue::Venue;
use super::{Act, Adversary, in_group};
use crate::Host;

/// One in so many of its blocks is left to lose.
const ODDS: u8 = 3;
/// How many of the latest blocks its replies may name.
const RECENT: usize = 3;

#[derive(Default)]
pub struct Teaser {
    stale: Stale,
    blocks: Vec<Digest>,
    /// The block that is to lose, and the QC that it extends.
    baits: BTreeMap<Venue, (Digest, Qc)>,
    abandoned: BTreeMap<Venue, View>,
}

impl Teaser {
    fn note(&mut self, block: Digest) {
        if !self.blocks.contains(&block) {
            self.blocks.insert(0, block);
            self.blocks.truncate(RECENT);
        }
    }

    /// Returns whether the node's own message of consensus is to be kept back.
    fn tease(&mut self, to: Host, venue: Venue, own: &Consensus, act: &mut Act) -> bool {
        let certified = match own {
            Consensus::Proposal(block) => Some(&block.justify),
            Consensus::Certified(qc) => Some(qc),
            _ => None,
        };
        if let Some(qc) = certified
            && self.baits.get(&venue).is_some_and(|(bait, _)| *bait == qc.block)
            && let Some((_, high)) = self.baits.remove(&venue)
            && let Some(instance) = venue.instance(&act.config)
        {
            let view = qc.position.view;
            self.abandoned.insert(venue, view);
            act.send(to, venue.wrap(Consensus::Certified(qc.clone())));
            let signature = instance.sign(&act.key, Claim::Timeout { view, high: high.position });
            let progress = Progress { view, high, height: Height(0) };
            act.broadcast(
                instance.members,
                &venue.wrap(Consensus::Timeout { progress, signature }),
            );
        }
        let high = match own {
            Consensus::Timeout { progress, .. } | Consensus::Behind(progress) => {
                Some(&progress.high)
            }
            Consensus::CatchUp(catch_up) => Some(&catch_up.high),
            _ => certified,
        };
        if high.is_some_and(|high| self.abandoned.get(&venue) == Some(&high.position.view)) {
            return true;
        }
        if let Consensus::Proposal(block) = own {
            let hash = block.hash();
            self.note(hash);
            if !block.payload.is_empty() && hash.0[0].is_multiple_of(ODDS) {
                self.baits.insert(venue, (hash, block.justify.clone()));
            }
        }
        false
    }
}

impl Adversary for Teaser {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        match Venue::read(&message) {
            Some((Venue::Group(_), Consensus::Proposal(block))) => self.note(block.hash()),
            _ if matches!(message, Message::Dbft(_)) => {
                return self.stale.receive(from, message, act);
            }
            _ => {}
        }
        Some(message)
    }

    fn send(&mut self, to: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some((venue @ Venue::Group(_), own)) = Venue::read(&message) {
            return if self.tease(to, venue, own, act) { act.lie(None) } else { Some(message) };
        }
        if let Some(body) = in_group(&mut message)
            && let GroupMessage::BlockReplies { block, replies } = body
        {
            match act.rng.random_range(0..4) {
                0 => *block = self.blocks.choose(act.rng).copied().unwrap_or(*block),
                1 => *body = GroupMessage::Replies(std::mem::take(replies)),
                2 => replies
                    .iter_mut()
                    .for_each(|it| it.outcome = Outcome::Refused(Refusal::OverQuota)),
                _ => return Some(message),
            }
            return act.lie(Some(message));
        }
        self.stale.send(to, message, act)
    }
}
