//! A seat's answers to clients' questions.
//!
//! An admin's submission waits here, and the seat keeps asking for it to be ordered, until the
//! epoch state has a verdict on it. Each seat answers for itself, and the client counts the answers
//! (see `questions`).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{Caller, LinkId, Recipient, Refusal, Role, Time};

use super::Io;
use super::machine::Machine;
use crate::epoch_state::Operation;
use crate::message::{Answer, EpochMessage, Question};

/// How many submissions may wait, and how many refusals of a raise are remembered.
const MAX_WAITING: usize = 256;

/// An admin's connection, and the number of its question.
type Asker = (LinkId, u64);

#[derive(Default)]
pub(super) struct Callers {
    /// The submissions that have no verdict yet, and when each arrived.
    waiting: BTreeMap<Asker, (Operation, Time)>,
    /// \[S32\] The latest askers whose raise of the version this seat has refused. A retransmission
    /// that crosses the refusal must not start a new poll, since the admin may already take the
    /// refusal for final.
    refused: VecDeque<Asker>,
}

impl Callers {
    pub fn has_refused(&self, asker: Asker) -> bool {
        self.refused.contains(&asker)
    }

    /// Answers a question at once, or puts a submission among those that wait.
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
            // The status shows no data, so it takes no scope.
            Question::HasChanges => {
                let allowed =
                    if standing.is_scoped() { Ok(()) } else { standing.require(Role::Reader) };
                Some(allowed.map(|()| Answer::HasChanges(machine.has_changes())))
            }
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

    /// Answers each submission that now has a verdict. A raise is refused if the members have not
    /// all reported their support within `timeout`. Returns whether the last waiting raise has just
    /// been refused, which ends the poll.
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
