//! Answers clients' questions.

use std::collections::BTreeMap;

use rota_core::{Certificate, LinkId, Peer, Recipient, Refusal, Role, Standing};

use super::Io;
use super::machine::Machine;
use crate::ledger::Operation;
use crate::message::{Answer, EpochMessage, Question};

const MAX_WAITING_CERTIFICATES: usize = 256;

/// The certificates whose senders wait for a verdict.
#[derive(Default)]
pub(super) struct Callers(BTreeMap<(LinkId, u64), Certificate>);

impl Callers {
    pub fn handle_ask(
        &mut self,
        peer: &Peer,
        standing: Standing,
        id: u64,
        question: Question,
        machine: &mut Machine,
        io: &mut Io,
    ) {
        let answer = match question {
            Question::HasChanges => {
                standing.require(Role::Reader).map(|()| Answer::HasChanges(machine.has_changes()))
            }
            Question::Submit(certificate) => match standing.require(Role::Admin) {
                Ok(()) if self.0.len() < MAX_WAITING_CERTIFICATES => {
                    self.0.insert((peer.link, id), *certificate);
                    return;
                }
                allowed => allowed.and(Err(Refusal::PastLimit)),
            },
        };
        io.send(peer, EpochMessage::Tell { id, answer: answer.unwrap_or_else(Answer::Refused) });
    }

    pub fn decrees(&self) -> impl Iterator<Item = Operation> + '_ {
        self.0.values().cloned().map(Operation::Decree)
    }

    pub fn advance(&mut self, machine: &Machine, io: &mut Io) {
        self.0.retain(|&(link, id), certificate| {
            let Some(verdict) = machine.ledger().accepted().verdict(certificate) else {
                return true;
            };
            let answer = verdict.map_or_else(Answer::Refused, |()| Answer::Accepted);
            io.send(Recipient::Link(link), EpochMessage::Tell { id, answer });
            false
        });
    }
}
