//! Adversaries that only choose what is heard, by whom and when.

use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rota_core::{Time, codec};
use rota_dbft::{Command, GroupMessage};
use rota_ms::EpochMessage;
use rota_node::{MarkMessage, Message};

use super::{Act, Adversary, Liar, in_epoch, in_group};
use crate::{Host, World};

/// Says nothing, to all or to some. Mostly it does answer probes, and so is never replaced.
pub struct Mute {
    pub salt: u64,
}

impl Adversary for Mute {
    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        let bit = |place: usize| self.salt >> (place % 64) & 1 == 1;
        let is_alive = matches!(message, Message::Ms(rota_ms::Message::Alive(_)));
        let is_spared = if is_alive { bit(0) || bit(1) } else { bit(2) && bit(3 + to) };
        if is_spared { Some(message) } else { act.lie(None) }
    }
}

/// Keeps just within the others' timeout.
pub struct Slow;

impl Adversary for Slow {
    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        let delay = Duration::from_millis(act.rng.random_range(50..190));
        act.send_after(delay, to, message);
        act.lie(None)
    }
}

/// As a leader it orders all but some keys' requests.
pub struct Censor {
    pub salt: u64,
}

impl Adversary for Censor {
    fn receive(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        let author = match in_group(&mut message) {
            Some(GroupMessage::Order(command)) => {
                codec::unpack::<Command>(command).ok().and_then(|command| command.author())
            }
            _ => match in_epoch(&mut message) {
                Some(EpochMessage::Submit(request)) => Some(request.signer),
                _ => None,
            },
        };
        let is_victim =
            author.is_some_and(|key| !(u64::from(key.0[0]) ^ self.salt).is_multiple_of(3));
        if is_victim { act.lie(None) } else { Some(message) }
    }
}

/// Deals nothing and acknowledges nothing. It keeps its signature shares, or sends wrong ones.
pub struct Withholder;

impl Adversary for Withholder {
    fn send(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        let partial = match in_epoch(&mut message) {
            Some(EpochMessage::Deal(_) | EpochMessage::Dealt { .. }) => None,
            Some(
                EpochMessage::CoinShare { partial, .. } | EpochMessage::LeaseShare { partial, .. },
            ) => Some(partial),
            Some(EpochMessage::Concluded(concluded)) => concluded.partial.as_mut(),
            _ => return Some(message),
        };
        let Some(partial) = partial.filter(|_| act.rng.random_bool(0.2)) else {
            return act.lie(None);
        };
        // The sign gives another point of the curve, and any other bit hardly ever.
        partial.0[0] ^= if act.rng.random() { 0x20 } else { 1 };
        act.lie(Some(message))
    }
}

/// One of two copies of a node, each of which is honest with the hosts on its own side. Together
/// they vote twice, deal twice and forget what they have acknowledged.
pub struct Twin {
    side: bool,
    /// `None` for a host that both talk to.
    side_of: Rc<dyn Fn(Host, Time) -> Option<bool>>,
}

impl Twin {
    pub fn take_over(
        host: Host,
        side_of: impl Fn(Host, Time) -> Option<bool> + 'static,
        world: &mut World,
    ) {
        let (side_of, copy) = (Rc::new(side_of), world.duplicate(host));
        for (host, side) in [(host, false), (copy, true)] {
            let twin = Self { side, side_of: side_of.clone() };
            world.corrupt(host, Liar::Twins.deeds(), Box::new(twin));
        }
    }
}

impl Adversary for Twin {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        match message {
            // Each would take the other's marks for proof that its own disk is an old copy.
            Message::Mark(MarkMessage::Kept(_)) => Some(Message::Mark(MarkMessage::Kept(None))),
            _ => ((self.side_of)(from, act.now) != Some(!self.side)).then_some(message),
        }
    }

    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        if (self.side_of)(to, act.now) != Some(!self.side) { Some(message) } else { act.lie(None) }
    }
}
