//! Answers clients' questions.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{Caller, LinkId, Recipient, Refusal, Role, Time};

use super::Io;
use super::machine::Machine;
use crate::epoch_state::Operation;
use crate::message::{Answer, EpochMessage, Question};

const MAX_WAITING: usize = 256;

/// An admin's connection, and the number of its question.
type Asker = (LinkId, u64);

#[derive(Default)]
pub(super) struct Callers {
    /// What admins have submitted and wait for a verdict on, and since when.
    waiting: BTreeMap<Asker, (Operation, Time)>,
    /// The latest whose raise this seat has refused. A repeat that has crossed the refusal must not ask anew.
    refused: VecDeque<Asker>,
}

impl Callers {
    pub fn has_refused(&self, asker: Asker) -> bool {
        self.refused.contains(&asker)
    }

    pub fn handle_ask(
        &mut self,
        Caller { peer, standing }: Caller,
        id: u64,
        question: Question,
        machine: &mut Machine,
        io: &mut Io,
    ) {
        let mut submit = |operation| match standing.require(Role::Admin) {
            Ok(()) if self.has_refused((peer.link, id)) => Some(Err(Refusal::Unsupported)),
            Ok(()) if self.waiting.len() < MAX_WAITING => {
                self.waiting.entry((peer.link, id)).or_insert((operation, io.now));
                None
            }
            allowed => Some(allowed.and(Err(Refusal::PastLimit))),
        };
        let answer = match question {
            Question::HasChanges => Some(
                standing.require(Role::Reader).map(|()| Answer::HasChanges(machine.has_changes())),
            ),
            Question::Submit(certificate) => submit(Operation::Certificate(*certificate)),
            Question::AdminRequest(admin_request) => submit(Operation::AdminRequest(admin_request)),
        };
        if let Some(answer) = answer {
            io.send(
                peer,
                EpochMessage::Tell { id, answer: answer.unwrap_or_else(Answer::Refused) },
            );
        }
    }

    pub fn submissions(&self) -> impl Iterator<Item = Operation> + '_ {
        self.waiting.values().map(|(operation, _)| operation.clone())
    }

    /// A raise is refused once the members have had `timeout` to report their support for it. Returns whether
    /// it has just refused the last raise that was waiting.
    pub fn advance(&mut self, machine: &Machine, timeout: Duration, io: &mut Io) -> bool {
        let known = self.refused.len();
        self.waiting.retain(|&(link, id), (operation, since)| {
            let lacks_support =
                operation.version() > machine.supported() && io.is_due(*since + timeout);
            let verdict = machine.epoch_state().accepted().verdict_on(operation);
            let Some(verdict) = verdict.or(lacks_support.then_some(Err(Refusal::Unsupported)))
            else {
                return true;
            };
            if verdict == Err(Refusal::Unsupported) {
                self.refused.push_back((link, id));
            }
            let answer = verdict.map_or_else(Answer::Refused, |()| Answer::Accepted);
            io.send(Recipient::Link(link), EpochMessage::Tell { id, answer });
            false
        });
        let has_refused = self.refused.len() > known;
        self.refused.drain(..self.refused.len().saturating_sub(MAX_WAITING));
        has_refused && self.waiting.values().all(|(it, _)| it.version() <= machine.supported())
    }
}
