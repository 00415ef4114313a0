//! The threshold secrets on disk: the receiver's side of proactive resharing, and the erasure of
//! old shares.
//!
//! A receiver checks each dealer's point against its commitment, stores it, and acknowledges it.
//! When the next Config says which dealers count, the receiver interpolates their points into its
//! new share, and erases all older secrets. The erasure gives proactive security: an adversary that
//! breaks into a node later finds nothing of earlier epochs.

use rota_core::{
    Commitment, Config, Disk, Epoch, Incarnation, MAX_FAULTS, MemberId, Point, Quorums, Seat,
    SecretKey, Sharing, Signature, Table,
};
use rota_threshold::{Acknowledgement, PublicPolynomial, derive_share};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::epoch_state::{ATTESTORS_ATTEMPT, LAST_ATTEMPT};
use crate::message::Deal;

/// Starts the file names of the attestors' shares. All other names start with an epoch, by which
/// they are erased.
const ATTESTED: &str = "attested.";

/// The name of one secret. `epoch` is that of the committee that holds the share, or that deals.
#[derive(Clone, Copy)]
pub(crate) enum Secret {
    /// This node's share of the service key.
    Share { epoch: Epoch },
    /// This node's share of the key of the attestors that were born in `birth`. It outlasts epochs.
    Attested { birth: Epoch },
    /// The polynomial that this node deals from.
    Polynomial { epoch: Epoch, attempt: u8 },
    /// The log that this node has written as a dealer.
    Log { epoch: Epoch, attempt: u8 },
    /// The point that `dealer` has dealt to this node.
    Point { epoch: Epoch, attempt: u8, dealer: Seat },
}

impl Secret {
    fn file_name(self) -> String {
        match self {
            Self::Share { epoch } => format!("{epoch}.share"),
            Self::Attested { birth } => format!("{ATTESTED}{birth}.share"),
            Self::Polynomial { epoch, attempt } => format!("{epoch}.{attempt}.polynomial"),
            Self::Log { epoch, attempt } => format!("{epoch}.{attempt}.log"),
            Self::Point { epoch, attempt, dealer } => format!("{epoch}.{attempt}.{dealer}.point"),
        }
    }

    pub fn read<T: DeserializeOwned>(self, disk: &Disk) -> Option<T> {
        disk.get(Table::Secrets, self.file_name().as_bytes())
    }

    pub fn write<T: Serialize>(self, disk: &mut Disk, value: &T) {
        disk.put(Table::Secrets, self.file_name().as_bytes(), value);
    }
}

/// A point that this node has been dealt and has acknowledged, as it is stored.
#[derive(PartialEq, Serialize, Deserialize)]
struct KeptPoint {
    commitment: Commitment,
    receiver: Seat,
    point: Point,
}

/// \[S12\] Checks a dealt point, stores it, and returns the acknowledgement.
///
/// A receiver acknowledges one commitment for each dealer and attempt, and never overwrites a
/// point. Otherwise a dealer could log the first commitment and then replace the point, which would
/// leave the receiver without a share.
pub(crate) fn receive(
    config: &Config,
    dealer: Seat,
    deal: &Deal,
    key: &SecretKey,
    incarnation: Incarnation,
    disk: &mut Disk,
) -> Option<Signature> {
    let &Deal { attempt, receiver, ref commitment, ref point } = deal;
    let epoch = config.epoch();
    let secret = Secret::Point { epoch, attempt, dealer };
    let offered = KeptPoint { commitment: commitment.clone(), receiver, point: point.clone() };
    match secret.read::<KeptPoint>(disk) {
        Some(kept) if kept == offered => {}
        None if is_well_dealt(deal) => secret.write(disk, &offered),
        _ => return None,
    }
    let receipt = Acknowledgement { epoch, attempt, dealer, commitment, receiver, incarnation };
    Some(key.sign(config.cluster(), &receipt))
}

/// Whether the point lies on the committed polynomial. The bounds on the attempt and the degree
/// limit the files and the work that a faulty dealer can cause.
fn is_well_dealt(deal: &Deal) -> bool {
    (deal.attempt <= LAST_ATTEMPT || deal.attempt == ATTESTORS_ATTEMPT)
        && deal.commitment.0.len() <= Quorums::tolerating(MAX_FAULTS).quorum()
        && PublicPolynomial::parse(&deal.commitment)
            .is_some_and(|public| public.opens_to(deal.receiver, &deal.point))
}

/// Computes the share of `seat` in `config`'s committee, from the points that the committee before
/// it dealt.
pub(crate) fn derive(config: &Config, seat: Seat, disk: &Disk) -> Option<Point> {
    derive_from(&config.header().sharing, config.epoch(), seat, disk)
}

fn derive_from(sharing: &Sharing, since: Epoch, seat: Seat, disk: &Disk) -> Option<Point> {
    let (epoch, attempt) = (Epoch(since.0.checked_sub(1)?), sharing.attempt);
    derive_share(sharing, seat, |dealer| {
        let kept = Secret::Point { epoch, attempt, dealer }.read::<KeptPoint>(disk);
        kept.map(|kept| kept.point)
    })
}

/// \[S14\] Returns this node's share of the service key in `config`, if it has one, and erases all
/// older secrets. What was dealt for later committees stays. Runs for each new Config, and at
/// start-up.
pub(crate) fn rotate(config: &Config, me: MemberId, disk: &mut Disk) -> Option<Point> {
    let secret = Secret::Share { epoch: config.epoch() };
    let seat = config.header().committee.iter().position(|member| member.id == me);
    let share = seat.and_then(|seat| {
        secret.read(disk).or_else(|| {
            derive(config, seat as Seat, disk).inspect(|share| secret.write(disk, share))
        })
    });
    // The store syncs new secrets before it erases any, so a crash cannot lose both the points and
    // the share.
    erase_before(config.epoch(), disk);
    share
}

/// \[S14\] As [`rotate`], for a share of the attestors' key, which is erased as soon as the key has
/// been reshared.
pub(crate) fn rotate_attested(config: &Config, me: MemberId, disk: &mut Disk) -> Option<Point> {
    let attestors = config.header().attestors.as_ref()?;
    let secret = Secret::Attested { birth: attestors.birth };
    let seat = attestors.members.iter().position(|member| member.id == me);
    let share = seat.and_then(|seat| {
        let derive =
            |disk: &Disk| derive_from(&attestors.sharing, attestors.birth, seat as Seat, disk);
        secret.read(disk).or_else(|| derive(disk).inspect(|share| secret.write(disk, share)))
    });
    erase_attested(share.as_ref().map(|_| secret), disk);
    share
}

/// Erases every share of the attestors' key but `except`.
pub(crate) fn erase_attested(except: Option<Secret>, disk: &mut Disk) {
    for name in disk.keys(Table::Secrets, ATTESTED.as_bytes()) {
        if except.is_none_or(|kept| kept.file_name().as_bytes() != name) {
            disk.delete(Table::Secrets, &name);
        }
    }
}

/// Erases the shares, polynomials, logs and points of all epochs before `epoch`.
pub(crate) fn erase_before(epoch: Epoch, disk: &mut Disk) {
    for name in disk.keys(Table::Secrets, b"") {
        let made_in =
            str::from_utf8(&name).ok().and_then(|name| name.split('.').next()?.parse().ok());
        if made_in.is_some_and(|made_in| Epoch(made_in) < epoch) {
            disk.delete(Table::Secrets, &name);
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Settings, fixtures};
    use rota_threshold::Polynomial;

    use super::*;

    #[test]
    fn a_receiver_acknowledges_one_checked_commitment_for_each_dealer_and_attempt() {
        let (config, mut env) =
            (fixtures::genesis(4, Settings::default(), 0).config(), fixtures::env(0));
        let mut deal = |attempt| {
            let polynomial = Polynomial::random(None, Quorums::tolerating(1), &mut *env.entropy);
            Deal {
                attempt,
                receiver: 2,
                commitment: polynomial.commit(),
                point: polynomial.point(2),
            }
        };
        let (first, second, redrawn, endless) = (deal(0), deal(0), deal(1), deal(LAST_ATTEMPT + 1));
        let wrong = Deal { point: second.point.clone(), ..first.clone() };
        for (dealer, deal, is_acknowledged) in [
            (0, &wrong, false),
            (0, &first, true),
            (0, &second, false),
            (0, &first, true),
            (1, &second, true),
            (0, &redrawn, true),
            (0, &endless, false),
        ] {
            let (key, incarnation) = (fixtures::key(2), Incarnation([0; 16]));
            let receipt = receive(&config, dealer, deal, &key, incarnation, &mut env.disk);
            assert_eq!(receipt.is_some(), is_acknowledged);
        }
    }
}
