//! Lies to the committee, told once in each epoch.

use std::time::Duration;

use rand::RngExt;
use rota_core::{Digest, Epoch, Incarnation, Member, ServiceSignature};
use rota_dbft::{Checkpoint, GroupMessage, SignedCheckpoint};
use rota_hotstuff::Height;
use rota_ms::{Claim, EpochMessage, Operation};
use rota_node::Message;

use super::{Act, Adversary, in_epoch};
use crate::Host;

/// Swears that everyone else has been silent for a year, that the epoch is over, that the drawn
/// committee does not answer, and that the coin is one of its own choosing.
#[derive(Default)]
pub struct FalseEvictor(Option<Epoch>);

impl Adversary for FalseEvictor {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        let (config, me) = (act.config.clone(), act.me.key);
        if self.0.replace(config.epoch()) != Some(config.epoch()) {
            let others = config.members().map(Member::key).filter(|&key| key != me);
            let coin = Claim::Coin { attempt: 0, coin: ServiceSignature([7; 48]) };
            let wishes = [Claim::Stop, Claim::Redraw { attempt: 0 }, coin];
            for claim in others.clone().map(Claim::Inactive).chain(wishes) {
                act.submit(Operation::Witness(claim));
            }
            let year = Duration::from_hours(365 * 24);
            act.submit(Operation::Silence(others.map(|key| (key, year)).collect()));
            act.lie(());
        }
        Some(message)
    }
}

/// Witnesses a coin of its own choosing for every attempt, and keeps its share of the true one.
#[derive(Default)]
pub struct Grinder(Option<Epoch>);

impl Adversary for Grinder {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        if self.0.replace(act.config.epoch()) != Some(act.config.epoch()) {
            for attempt in 0..4 {
                let coin = ServiceSignature([attempt; 48]);
                act.submit(Operation::Witness(Claim::Coin { attempt, coin }));
            }
            act.lie(());
        }
        Some(message)
    }

    fn send(&mut self, _: Host, mut message: Message, _: &mut Act) -> Option<Message> {
        let is_share = matches!(in_epoch(&mut message), Some(EpochMessage::CoinShare { .. }));
        (!is_share).then_some(message)
    }
}

/// Takes nothing over, reports at once that it holds everything, and signs that its predecessors
/// were sealed empty and that its groups began so.
#[derive(Default)]
pub struct FalseReporter(Option<Epoch>);

impl Adversary for FalseReporter {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        let config = act.config.clone();
        let groups: Vec<_> =
            config.body().handovers.iter().map(|handover| handover.group).collect();
        if self.0.replace(config.epoch()) != Some(config.epoch()) && !groups.is_empty() {
            let ended = config.ended_groups().map(|group| (group.id, true));
            for (group, is_sealed) in ended.chain(groups.iter().map(|&group| (group, false))) {
                let block = if is_sealed {
                    Digest([0; 32])
                } else {
                    rota_dbft::instance_id(config.cluster(), group)
                };
                let height = Height(if is_sealed { u64::MAX } else { 0 });
                let version = config.version();
                let checkpoint =
                    Checkpoint { group, height, block, root: None, is_sealed, version };
                let signatures = [(act.me.key, act.key.sign(config.cluster(), &checkpoint))].into();
                let attestations = vec![SignedCheckpoint { checkpoint, signatures }];
                let body =
                    GroupMessage::Attest { attestations, height: Height(u64::MAX), asks: false };
                let message = Message::Dbft(rota_dbft::Message { group, body });
                act.broadcast(config.members().map(Member::key), &message);
            }
            act.submit(Operation::Holds { incarnation: act.me.incarnation, groups });
            act.lie(());
        }
        let is_data = matches!(message, Message::Dbqs(rota_dbqs::Message::Pulled { .. }));
        (!is_data).then_some(message)
    }
}

/// Claims to have lost its disk, again and again, and at times one that it never had. Its own code then
/// asks for the true one back.
#[derive(Default)]
pub struct Restless(Option<Epoch>);

impl Adversary for Restless {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        if self.0.replace(act.config.epoch()) != Some(act.config.epoch())
            && act.config.has_member(act.me)
        {
            let new = Incarnation(act.rng.random());
            let old = if act.rng.random_bool(0.7) {
                act.me.incarnation
            } else {
                Incarnation(act.rng.random())
            };
            act.submit(Operation::Replace { old, new });
            act.lie(());
        }
        Some(message)
    }
}
