//! A proxy that drops, stalls, invents acknowledgements, serves old answers and asks the wrong nodes.

use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rota_core::{PairKey, PublicKey, Stamp, Tag, fixtures};
use rota_dbqs::{Action, Message as Dbqs, Reply, Request};
use rota_node::{Envelope, Message, RelayMessage};

use super::{Act, Adversary};
use crate::Host;

const MAX_REMEMBERED: usize = 64;

#[derive(Default)]
pub struct FalseProxy {
    /// The members' genuine answers so far.
    answers: Vec<(PublicKey, Tag, Bytes)>,
}

impl FalseProxy {
    pub const DEEDS: &str = "tricks of a proxy";

    /// Acknowledges each write, and answers each read as an earlier one was, or with nothing.
    fn invent(&self, frame: &Bytes, act: &mut Act) -> Option<Bytes> {
        let Envelope { epoch, message: Message::Dbqs(Dbqs::Requests(requests)) } =
            Envelope::decode(frame).ok()?
        else {
            return None;
        };
        let old = self.answers.choose(act.rng).and_then(|(_, _, frame)| {
            match Envelope::decode(frame).ok()?.message {
                Message::Dbqs(Dbqs::Replies(mut replies)) => Some(replies.pop()?.1),
                _ => None,
            }
        });
        let reply = |Request { id, action, .. }| match action {
            Action::Write(_) | Action::Repair(_) => (id, Reply::Stored),
            _ => (id, old.clone().unwrap_or(Reply::Absent(Stamp(u64::MAX)))),
        };
        let message = Message::Dbqs(Dbqs::Replies(requests.into_iter().map(reply).collect()));
        Some(Envelope { epoch, message }.encode())
    }

    /// Answers in every member's name, with the one good tag that it can make.
    pub fn answer_for_all(&self, client: Host, out: &RelayMessage, act: &mut Act) -> Option<()> {
        let RelayMessage::Out { session, tags, frame, .. } = out else { return None };
        let (frame, key) =
            (self.invent(frame, act)?, PairKey::between(&act.key, fixtures::member(client).key)?);
        for &(member, _) in tags {
            let tag = RelayMessage::tag(&key, act.config.cluster(), member, *session, &frame);
            act.send(
                client,
                Message::Relay(RelayMessage::Back { member, tag, frame: frame.clone() }),
            );
        }
        act.lie(Some(()))
    }
}

impl Adversary for FalseProxy {
    fn receive(&mut self, from: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        let Message::Relay(out @ RelayMessage::Out { .. }) = &mut message else {
            return Some(message);
        };
        match (act.rng.random_range(0..10), &mut *out) {
            (0, _) => return act.lie(None),
            (1, _) => return self.answer_for_all(from, out, act).and(None),
            (2, _) => drop(self.answer_for_all(from, out, act)),
            (3, RelayMessage::Out { tags, .. }) => tags.truncate(act.lie(1)),
            (4, RelayMessage::Out { tags, .. }) => {
                for (member, _) in tags {
                    *member = act.config.members().choose(act.rng)?.key();
                }
                act.lie(());
            }
            _ => {}
        }
        Some(message)
    }

    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        let Message::Relay(RelayMessage::Back { member, tag, frame }) = &message else {
            return Some(message);
        };
        self.answers.push((*member, *tag, frame.clone()));
        self.answers.drain(..self.answers.len().saturating_sub(MAX_REMEMBERED));
        let (mut member, tag, frame) = self.answers.choose(act.rng)?.clone();
        match act.rng.random_range(0..10) {
            0 => {
                let stall = act.rng.random_range(Duration::ZERO..Duration::from_secs(3));
                act.send_after(stall, to, message);
                return act.lie(None);
            }
            1 => member = act.config.members().choose(act.rng)?.key(),
            2 => {}
            _ => return Some(message),
        }
        act.send(to, Message::Relay(RelayMessage::Back { member, tag, frame }));
        act.lie(Some(message))
    }
}
