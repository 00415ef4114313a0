//! A client's questions to the committee. Each goes to every seat, again and again, until enough
//! seats agree on the answer.

use std::collections::BTreeMap;

use rota_core::{Config, Epoch, PublicKey, Quorums, Seat, Time};

use crate::message::{Answer, EpochMessage, Message, Question};
use crate::{Io, RESEND};

/// A question that has no outcome yet.
struct Pending {
    question: Question,
    /// The epoch whose committee was asked. Answers from two committees never add up.
    epoch: Option<Epoch>,
    answers: BTreeMap<Seat, Answer>,
    next_send: Time,
}

/// A client's pending questions, by the ids that it gave them.
#[derive(Default)]
pub struct Questions(BTreeMap<u64, Pending>);

impl Questions {
    pub fn ask(&mut self, id: u64, question: Question) {
        let pending =
            Pending { question, epoch: None, answers: BTreeMap::new(), next_send: Time::ZERO };
        self.0.insert(id, pending);
    }

    /// Drops a question. Returns whether it was a submission that had been sent, and so may yet
    /// take effect.
    pub fn cancel(&mut self, id: u64) -> bool {
        let pending = self.0.remove(&id);
        pending.is_some_and(|pending| {
            pending.epoch.is_some() && !matches!(pending.question, Question::HasChanges)
        })
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        for (&id, pending) in &mut self.0 {
            // The caller returns this answer together with the whole Config, so it waits for that.
            if matches!(pending.question, Question::HasChanges) && !config.is_whole() {
                continue;
            }
            if pending.epoch.replace(config.epoch()) != Some(config.epoch()) {
                (pending.answers, pending.next_send) = (BTreeMap::new(), Time::ZERO);
            }
            if io.every(RESEND, &mut pending.next_send) {
                let ask = EpochMessage::Ask { id, question: pending.question.clone() };
                io.broadcast(
                    config.header().committee_keys(),
                    Message::InEpoch(config.epoch(), ask),
                );
            }
        }
    }

    /// Returns the question that `message` settles, if any.
    pub fn handle(
        &mut self,
        config: &Config,
        from: PublicKey,
        message: &Message,
    ) -> Option<(u64, Answer)> {
        let &Message::InEpoch(epoch, EpochMessage::Tell { id, answer }) = message else {
            return None;
        };
        let pending = self.0.get_mut(&id).filter(|pending| pending.epoch == Some(epoch))?;
        let seat = config.header().seat(from).filter(|_| config.epoch() == epoch)?;
        pending.answers.insert(seat, answer);
        let answer = pending.outcome(answer, config.header().quorums())?;
        self.0.remove(&id);
        Some((id, answer))
    }
}

impl Pending {
    /// The outcome, if the `latest` answer completes one.
    ///
    /// A refusal needs f+1 seats, which include an honest one. An acceptance needs a quorum, so
    /// that any later quorum includes an honest seat that knows of it. That is why one seat's word
    /// within a quorum is enough to say that changes wait.
    fn outcome(&self, latest: Answer, quorums: Quorums) -> Option<Answer> {
        let count = |wanted| self.answers.values().filter(|&&answer| answer == wanted).count();
        let (yes, no) = (count(Answer::HasChanges(true)), count(Answer::HasChanges(false)));
        match (latest, &self.question) {
            (Answer::Refused(_), _) if count(latest) >= quorums.witnesses() => Some(latest),
            (Answer::Accepted, Question::Submit(_) | Question::AdminRequest(_))
                if count(latest) >= quorums.quorum() =>
            {
                Some(latest)
            }
            (_, Question::HasChanges) if yes + no >= quorums.quorum() => {
                Some(Answer::HasChanges(yes > 0))
            }
            _ => None,
        }
    }
}
