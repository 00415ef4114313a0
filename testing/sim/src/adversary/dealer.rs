//! Deals polynomials of its own, and submits a log as soon as anyone would believe one.

use std::collections::BTreeMap;

use clap::ValueEnum;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::fixtures::SeededEntropy;
use rota_core::{Commitment, Disk, Epoch, Point, Quorums, Seat, Signature, Table};
use rota_ms::{Deal, EpochMessage, Operation};
use rota_node::Message;
use rota_threshold::{DealerLog, Polynomial};

use super::{Act, Adversary, in_epoch};
use crate::Host;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Trick {
    WrongPoints,
    WrongDegree,
    WrongSecret,
    TwoCommitments,
    WrongReveals,
    /// It reveals every point, and waits for nobody.
    AllReveals,
    /// It leaves a seat without a point, and acknowledges in that seat's name.
    FalseAcknowledgement,
}

struct Dealing {
    trick: Trick,
    receivers: Quorums,
    /// The seat that some tricks deal nothing.
    slighted: Seat,
    polynomials: [(Polynomial, Commitment); 2],
    acknowledgements: BTreeMap<Seat, Signature>,
}

impl Dealing {
    fn new(honest: &Deal, act: &mut Act) -> Self {
        use Trick::{WrongDegree, WrongSecret};
        let trick = *Trick::value_variants().choose(act.rng).expect("there are some");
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
            slighted: act.rng.random_range(0..=3 * Seat::from(f)),
            polynomials,
            acknowledgements: BTreeMap::new(),
        }
    }

    /// What the receiver is sent.
    fn deals(&self, honest: &Deal) -> Vec<Deal> {
        let deal = |committed: usize, dealt: usize| Deal {
            commitment: self.polynomials[committed].1.clone(),
            point: self.polynomials[dealt].0.point(honest.receiver),
            ..honest.clone()
        };
        match self.trick {
            Trick::WrongPoints => vec![deal(0, usize::from(honest.receiver % 2 == 1))],
            Trick::TwoCommitments => vec![deal(0, 0), deal(1, 1)],
            Trick::WrongReveals | Trick::FalseAcknowledgement
                if honest.receiver == self.slighted =>
            {
                Vec::new()
            }
            _ => vec![deal(0, 0)],
        }
    }

    /// How many acknowledgements it waits for.
    fn enough(&self) -> usize {
        if self.trick == Trick::AllReveals { 1 } else { self.receivers.quorum() }
    }

    /// It reveals the points of all who have not answered, however many those are.
    fn log(&self) -> DealerLog {
        let revealed = &self.polynomials[usize::from(self.trick == Trick::WrongReveals)].0;
        let mut acknowledgements = self.acknowledgements.clone();
        if self.trick == Trick::FalseAcknowledgement {
            acknowledgements
                .extend(self.acknowledgements.values().next().map(|&any| (self.slighted, any)));
        }
        let seats = 0..self.receivers.size() as Seat;
        let silent = seats.filter(|seat| !acknowledgements.contains_key(seat));
        let reveals = silent.map(|seat| (seat, revealed.point(seat))).collect();
        DealerLog { commitment: self.polynomials[0].1.clone(), acknowledgements, reveals }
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
            && dealing.acknowledgements.len() == dealing.enough()
        {
            act.submit(Operation::Log { attempt, log: dealing.log() });
        }
        Some(message)
    }

    fn send(&mut self, to: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        let Some(EpochMessage::Deal(honest)) = in_epoch(&mut message) else { return Some(message) };
        let epoch = act.config.epoch();
        let dealing = self.0.entry((epoch, honest.attempt));
        for deal in dealing.or_insert_with(|| Dealing::new(honest, act)).deals(honest) {
            act.send(to, Message::Ms(rota_ms::Message::InEpoch(epoch, EpochMessage::Deal(deal))));
        }
        act.lie(None)
    }
}
