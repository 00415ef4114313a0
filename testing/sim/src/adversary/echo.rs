//! Adversaries that understand little, and make much of what passes by.

use std::collections::VecDeque;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{Certificate, codec};
use rota_dbft::GroupMessage;
use rota_ms::{EpochMessage, Operation, Question};
use rota_node::Message;

use super::{Act, Adversary, in_epoch};
use crate::Host;

const MAX_HEARD: usize = 512;
/// A bundle is replayed once so many have followed it, which is more than an item remembers.
const BUNDLES_BETWEEN: usize = 80;

/// Sends old messages again, to anyone and dressed up for the current epoch or group, and submits
/// every certificate that it has ever seen. It has clients' bundles ordered again, long after they have run.
#[derive(Default)]
pub struct Replayer {
    heard: Vec<Message>,
    certificates: Vec<Certificate>,
    bundles: VecDeque<rota_dbft::Message>,
}

impl Replayer {
    fn remember(&mut self, message: &mut Message, act: &mut Act) {
        match in_epoch(message) {
            Some(EpochMessage::Ask { question: Question::Submit(certificate), .. }) => {
                self.certificates.push((**certificate).clone());
            }
            Some(EpochMessage::Submit(request)) => {
                if let Operation::Certificate(certificate)
                | Operation::Join { admission: certificate, .. } = &request.body.operation
                {
                    self.certificates.push(certificate.clone());
                }
            }
            _ => {}
        }
        match self.heard.get_mut(act.rng.random_range(0..MAX_HEARD)) {
            Some(replaced) => *replaced = message.clone(),
            None => self.heard.push(message.clone()),
        }
    }

    fn reorder_bundles(&mut self, from: Host, message: &Message, act: &mut Act) {
        let is_member = act.config.members().any(|it| (act.host_of)(it.key()) == Some(from));
        if let Message::Dbft(bundle @ rota_dbft::Message { body: GroupMessage::Order(_), .. }) =
            message
            && !is_member
        {
            self.bundles.push_back(bundle.clone());
        }
        if self.bundles.len() > BUNDLES_BETWEEN
            && let Some(old) = self.bundles.pop_front()
            && let Some(group) = act.config.group(old.group)
        {
            let me = act.me.key;
            act.broadcast(group.keys().filter(|&key| key != me), &Message::Dbft(old));
        }
    }

    fn replay(&self, act: &mut Act) -> Option<()> {
        let (mut message, config) = (self.heard.choose(act.rng)?.clone(), act.config.clone());
        let member = config.members().nth(act.rng.random_range(0..config.size()))?;
        match &mut message {
            _ if act.rng.random() => {}
            Message::Ms(rota_ms::Message::InEpoch(epoch, _)) => *epoch = config.epoch(),
            Message::Dbft(message) => message.group = config.group_for(member.position)?.id,
            _ => {}
        }
        act.broadcast([member.key()], &message);
        if act.rng.random_bool(0.1) {
            let certificate = self.certificates.choose(act.rng)?.clone();
            let incarnation = act.me.incarnation;
            act.submit(Operation::Join { admission: certificate.clone(), incarnation });
            act.submit(Operation::Certificate(certificate));
        }
        Some(())
    }
}

impl Adversary for Replayer {
    fn receive(&mut self, from: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        self.reorder_bundles(from, &message, act);
        self.remember(&mut message, act);
        // Less than once for each, or two replayers would never fall silent.
        if act.rng.random_bool(0.15) {
            self.replay(act);
            act.lie(());
        }
        Some(message)
    }

    fn send(&mut self, to: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        self.remember(&mut message, act);
        if let Message::Ms(rota_ms::Message::Lease(_)) = message {
            let mut old = self.heard.iter();
            let old = old.find(|heard| matches!(heard, Message::Ms(rota_ms::Message::Lease(_))));
            old.inspect(|&old| act.send(to, old.clone()));
        }
        Some(message)
    }
}

/// Changes a byte of every third message, to any that still decodes.
pub struct Garbler;

impl Adversary for Garbler {
    fn send(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        if !act.rng.random_ratio(1, 3) {
            return Some(message);
        }
        let mut bytes = codec::pack(&message).to_vec();
        let at = act.rng.random_range(1..bytes.len());
        match act.rng.random_range(0..3) {
            0 => bytes[at] = act.rng.random(),
            1 => bytes[at] = act.rng.random_range(0..4),
            // The encoding of the largest number, in the place of a small one.
            _ => drop(bytes.splice(at..=at, [253].into_iter().chain([u8::MAX; 8]))),
        }
        act.lie(codec::unpack(&bytes).ok())
    }
}
