//! Tries to have honest members suspended. It brings the committee their signatures in every pairing and
//! under other names, mixed with its own, and swears that all of them have lied to it.

use std::collections::VecDeque;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rota_core::{Digest, Epoch, InstanceName, Member, PublicKey, Signature};
use rota_hotstuff::{Claim, Contradiction, Instance, Message as Consensus, Position};
use rota_ms::{Evidence, Operation};
use rota_node::Message;

use super::venue::Venue;
use super::{Act, Adversary};
use crate::Host;

const MAX_HEARD: usize = 64;

/// A claim that a member has really signed.
#[derive(Clone, Copy)]
struct Heard {
    instance: InstanceName,
    signer: PublicKey,
    signed: (Claim, Signature),
}

#[derive(Default)]
pub struct Framer {
    heard: VecDeque<Heard>,
    epoch: Option<Epoch>,
}

/// The timeout that `message` is, or else the votes of its QC.
fn claims_in(
    message: &Consensus,
    sender: Option<PublicKey>,
    instance: &Instance,
) -> Vec<(PublicKey, (Claim, Signature))> {
    let qc = match message {
        Consensus::Timeout { progress, signature } => {
            let claim = Claim::Timeout { view: progress.view, high: progress.high.position };
            return Vec::from_iter(sender.map(|sender| (sender, (claim, *signature))));
        }
        Consensus::Proposal(block) => &block.justify,
        Consensus::Certified(qc) => qc,
        _ => return Vec::new(),
    };
    let claim = Claim::Vote { position: qc.position, block: qc.block };
    let signer = |seat| instance.members.get(usize::from(seat)).copied();
    qc.votes.iter().filter_map(|(&seat, &it)| Some((signer(seat)?, (claim, it)))).collect()
}

impl Framer {
    /// Pairs `latest` with one of its signer's votes, from whatever instance.
    fn frame(&self, latest: Heard, instance: &Instance, act: &mut Act) -> Option<()> {
        let votes = self.heard.iter().filter_map(|it| match it.signed.0 {
            Claim::Vote { position, .. } if it.signer == latest.signer => {
                Some((it.signed, position))
            }
            _ => None,
        });
        let (vote, position) = votes.choose(act.rng)?;
        let rival = Claim::Vote { position, block: Digest(act.rng.random()) };
        let low = Claim::Timeout { view: position.view, high: Position::default() };
        let own = |claim| (claim, instance.sign(&act.key, claim));
        let (vote, other) = match act.rng.random_range(0..10) {
            0 => (vote, vote),
            1 => (vote, (rival, latest.signed.1)),
            2 => (vote, (low, latest.signed.1)),
            3 => (vote, own(rival)),
            4 => (own(vote.0), own(rival)),
            _ => (vote, latest.signed),
        };
        let contradiction = Contradiction { signer: latest.signer, vote, other };
        let evidence = Evidence { instance: latest.instance, contradiction };
        act.submit(Operation::Evidence(Box::new(evidence)));
        act.lie(Some(()))
    }
}

impl Adversary for Framer {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let (config, me) = (act.config.clone(), act.me.key);
        if self.epoch.replace(config.epoch()) != Some(config.epoch()) {
            for victim in config.members().map(Member::key).filter(|&key| key != me) {
                act.submit(Operation::Witness(rota_ms::Claim::Lied(victim)));
                act.lie(());
            }
        }
        let Some((venue, consensus)) = Venue::read(&message) else { return Some(message) };
        let Some(instance) = venue.instance(&config) else { return Some(message) };
        let name = match venue {
            Venue::Committee(epoch) => InstanceName::Committee(epoch),
            Venue::Group(group) => InstanceName::Group(group),
        };
        let sender = instance.members.iter().copied().find(|&key| (act.host_of)(key) == Some(from));
        for (signer, signed) in claims_in(consensus, sender, &instance) {
            let heard = Heard { instance: name, signer, signed };
            let is_timeout = matches!(signed.0, Claim::Timeout { .. });
            if signer != me && (is_timeout || act.rng.random_bool(0.1)) {
                self.frame(heard, &instance, act);
            }
            self.heard.push_front(heard);
            self.heard.truncate(MAX_HEARD);
        }
        Some(message)
    }
}
