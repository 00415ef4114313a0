//! The queries that have answered "not yet", such as watches, each until its item changes.
//!
//! A query that has named its [`Interest`] sleeps through the writes that cannot concern it. So an idle watch
//! costs a block one search among the block's keys, and does not run again.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{CredentialId, Digest, Env, FairQuota, LinkId, PublicKey, Time};

use crate::request::{Request, RequestId};
use crate::service::{Interest, Written};

/// The room for queued reads, and the same again for sleeping ones.
pub(super) const MAX_READS_BYTES: usize = 16 << 20;
/// A query that waits for its item is dropped unless its client repeats it within this time.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(15);

/// A read-only request that has yet to be answered.
pub(super) struct Read {
    pub link: LinkId,
    pub caller: PublicKey,
    /// The credential with which the caller asked.
    pub credential: Option<CredentialId>,
    pub request: Request,
    /// Whether a large reply is to go as its digest.
    pub wants_digest: bool,
    pub expires: Time,
    /// How often it has been parked since it last ran to its end.
    pub attempts: u8,
}

struct Sleeper {
    read: Read,
    /// `None` if any change to the item may end the wait.
    interest: Option<Box<Interest>>,
}

impl Sleeper {
    fn bytes(&self) -> usize {
        self.read.request.bytes() + self.interest.as_ref().map_or(0, |interest| interest.bytes())
    }
}

#[derive(Default)]
pub(super) struct Sleepers {
    by_item: BTreeMap<Digest, BTreeMap<(LinkId, RequestId), Sleeper>>,
    room: FairQuota<PublicKey, MAX_READS_BYTES>,
    /// When to look for queries that their clients have stopped repeating.
    next_expiry: Time,
}

impl Sleepers {
    pub fn reads(&self) -> impl Iterator<Item = &Read> {
        self.by_item.values().flat_map(BTreeMap::values).map(|sleeper| &sleeper.read)
    }

    /// Keeps a query, if its caller has room. A retransmission replaces it, which renews its expiry.
    pub fn add(&mut self, read: Read, interest: Option<Box<Interest>>) {
        let sleeper = Sleeper { read, interest };
        let Read { link, caller, ref request, .. } = sleeper.read;
        if self.room.take(caller, sleeper.bytes()) {
            let sleepers = self.by_item.entry(request.key()).or_default();
            if let Some(repeated) = sleepers.insert((link, request.id), sleeper) {
                self.room.give_back(repeated.read.caller, repeated.bytes());
            }
        }
    }

    /// Takes out all the queries of `item`.
    pub fn wake_all(&mut self, item: Digest) -> Vec<Read> {
        self.take(item, |_| true)
    }

    /// Takes out the queries of `item` that what was `written` may concern.
    pub fn wake_for(&mut self, item: Digest, mut written: Written) -> Vec<Read> {
        if self.by_item.contains_key(&item) {
            written.sort();
        }
        self.take(item, |sleeper| sleeper.interest.as_mut().is_none_or(|it| it.note(&written)))
    }

    /// Drops the queries that have expired, now and then.
    pub fn expire(&mut self, env: &mut Env) {
        if !self.by_item.is_empty() && env.every(LONGEST_WAIT, &mut self.next_expiry) {
            for item in self.by_item.keys().copied().collect::<Vec<_>>() {
                self.take(item, |sleeper| env.now >= sleeper.read.expires);
            }
        }
    }

    fn take(&mut self, item: Digest, mut is_taken: impl FnMut(&mut Sleeper) -> bool) -> Vec<Read> {
        let Some(sleepers) = self.by_item.get_mut(&item) else { return Vec::new() };
        let taken = sleepers.extract_if(.., |_, sleeper| is_taken(sleeper)).map(|(_, sleeper)| {
            self.room.give_back(sleeper.read.caller, sleeper.bytes());
            sleeper.read
        });
        let taken = taken.collect();
        if sleepers.is_empty() {
            self.by_item.remove(&item);
        }
        taken
    }
}
