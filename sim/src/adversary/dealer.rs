//! Deals polynomials of its own, and submits a log as soon as anyone would believe one.

use std::collections::BTreeMap;

use rand::RngExt;
use rota_core::fixtures::SeededEntropy;
use rota_core::{Commitment, Disk, Epoch, Point, Quorums, Seat, Signature, Table};
use rota_ms::{Deal, EpochMessage, Operation};
use rota_node::Message;
use rota_threshold::{DealerLog, Polynomial};

use super::{Act, Adversary, in_epoch};
use crate::Host;

#[derive(Clone, Copy, PartialEq)]
enum Trick {
    WrongPoints,
    WrongDegree,
    WrongSecret,
    TwoCommitments,
    WrongReveals,
}

struct Dealing {
    trick: Trick,
    receivers: Quorums,
    polynomials: [(Polynomial, Commitment); 2],
    acknowledgements: BTreeMap<Seat, Signature>,
}

impl Dealing {
    fn new(honest: &Deal, act: &mut Act) -> Self {
        use Trick::{TwoCommitments, WrongDegree, WrongPoints, WrongReveals, WrongSecret};
        let tricks = [WrongPoints, WrongDegree, WrongSecret, TwoCommitments, WrongReveals];
        let trick = tricks[act.rng.random_range(0..tricks.len())];
        let f = (honest.commitment.0.len() / 2) as u8;
        let name = format!("{}.share", act.config.epoch());
        let share: Option<Point> = Disk::new(act.disk.clone()).get(Table::Secrets, name.as_bytes());
        let degree = match trick {
            WrongDegree if act.rng.random() => f + 1,
            WrongDegree => f - 1,
            _ => f,
        };
        let mut entropy = SeededEntropy::boxed(act.rng.random());
        let polynomials = [(); 2].map(|()| {
            let secret = share.as_ref().filter(|_| trick != WrongSecret);
            let polynomial = Polynomial::random(secret, Quorums::tolerating(degree), &mut *entropy);
            let commitment = polynomial.commit();
            (polynomial, commitment)
        });
        Self {
            trick,
            receivers: Quorums::tolerating(f),
            polynomials,
            acknowledgements: BTreeMap::new(),
        }
    }

    fn deal(&self, deal: &mut Deal) {
        let other = usize::from(deal.receiver % 2 == 1);
        let (committed, dealt) = match self.trick {
            Trick::WrongPoints => (0, other),
            Trick::TwoCommitments => (other, other),
            _ => (0, 0),
        };
        deal.commitment = self.polynomials[committed].1.clone();
        deal.point = self.polynomials[dealt].0.point(deal.receiver);
    }

    /// It reveals the points of all who have not answered, however many those are.
    fn log(&self) -> DealerLog {
        let revealed = &self.polynomials[usize::from(self.trick == Trick::WrongReveals)].0;
        let seats = 0..self.receivers.size() as Seat;
        let silent = seats.filter(|seat| !self.acknowledgements.contains_key(seat));
        DealerLog {
            commitment: self.polynomials[0].1.clone(),
            acknowledgements: self.acknowledgements.clone(),
            reveals: silent.map(|seat| (seat, revealed.point(seat))).collect(),
        }
    }
}

#[derive(Default)]
pub struct BadDealer(BTreeMap<(Epoch, u8), Dealing>);

impl Adversary for BadDealer {
    fn receive(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some(&mut EpochMessage::Dealt { attempt, receiver, signature }) =
            in_epoch(&mut message)
            && let Some(dealing) = self.0.get_mut(&(act.config.epoch(), attempt))
            && dealing.acknowledgements.insert(receiver, signature).is_none()
        {
            let enough =
                if dealing.trick == Trick::WrongPoints { 1 } else { dealing.receivers.quorum() };
            if dealing.acknowledgements.len() == enough {
                act.submit(Operation::Log { attempt, log: dealing.log() });
            }
        }
        Some(message)
    }

    fn send(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some(EpochMessage::Deal(deal)) = in_epoch(&mut message) {
            let dealing = self.0.entry((act.config.epoch(), deal.attempt));
            dealing.or_insert_with(|| Dealing::new(deal, act)).deal(deal);
            act.lie(());
        }
        Some(message)
    }
}
