//! Digest replies, as in PBFT, from version 2 on: one member sends a large reply to a read, and the others its hash.
//!
//! A digest becomes its sender's reply once the bytes with that hash have come from any member, and then counts as
//! any reply does. If the one sender is silent, or others disagree with it, the read goes on without digests.

use bytes::Bytes;
use rota_core::{Digest, PublicKey, Quorums, Time};

use crate::message::ReplyDigest;
use crate::request::{Outcome, Reply};

/// One read's digests.
#[derive(Default)]
pub(super) struct Digests {
    /// The member that was last asked for the whole reply, if the others were not.
    pub sender: Option<PublicKey>,
    /// Whether digests have let this read down, so that it asks everyone for the whole reply.
    pub have_failed: bool,
    /// Each member's latest digest, unless it has become a reply.
    unmatched: Vec<(PublicKey, ReplyDigest)>,
    /// When f+1 digests were first waiting. One of those is honest, so the reply was ready by then.
    pub witnessed: Option<Time>,
    /// The members' current replies that have been hashed.
    hashed: Vec<(Bytes, Digest)>,
}

impl Digests {
    /// How many members' digests match no reply.
    pub fn unmatched(&self) -> usize {
        self.unmatched.len()
    }

    /// Whether the read still goes by digests, and some wait for their bytes.
    pub fn are_waiting(&self) -> bool {
        self.sender.is_some() && !self.unmatched.is_empty()
    }

    /// Forgets what has been heard. Replies count within one group, and so do digests.
    pub fn clear(&mut self) {
        *self = Self { have_failed: self.have_failed, ..Self::default() };
    }

    pub fn hear(&mut self, from: PublicKey, digest: ReplyDigest, quorums: Quorums, now: Time) {
        self.unmatched.retain(|(member, _)| *member != from);
        self.unmatched.push((from, digest));
        if self.unmatched.len() >= quorums.witnesses() {
            self.witnessed.get_or_insert(now);
        }
    }

    /// Takes out the digests whose bytes are among `replies`, as their senders' replies.
    pub fn expand<'a>(
        &mut self,
        replies: impl Iterator<Item = &'a Reply>,
    ) -> Vec<(PublicKey, Reply)> {
        let earlier = std::mem::take(&mut self.hashed);
        for reply in replies {
            let Outcome::Done(bytes) = &reply.outcome else { continue };
            let mut known = earlier.iter().chain(&self.hashed);
            let known = known.find(|(known, _)| std::ptr::eq(&known[..], &bytes[..]));
            let digest = known.map_or_else(|| ReplyDigest::hash(bytes), |&(_, digest)| digest);
            self.hashed.push((bytes.clone(), digest));
        }
        let mut expanded = Vec::new();
        self.unmatched.retain(|&(member, ReplyDigest { id, sequence, stamp, digest })| {
            // [S50] A member vouches only for the bytes that have its digest, and with its own stamp.
            let found = self.hashed.iter().find(|(_, hash)| *hash == digest);
            let outcome = found.map(|(bytes, _)| Outcome::Done(bytes.clone()));
            expanded
                .extend(outcome.map(|outcome| (member, Reply { id, sequence, stamp, outcome })));
            found.is_none()
        });
        expanded
    }
}
