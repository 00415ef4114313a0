//! Answers clients' questions.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{LinkId, Peer, Recipient, Refusal, Role, Standing, Time};

use super::Io;
use super::machine::Machine;
use crate::ledger::Operation;
use crate::message::{Answer, EpochMessage, Question};

const MAX_WAITING: usize = 256;

/// What admins have submitted and wait for a verdict on, and since when.
#[derive(Default)]
pub(super) struct Callers(BTreeMap<(LinkId, u64), (Operation, Time)>);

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
        let mut submit = |operation| match standing.require(Role::Admin) {
            Ok(()) if self.0.len() < MAX_WAITING => {
                self.0.entry((peer.link, id)).or_insert((operation, io.now));
                None
            }
            allowed => Some(allowed.and(Err(Refusal::PastLimit))),
        };
        let answer = match question {
            Question::HasChanges => Some(
                standing.require(Role::Reader).map(|()| Answer::HasChanges(machine.has_changes())),
            ),
            Question::Submit(certificate) => submit(Operation::Decree(*certificate)),
            Question::Motion(motion) => submit(Operation::Motion(motion)),
        };
        if let Some(answer) = answer {
            io.send(
                peer,
                EpochMessage::Tell { id, answer: answer.unwrap_or_else(Answer::Refused) },
            );
        }
    }

    pub fn submissions(&self) -> impl Iterator<Item = Operation> + '_ {
        self.0.values().map(|(operation, _)| operation.clone())
    }

    /// A raise is refused once the members have had `patience` to report their support for it.
    pub fn advance(&mut self, machine: &Machine, patience: Duration, io: &mut Io) {
        self.0.retain(|&(link, id), (operation, since)| {
            let lacks_support =
                operation.version() > machine.supported() && io.is_due(*since + patience);
            let verdict = machine.ledger().accepted().verdict_on(operation);
            let Some(verdict) = verdict.or(lacks_support.then_some(Err(Refusal::Unsupported)))
            else {
                return true;
            };
            let answer = verdict.map_or_else(Answer::Refused, |()| Answer::Accepted);
            io.send(Recipient::Link(link), EpochMessage::Tell { id, answer });
            false
        });
    }
}
