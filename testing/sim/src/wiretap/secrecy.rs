//! Whether the liars, pooling all that they have seen in every epoch, can compute the service key.
//!
//! Every share and every dealt point is a linear form in the coefficients that the dealers drew. The liars
//! know the forms that were sent to them, that were on their disks when they were taken over, that they
//! dealt, and that anybody's log has revealed, chosen or not. They know the key if it is a linear
//! combination of those. Commitments and signatures are taken to tell them nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rota_core::{Commitment, Config, Disk, Epoch, Point, PublicKey, Seat, Table};
use rota_ms::{EpochMessage, Operation};
use rota_node::Message;

use super::Party;
use super::span::{Form, Span, divide, multiply, subtract};
use crate::Verdict;
use crate::checks::ensure;

/// Later numbers are for the key of attested storage.
const LAST_ATTEMPT: u8 = 3;

/// A polynomial's coefficient: the dealers' epoch, the attempt, the dealer and the power.
type Unknown = (Epoch, u8, Seat, usize);
type Polynomial = Vec<Form<Unknown>>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Who {
    Key(PublicKey),
    Seat(Seat),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fact {
    Share,
    /// All of a dealing.
    Polynomial {
        attempt: u8,
    },
    /// `size` is the number of the polynomial's coefficients.
    Point {
        attempt: u8,
        size: usize,
        receiver: Seat,
    },
}

/// Each fact is about one member of one epoch's committee.
#[derive(Default)]
pub(crate) struct Secrecy(BTreeSet<(Epoch, Who, Fact)>);

impl Secrecy {
    /// A node has sent this to anyone.
    pub(super) fn hear(&mut self, sender: &Party, message: &Message) {
        let &Message::Ms(rota_ms::Message::InEpoch(epoch, ref message)) = message else { return };
        match message {
            EpochMessage::Deal(deal) if sender.is_liar => {
                let fact = Fact::Polynomial { attempt: deal.attempt };
                self.0.insert((epoch, Who::Key(sender.id.key), fact));
            }
            EpochMessage::Submit(request) => {
                if let &Operation::Log { attempt, ref log } = &request.body.operation {
                    let size = log.commitment.0.len();
                    let point = |&receiver| Fact::Point { attempt, size, receiver };
                    let about = |fact| (epoch, Who::Key(request.signer), fact);
                    self.0.extend(log.reveals.keys().map(point).map(about));
                }
            }
            _ => {}
        }
    }

    /// A liar has received this.
    pub fn overhear(&mut self, from: PublicKey, message: &Message) {
        if let Message::Ms(rota_ms::Message::InEpoch(epoch, EpochMessage::Deal(deal))) = message {
            let (attempt, size, receiver) = (deal.attempt, deal.commitment.0.len(), deal.receiver);
            self.0.insert((*epoch, Who::Key(from), Fact::Point { attempt, size, receiver }));
        }
    }

    /// The node with this key and disk has been taken over.
    pub fn steal(&mut self, owner: PublicKey, disk: &Disk) {
        let fact = |name: &[u8]| {
            let parts: Vec<_> = str::from_utf8(name).ok()?.split('.').collect();
            let (who, fact) = match parts[1..] {
                ["share"] => (Who::Key(owner), Fact::Share),
                [attempt, "polynomial"] => {
                    (Who::Key(owner), Fact::Polynomial { attempt: attempt.parse().ok()? })
                }
                [attempt, dealer, "point"] => {
                    let (commitment, receiver, _): (Commitment, _, Point) =
                        disk.get(Table::Secrets, name)?;
                    let (attempt, size) = (attempt.parse().ok()?, commitment.0.len());
                    (Who::Seat(dealer.parse().ok()?), Fact::Point { attempt, size, receiver })
                }
                _ => return None,
            };
            Some((Epoch(parts[0].parse().ok()?), who, fact))
        };
        self.0.extend(disk.keys(Table::Secrets, b"").iter().filter_map(|name| fact(name)));
    }

    /// `configs` are all from the genesis on. Returns how many shares the liars can compute.
    pub fn check<'a>(&self, configs: impl Iterator<Item = &'a Arc<Config>>) -> Verdict<usize> {
        let (mut known, mut sharings) = (Span::new(), Sharings::default());
        let configs: BTreeMap<_, _> = configs.map(|config| (config.epoch(), config)).collect();
        for config in configs.values().filter(|config| config.epoch() > Epoch::GENESIS) {
            sharings.conclude(config).for_each(|revealed| known.insert(revealed));
        }
        for &(epoch, who, fact) in &self.0 {
            let seat = match who {
                Who::Key(key) => configs.get(&epoch).and_then(|config| config.header().seat(key)),
                Who::Seat(seat) => Some(seat),
            };
            let forms = seat.map(|seat| sharings.forms(epoch, seat, fact)).unwrap_or_default();
            forms.into_iter().for_each(|form| known.insert(form));
        }
        let mut shares = 0;
        for (epoch, sharing) in &sharings.0 {
            ensure(!known.contains(sharing[0].clone()), || {
                "the liars can compute the service key".into()
            })?;
            let seats = 0..configs[epoch].header().committee.len() as Seat;
            shares += seats.filter(|&seat| known.contains(evaluate(sharing, seat))).count();
        }
        Ok(shares)
    }
}

/// For each epoch, the polynomial on which its committee's shares lie.
#[derive(Default)]
struct Sharings(BTreeMap<Epoch, Polynomial>);

impl Sharings {
    /// A dealer's constant is its share, or at the genesis a secret of its own.
    fn dealing(&self, epoch: Epoch, attempt: u8, dealer: Seat, size: usize) -> Polynomial {
        let coefficient = |power| match self.0.get(&epoch) {
            Some(sharing) if power == 0 => evaluate(sharing, dealer),
            _ => Form::of((epoch, attempt, dealer, power)),
        };
        (0..size).map(coefficient).collect()
    }

    /// Interpolates the dealings that `config` has chosen, and returns the points that it reveals.
    fn conclude(&mut self, config: &Config) -> impl Iterator<Item = Form<Unknown>> + use<> {
        let (sharing, epoch) = (&config.header().sharing, Epoch(config.epoch().0 - 1));
        let size = sharing.public.0.len();
        let (mut dealings, mut revealed) = (Vec::new(), Vec::new());
        for dealer in &sharing.dealers {
            let dealing = self.dealing(epoch, sharing.attempt, dealer.seat, size);
            revealed.extend(dealer.reveals.keys().map(|&seat| evaluate(&dealing, seat)));
            let others = sharing.dealers.iter().filter(|other| other.seat != dealer.seat);
            let lagrange = others.map(|other| abscissa(other.seat)).fold(1, |weight, other| {
                multiply(weight, divide(other, subtract(other, abscissa(dealer.seat))))
            });
            dealings.push((lagrange, dealing));
        }
        let coefficient = |power: usize| {
            Form::sum(dealings.iter().map(|(weight, dealing)| (*weight, &dealing[power])))
        };
        self.0.insert(config.epoch(), (0..size).map(coefficient).collect());
        revealed.into_iter()
    }

    fn forms(&self, epoch: Epoch, seat: Seat, fact: Fact) -> Vec<Form<Unknown>> {
        match fact {
            Fact::Polynomial { attempt } | Fact::Point { attempt, .. }
                if attempt > LAST_ATTEMPT =>
            {
                Vec::new()
            }
            Fact::Share => Vec::from_iter(self.0.get(&epoch).map(|it| evaluate(it, seat))),
            Fact::Polynomial { attempt } => {
                let size = self.0.get(&epoch.next()).map_or(1, Vec::len);
                self.dealing(epoch, attempt, seat, size)
            }
            Fact::Point { attempt, size, receiver } => {
                vec![evaluate(&self.dealing(epoch, attempt, seat, size), receiver)]
            }
        }
    }
}

fn abscissa(seat: Seat) -> u64 {
    u64::from(seat) + 1
}

fn evaluate(polynomial: &Polynomial, seat: Seat) -> Form<Unknown> {
    let powers = std::iter::successors(Some(1), |&power| Some(multiply(power, abscissa(seat))));
    Form::sum(powers.zip(polynomial))
}
