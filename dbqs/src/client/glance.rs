//! A cheap first try at a read phase, for rows and for calls that start together.
//!
//! As few members as will do are asked for the item's edition alone, and only one of them for the item.
//! If all give the same edition, that is the latest among them, and an honest member has checked its
//! signatures. Anything else ends the glance, and the phase starts again in full.

use rota_core::{Digest, Panels, PublicKey, Quorums, Time};

use super::phase::Step;
use crate::message::{Action, Reply};
use crate::{Edition, Item};

pub(super) struct Glance {
    /// Who is asked for the item and how, if the call needs it.
    supplier: Option<(PublicKey, Action)>,
    supplied: Option<Reply>,
    editions: Vec<(PublicKey, Option<Edition>)>,
    asked: usize,
    sent: Time,
    /// When enough had answered to include an honest member.
    pub witnessed: Time,
}

impl Glance {
    pub fn new(quorum: &[PublicKey], for_item: Option<Action>, now: Time) -> Self {
        Self {
            supplier: quorum.first().copied().zip(for_item),
            supplied: None,
            editions: Vec::with_capacity(quorum.len()),
            asked: quorum.len(),
            sent: now,
            witnessed: now,
        }
    }

    pub fn requests<'a>(
        &self,
        key: Digest,
        quorum: &'a [PublicKey],
    ) -> impl Iterator<Item = (&'a [PublicKey], Action)> {
        let (supplier, others) = quorum.split_at(usize::from(self.supplier.is_some()));
        let for_item = self.supplier.clone().map(|(_, action)| (supplier, action));
        for_item.into_iter().chain([(others, Action::ReadEdition(key))])
    }

    /// Counts one member's reply. `conclude` gets what all have agreed on, and fails if the item
    /// does not prove itself.
    pub fn take(
        &mut self,
        (from, reply): (PublicKey, Reply),
        quorums: Quorums,
        panels: &mut Panels,
        now: Time,
        conclude: impl FnOnce(Option<Edition>, Option<Reply>) -> Option<Step>,
    ) -> Step {
        let supplier = self.supplier.as_ref().map(|&(key, _)| key);
        let edition = match (&reply, supplier == Some(from)) {
            (Reply::Absent(_), _) => None,
            (Reply::Edition(edition), false) => Some(*edition),
            (Reply::Item(item @ Item::Object(..)), true) => item.edition(),
            (Reply::Columns(columns), true) => Some(Edition::Row(columns.digest())),
            _ => {
                panels.suspect([from], now);
                return Step::Again;
            }
        };
        if supplier == Some(from) {
            self.supplied = Some(reply);
        }
        self.editions.push((from, edition));
        if self.editions.len() == quorums.witnesses() {
            self.witnessed = now;
        }
        if self.editions.len() < self.asked {
            return Step::Wait;
        }
        panels.note_last(from, self.sent, self.witnessed, now);
        match self.supplier {
            Some((_, Action::ReadColumns(_))) => panels.strike_dissenters(&self.editions, now),
            _ => panels.suspect_dissenters(&self.editions, now),
        }
        if !self.editions.iter().all(|&(_, other)| other == edition) {
            return Step::Again;
        }
        conclude(edition, self.supplied.take()).unwrap_or_else(|| {
            panels.suspect(supplier, now);
            Step::Again
        })
    }
}
