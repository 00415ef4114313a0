//! The members that have been caught lying, and the pardons that they have had.
//!
//! Both are in an extension of the header that a reader may ignore. What a suspension does to
//! groups and committees shows in the member's own entry, so release 1's clients need not know of it.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::header::Header;
use crate::{Digest, Epoch, Extension, Extensions, PublicKey, codec};

/// The limits on suspended members and on remembered pardons. Together they keep the extension,
/// which every client fetches in every epoch, under 8 KiB.
pub const MAX_SUSPENDED: usize = 64;
const MAX_PARDONS: usize = 64;

/// What a member was suspended for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Offence {
    TwoVotes,
    /// A timeout that reports a lower QC than one of its signer's votes stood on.
    FalseTimeout,
    InvalidLog,
    FalseCoin,
    /// Lies that leave no signature, of which f_ms+1 seats have each seen one.
    WitnessedLies,
}

impl Offence {
    /// The offence's name for programs.
    pub fn name(self) -> &'static str {
        match self {
            Self::TwoVotes => "two_votes",
            Self::FalseTimeout => "false_timeout",
            Self::InvalidLog => "invalid_log",
            Self::FalseCoin => "false_coin",
            Self::WitnessedLies => "witnessed_lies",
        }
    }
}

/// Each text completes the sentence "It …".
impl fmt::Display for Offence {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::TwoVotes => "voted for two blocks at one position",
            Self::FalseTimeout => "hid from a view change a block that it had voted to commit",
            Self::InvalidLog => "signed an invalid log as a dealer of the service key",
            Self::FalseCoin => "vouched for a false coin",
            Self::WitnessedLies => "lied to more seats of the committee than can be faulty",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspension {
    /// The first epoch whose Config lists it.
    pub since: Epoch,
    pub offence: Offence,
    /// The digest of the proof, which every node keeps. `None` if there is only the committee's word.
    pub proof: Option<Digest>,
    /// Whether a pardon makes the member eligible again.
    pub was_eligible: bool,
}

/// One header's suspensions and pardons.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspensions {
    members: BTreeMap<PublicKey, Suspension>,
    /// The first epoch of each member's latest pardon.
    pardons: BTreeMap<PublicKey, Epoch>,
    /// The epoch of the latest pardon that has been dropped for want of room. It then holds for
    /// everyone, which loses old evidence and never lets any count twice.
    amnesty: Epoch,
}

impl Suspensions {
    pub fn get(&self, key: PublicKey) -> Option<&Suspension> {
        self.members.get(&key)
    }

    pub fn contains(&self, key: PublicKey) -> bool {
        self.members.contains_key(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PublicKey, &Suspension)> {
        self.members.iter().map(|(&key, suspension)| (key, suspension))
    }

    /// The first epoch of the member's latest pardon, if that is remembered.
    pub fn pardoned_in(&self, key: PublicKey) -> Option<Epoch> {
        self.pardons.get(&key).copied()
    }

    /// \[S70\] Whether an offence that may be as old as `epoch` has yet to be answered for: the
    /// member is not suspended, and has not been pardoned since.
    pub fn is_unanswered(&self, key: PublicKey, epoch: Epoch) -> bool {
        let forgiven_before = self.pardoned_in(key).unwrap_or_default().max(self.amnesty);
        !self.contains(key) && epoch >= forgiven_before
    }

    pub fn has_room(&self) -> bool {
        self.members.len() < MAX_SUSPENDED
    }

    pub fn suspend(&mut self, key: PublicKey, suspension: Suspension) {
        assert!(self.has_room(), "the committee suspends no member past the limit");
        self.members.insert(key, suspension);
    }

    /// Lifts a suspension from `epoch` on, and forgives all that came before.
    pub fn pardon(&mut self, key: PublicKey, epoch: Epoch) {
        self.members.remove(&key);
        self.pardons.insert(key, epoch);
        if self.pardons.len() > MAX_PARDONS
            && let Some((&key, &oldest)) = self.pardons.iter().min_by_key(|&(_, &epoch)| epoch)
        {
            self.pardons.remove(&key);
            self.amnesty = self.amnesty.max(oldest);
        }
    }

    /// Drops all about the keys for which `is_gone` holds.
    pub fn forget(&mut self, is_gone: impl Fn(PublicKey) -> bool) {
        self.members.retain(|&key, _| !is_gone(key));
        self.pardons.retain(|&key, _| !is_gone(key));
    }

    /// Writes them into a header's extensions, in place of whatever has their tag.
    pub fn store(&self, extensions: &mut Extensions) {
        let tag = Extension::SUSPENSIONS;
        if *self == Self::default() {
            extensions.remove(tag);
        } else {
            extensions.set(Extension { tag, is_required: false, data: codec::pack(self) });
        }
    }
}

impl Header {
    /// Decodes the list, so call it once for many members.
    pub fn suspensions(&self) -> Suspensions {
        let extension = self.extensions.get(Extension::SUSPENSIONS);
        extension.and_then(|it| codec::unpack(&it.data).ok()).unwrap_or_default()
    }

    /// Whether the member has been caught lying, and neither pardoned nor removed since. It turns
    /// inactive as soon as its groups may end, which is usually in the same Config.
    pub fn is_suspended(&self, key: PublicKey) -> bool {
        self.suspensions().contains(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(n: usize) -> PublicKey {
        PublicKey(Digest::of("key", &n).0)
    }

    #[test]
    fn the_lists_stay_small_and_a_forgotten_pardon_still_holds() {
        let (mut suspensions, late) = (Suspensions::default(), Epoch(u64::MAX / 2));
        for n in 0..=MAX_PARDONS {
            suspensions.pardon(key(n), Epoch(late.0 + n as u64));
        }
        assert_eq!(suspensions.pardoned_in(key(0)), None);
        assert!(!suspensions.is_unanswered(key(0), Epoch(late.0 - 1)));
        assert!(suspensions.is_unanswered(key(0), late));

        let (offence, proof) = (Offence::TwoVotes, Some(Digest([0; 32])));
        for n in 0..MAX_SUSPENDED {
            suspensions
                .suspend(key(n), Suspension { since: late, offence, proof, was_eligible: true });
        }
        assert!(!suspensions.has_room());
        let mut extensions = Extensions::default();
        suspensions.store(&mut extensions);
        assert!(codec::size(&extensions) < 8 << 10);
        // They leave the authority all of its room.
        extensions.set(Extension { tag: 999, is_required: false, data: vec![0; 16_000].into() });
        assert!(extensions.are_within_limits());
    }
}
