//! The digest read: a cheap first try at a read phase, for rows and for calls that start together.
//!
//! A bare quorum (f+1 for an eventual table) is asked for the record's version tag, and only one
//! member, the *supplier*, for the record itself. \[S17\] If all give the same tag, that version is
//! the latest among them, needs no write-back, and has had its signatures checked by an honest
//! member. Anything else ends the digest read, and the phase starts again with full replies. So a
//! liar can cost a read a second try, and cannot change its result.

use rota_core::{Digest, PublicKey, Quorums, ReadQuorums, Time};

use super::phase::Step;
use crate::message::{Action, Reply};
use crate::{Record, VersionTag};

/// The replies to one digest read so far.
pub(super) struct DigestRead {
    /// The member that is asked for the record, and the request for it. `None` if the call needs
    /// only the version.
    supplier: Option<(PublicKey, Action)>,
    /// The supplier's reply.
    supplied: Option<Reply>,
    /// The tag from each member that has answered; `None` from one that lacks the record.
    tags: Vec<(PublicKey, Option<VersionTag>)>,
    asked: usize,
    sent: Time,
    /// When f+1 had answered, and so at least one honest member.
    pub witnessed: Time,
}

impl DigestRead {
    pub fn new(quorum: &[PublicKey], for_record: Option<Action>, now: Time) -> Self {
        Self {
            supplier: quorum.first().copied().zip(for_record),
            supplied: None,
            tags: Vec::with_capacity(quorum.len()),
            asked: quorum.len(),
            sent: now,
            witnessed: now,
        }
    }

    /// The requests to send, each with the members that it is for.
    pub fn requests<'a>(
        &self,
        key: Digest,
        quorum: &'a [PublicKey],
    ) -> impl Iterator<Item = (&'a [PublicKey], Action)> {
        let (supplier, others) = quorum.split_at(usize::from(self.supplier.is_some()));
        let for_record = self.supplier.clone().map(|(_, action)| (supplier, action));
        for_record.into_iter().chain([(others, Action::ReadVersionTag(key))])
    }

    /// Counts one member's reply. Once all have given the same tag, `conclude` gets that tag and
    /// the supplier's reply, and returns `None` if the record is forged.
    pub fn take(
        &mut self,
        from: PublicKey,
        reply: Reply,
        quorums: Quorums,
        picker: &mut ReadQuorums,
        now: Time,
        conclude: impl FnOnce(Option<VersionTag>, Option<Reply>) -> Option<Step>,
    ) -> Step {
        let supplier = self.supplier.as_ref().map(|&(key, _)| key);
        let tag = match (&reply, supplier == Some(from)) {
            (Reply::Absent(_), _) => None,
            (Reply::VersionTag(tag), false) => Some(*tag),
            (Reply::Record(record @ Record::Object(..)), true) => record.version_tag(),
            (Reply::Columns(columns), true) => Some(VersionTag::Row(columns.digest())),
            _ => {
                picker.suspect([from], now);
                return Step::Again;
            }
        };
        if supplier == Some(from) {
            self.supplied = Some(reply);
        }
        self.tags.push((from, tag));
        if self.tags.len() == quorums.witnesses() {
            self.witnessed = now;
        }
        if self.tags.len() < self.asked {
            return Step::Wait;
        }
        picker.note_last(from, self.sent, self.witnessed, now);
        // Honest members often differ about a row that is being written, so there it takes repeated
        // dissent to become a suspect.
        match self.supplier {
            Some((_, Action::ReadColumns(_))) => picker.strike_dissenters(&self.tags, now),
            _ => picker.suspect_dissenters(&self.tags, now),
        }
        if !self.tags.iter().all(|&(_, other)| other == tag) {
            return Step::Again;
        }
        conclude(tag, self.supplied.take()).unwrap_or_else(|| {
            picker.suspect(supplier, now);
            Step::Again
        })
    }
}
