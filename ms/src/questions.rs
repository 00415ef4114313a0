//! A client's questions to the committee.

use std::collections::BTreeMap;

use rota_core::{Config, Epoch, PublicKey, Quorums, Seat, Time};

use crate::message::{Answer, EpochMessage, Message, Question};
use crate::{Io, RESEND};

struct Open {
    question: Question,
    /// Whose committee was asked. Answers from two epochs never add up.
    epoch: Option<Epoch>,
    answers: BTreeMap<Seat, Answer>,
    next_send: Time,
}

#[derive(Default)]
pub struct Questions(BTreeMap<u64, Open>);

impl Questions {
    pub fn ask(&mut self, id: u64, question: Question) {
        let open = Open { question, epoch: None, answers: BTreeMap::new(), next_send: Time::ZERO };
        self.0.insert(id, open);
    }

    /// Whether the question may have changed something.
    pub fn cancel(&mut self, id: u64) -> bool {
        let open = self.0.remove(&id);
        open.is_some_and(|open| {
            open.epoch.is_some() && !matches!(open.question, Question::HasChanges)
        })
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        for (&id, open) in &mut self.0 {
            // Its answer comes with the Config.
            if matches!(open.question, Question::HasChanges) && !config.is_whole() {
                continue;
            }
            if open.epoch.replace(config.epoch()) != Some(config.epoch()) {
                (open.answers, open.next_send) = (BTreeMap::new(), Time::ZERO);
            }
            if io.every(RESEND, &mut open.next_send) {
                let ask = EpochMessage::Ask { id, question: open.question.clone() };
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
        let open = self.0.get_mut(&id).filter(|open| open.epoch == Some(epoch))?;
        let seat = config.header().seat(from).filter(|_| config.epoch() == epoch)?;
        open.answers.insert(seat, answer);
        let answer = open.outcome(answer, config.header().quorums())?;
        self.0.remove(&id);
        Some((id, answer))
    }
}

impl Open {
    /// A certificate is accepted on a quorum's word, so any later quorum includes an honest member
    /// that knows of it. One member's word is therefore enough to say that changes wait.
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
