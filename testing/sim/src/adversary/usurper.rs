//! Attacks the change of view, in any consensus instance.
//!
//! Its timeouts are stale, boastful, premature or another's, and it hands out timeout certificates that
//! it alone has signed. As a leader it builds on old or thin QCs, and shows a QC to one replica before it
//! falls silent.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{Digest, Quorums, Seat, Signature};
use rota_hotstuff::{
    Block, CatchUp, Claim, Height, Instance, Message as Consensus, Position, Progress, Qc, Tc, View,
};
use rota_node::Message;

use super::rivals::Rivals;
use super::venue::Venue;
use super::{Act, Adversary};
use crate::Host;

/// How far back among the QCs that it has seen it reaches.
const RECENT: usize = 4;

/// What it has seen of one instance.
#[derive(Default)]
struct Memory {
    /// Each with the height of its block's children, in the order of their appearance.
    certificates: Vec<(Qc, Height)>,
    timeout: Option<(Progress, Signature)>,
    view: View,
    /// A view that it leads, and the only host that hears any more of it.
    confidant: Option<(View, Host)>,
}

#[derive(Default)]
pub struct Usurper {
    rivals: Rivals,
    memories: BTreeMap<Venue, Memory>,
}

impl Memory {
    fn note(&mut self, message: &Consensus) {
        match message {
            Consensus::Proposal(block) => {
                self.view = self.view.max(block.position.view);
                if self.certificates.last().is_none_or(|(last, _)| *last != block.justify) {
                    self.certificates.push((block.justify.clone(), block.height));
                }
            }
            Consensus::Timeout { progress, signature } => {
                self.timeout = Some((progress.clone(), *signature));
            }
            _ => {}
        }
    }

    fn old_certificate(&self, act: &mut Act) -> Option<(Qc, Height)> {
        let recent = &self.certificates[self.certificates.len().saturating_sub(RECENT)..];
        recent.choose(act.rng).cloned()
    }

    fn false_timeout(&self, instance: &Instance, view: View, act: &mut Act) -> Option<Consensus> {
        let (mut high, _) = self.old_certificate(act)?;
        let view = match act.rng.random_range(0..6) {
            0 => {
                let (progress, signature) = self.timeout.clone()?;
                return Some(Consensus::Timeout { progress, signature });
            }
            1 => return Some(lone_certificate(instance, view, high, act)),
            2 => {
                high.position = Position { view, n: u64::MAX };
                view
            }
            3 => View(view.0 + act.rng.random_range(1..1000)),
            _ => view,
        };
        let signature = instance.sign(&act.key, Claim::Timeout { view, high: high.position });
        Some(Consensus::Timeout { progress: Progress { view, high, height: Height(0) }, signature })
    }

    /// A block for the same position, which stands on an older QC or on too few votes.
    fn misplaced(&self, instance: &Instance, block: &Block, act: &mut Act) -> Option<Block> {
        let (mut justify, height) = self.old_certificate(act)?;
        if justify == block.justify {
            while justify.votes.len() > Quorums::among(instance.members.len()).witnesses() {
                justify.votes.pop_last();
            }
        }
        Some(Block { justify, height, ..block.clone() })
    }
}

/// A timeout certificate with its own signature in every seat's place, or in one alone.
fn lone_certificate(instance: &Instance, view: View, high: Qc, act: &mut Act) -> Consensus {
    let signature = instance.sign(&act.key, Claim::Timeout { view, high: high.position });
    let is_alone: bool = act.rng.random();
    let seats = (0..).zip(&instance.members).filter(|(_, key)| !is_alone || **key == act.me.key);
    let reports = seats.map(|(seat, _): (Seat, _)| (seat, (high.position, signature))).collect();
    let entry = Some(Tc { view, reports });
    Consensus::CatchUp(CatchUp { blocks: Vec::new(), has_more: false, high, entry })
}

impl Adversary for Usurper {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        let Some((venue, heard)) = Venue::read(&message) else { return Some(message) };
        let memory = self.memories.entry(venue).or_default();
        memory.note(heard);
        if let &Consensus::Vote { position, signature } = heard {
            self.rivals.count(venue, position, signature, act);
        }
        if act.rng.random_bool(0.05)
            && let Some(instance) = venue.instance(&act.config)
            && let Some(timeout) = memory.false_timeout(&instance, memory.view, act)
        {
            act.broadcast(instance.members, &venue.wrap(timeout));
            act.lie(());
        }
        Some(message)
    }

    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        let Some((venue, own)) = Venue::read(&message) else { return Some(message) };
        let Some(instance) = venue.instance(&act.config) else { return Some(message) };
        let memory = self.memories.entry(venue).or_default();
        memory.note(own);
        let is_hidden = memory.confidant.is_some_and(|it| it.0 == memory.view && it.1 != to);
        let lie = match own {
            Consensus::Timeout { progress, .. } => {
                memory.false_timeout(&instance, progress.view, act)
            }
            _ if is_hidden => None,
            Consensus::Proposal(block) => {
                // All recipients of one block are told the same.
                let odds = if block.entry.is_some() { 160 } else { 16 };
                match Digest::of("usurper", &block.hash()).0[0] {
                    choice if choice < odds => memory
                        .misplaced(&instance, block, act)
                        .and_then(|rival| self.rivals.open(venue, rival, act).cloned())
                        .map(Consensus::Proposal),
                    224.. => {
                        memory.confidant = Some((memory.view, to));
                        Some(own.clone())
                    }
                    _ => return Some(message),
                }
            }
            _ => return Some(message),
        };
        act.lie(lie.map(|lie| venue.wrap(lie)))
    }
}
