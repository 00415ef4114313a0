//! A cheap first try at a read phase, for calls that start together.
//!
//! A bare quorum is asked for the object's version alone, and only one of them for the object. If all
//! give the same version, that is the highest of a quorum, and an honest member has checked its
//! signature. Anything else ends the glance, and the phase starts again in full.

use rota_core::{Digest, Panels, PublicKey, Quorums, Time};

use super::phase::Step;
use crate::message::{Action, Reply};
use crate::{Item, Version};

pub(super) struct Glance {
    /// Who is asked for the object, if the call needs it.
    supplier: Option<PublicKey>,
    item: Option<Item>,
    versions: Vec<(PublicKey, Option<Version>)>,
    sent: Time,
    /// When enough had answered to include an honest member.
    pub witnessed: Time,
}

impl Glance {
    pub fn new(quorum: &[PublicKey], needs_item: bool, now: Time) -> Self {
        let supplier = quorum.first().copied().filter(|_| needs_item);
        Self {
            supplier,
            item: None,
            versions: Vec::with_capacity(quorum.len()),
            sent: now,
            witnessed: now,
        }
    }

    pub fn requests<'a>(
        &self,
        key: Digest,
        quorum: &'a [PublicKey],
    ) -> [(&'a [PublicKey], Action); 2] {
        let (supplier, others) = quorum.split_at(usize::from(self.supplier.is_some()));
        [(supplier, Action::Read(key)), (others, Action::ReadVersion(key))]
    }

    /// Counts one member's reply. `conclude` gets what all have agreed on, and fails if the object
    /// does not prove itself.
    pub fn take(
        &mut self,
        (from, reply): (PublicKey, Reply),
        quorums: Quorums,
        panels: &mut Panels,
        now: Time,
        conclude: impl FnOnce(Option<Version>, Option<Item>) -> Option<Step>,
    ) -> Step {
        let version = match (reply, self.supplier == Some(from)) {
            (Reply::Absent, _) => None,
            (Reply::Version(version), false) => Some(version),
            (Reply::Item(item @ Item::Object(..)), true) => self.item.insert(item).version(),
            _ => {
                panels.suspect([from], now);
                return Step::Again;
            }
        };
        self.versions.push((from, version));
        if self.versions.len() == quorums.witnesses() {
            self.witnessed = now;
        }
        if self.versions.len() < quorums.quorum() {
            return Step::Wait;
        }
        panels.note_last(from, self.sent, self.witnessed, now);
        if !self.versions.iter().all(|&(_, other)| other == version) {
            panels.suspect_dissenters(&self.versions, now);
            return Step::Again;
        }
        conclude(version, self.item.take()).unwrap_or_else(|| {
            panels.suspect(self.supplier, now);
            Step::Again
        })
    }
}
