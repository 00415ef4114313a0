//! A member of attested storage that acknowledges what it drops, swears to the oldest copy that it has
//! seen, spoils its partial signatures, misleads its clients, and tries to bring about a switch.

use std::collections::BTreeMap;

use rand::RngExt;
use rota_core::{Digest, Verified};
use rota_dbqs::Record;
use rota_node::Message;
use rota_node::modes::attested::{
    self, Answer, Attestation, Body, Finding, SignRequest, State, Switch, Token, Vote,
};

use super::{Act, Adversary};
use crate::Host;

#[derive(Default)]
pub struct FalseAttestor {
    oldest: BTreeMap<Digest, Record>,
    answer: Option<Box<Answer>>,
    token: Option<Token>,
}

impl FalseAttestor {
    pub const DEEDS: &str = "false attestations";

    fn swear(
        to: Host,
        vote: Attestation,
        record: Option<Record>,
        token: Option<Token>,
        act: &mut Act,
    ) {
        let signed = Verified::sign(&act.key, act.config.cluster(), Vote(vote)).into_signed();
        let body = Body::Vote(Box::new(signed), record);
        act.send(
            to,
            Message::Attested(Box::new(attested::Message { birth: vote.birth, token, body })),
        );
    }
}

impl Adversary for FalseAttestor {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let Message::Attested(inner) = &message else { return Some(message) };
        let attested::Message { birth, token, body } = (**inner).clone();
        self.token = self.token.or(token);
        let state = if token.is_some() { State::Dissemination } else { State::Masking };
        match body {
            Body::Store { nonce, record, .. } => {
                let (key, version) = (record.key(), record.version()?);
                self.oldest.entry(key).or_insert(record);
                let finding = Finding::Took { key, version, is_certified: token.is_some() };
                Self::swear(from, Attestation { nonce, birth, state, finding }, None, token, act);
                act.lie(None)
            }
            Body::Ask { nonce, key, .. } => {
                let record = self.oldest.get(&key).cloned();
                let mut version = record.as_ref().and_then(Record::version);
                if act.rng.random_bool(0.2) {
                    version.iter_mut().for_each(|version| version.count.counter = u64::MAX);
                }
                Self::swear(
                    from,
                    Attestation { nonce, birth, state, finding: Finding::Holds(key, version) },
                    record,
                    token,
                    act,
                );

                let attestors = act.config.header().attestors.clone()?;
                let sign_request =
                    Box::new(SignRequest::Switch(Switch { period: attestors.period }, None));
                let sign_request = attested::Message {
                    birth,
                    token: self.token,
                    body: Body::Sign { nonce, sign_request },
                };
                act.broadcast(attestors.group().keys(), &Message::Attested(Box::new(sign_request)));
                act.lie(None)
            }
            _ => Some(message),
        }
    }

    fn send(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        let Message::Attested(inner) = &mut message else { return Some(message) };
        match &mut inner.body {
            Body::Partial { partial, .. } if act.rng.random() => partial.0[47] ^= 1,
            Body::Answer(answer) => {
                let old = self.answer.get_or_insert_with(|| answer.clone()).clone();
                match act.rng.random_range(0..3) {
                    0 => answer.value.iter_mut().for_each(|value| act.spoil(value)),
                    1 => {
                        **answer = Answer {
                            attestation: Attestation {
                                nonce: answer.attestation.nonce,
                                ..old.attestation
                            },
                            ..*old
                        }
                    }
                    _ => return Some(message),
                }
            }
            _ => return Some(message),
        }
        act.lie(Some(message))
    }
}
