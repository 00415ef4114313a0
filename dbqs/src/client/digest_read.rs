//! A cheap first try at a read phase, for rows and for calls that start together.
//!
//! As few members as will do are asked for the record's version tag alone, and only one of them for the record.
//! If all give the same version tag, that is the latest among them, and an honest member has checked its
//! signatures. Anything else ends the digest read, and the phase starts again in full.

use rota_core::{Digest, PublicKey, Quorums, ReadQuorums, Time};

use super::phase::Step;
use crate::message::{Action, Reply};
use crate::{Record, VersionTag};

pub(super) struct DigestRead {
    /// Who is asked for the record and how, if the call needs it.
    supplier: Option<(PublicKey, Action)>,
    supplied: Option<Reply>,
    version_tags: Vec<(PublicKey, Option<VersionTag>)>,
    asked: usize,
    sent: Time,
    /// When enough had answered to include an honest member.
    pub witnessed: Time,
}

impl DigestRead {
    pub fn new(quorum: &[PublicKey], for_record: Option<Action>, now: Time) -> Self {
        Self {
            supplier: quorum.first().copied().zip(for_record),
            supplied: None,
            version_tags: Vec::with_capacity(quorum.len()),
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
        let for_record = self.supplier.clone().map(|(_, action)| (supplier, action));
        for_record.into_iter().chain([(others, Action::ReadVersionTag(key))])
    }

    /// Counts one member's reply. `conclude` gets what all have agreed on, and fails if the record
    /// does not prove itself.
    pub fn take(
        &mut self,
        (from, reply): (PublicKey, Reply),
        quorums: Quorums,
        read_quorums: &mut ReadQuorums,
        now: Time,
        conclude: impl FnOnce(Option<VersionTag>, Option<Reply>) -> Option<Step>,
    ) -> Step {
        let supplier = self.supplier.as_ref().map(|&(key, _)| key);
        let version_tag = match (&reply, supplier == Some(from)) {
            (Reply::Absent(_), _) => None,
            (Reply::VersionTag(version_tag), false) => Some(*version_tag),
            (Reply::Record(record @ Record::Object(..)), true) => record.version_tag(),
            (Reply::Columns(columns), true) => Some(VersionTag::Row(columns.digest())),
            _ => {
                read_quorums.suspect([from], now);
                return Step::Again;
            }
        };
        if supplier == Some(from) {
            self.supplied = Some(reply);
        }
        self.version_tags.push((from, version_tag));
        if self.version_tags.len() == quorums.witnesses() {
            self.witnessed = now;
        }
        if self.version_tags.len() < self.asked {
            return Step::Wait;
        }
        read_quorums.note_last(from, self.sent, self.witnessed, now);
        match self.supplier {
            Some((_, Action::ReadColumns(_))) => {
                read_quorums.strike_dissenters(&self.version_tags, now)
            }
            _ => read_quorums.suspect_dissenters(&self.version_tags, now),
        }
        if !self.version_tags.iter().all(|&(_, other)| other == version_tag) {
            return Step::Again;
        }
        conclude(version_tag, self.supplied.take()).unwrap_or_else(|| {
            read_quorums.suspect(supplier, now);
            Step::Again
        })
    }
}
