//! Quotas against denial of service: how much memory and how many connections each peer may take.
//!
//! A connection has very little room of its own. The rest is in an *account*, which all the
//! connections of one key share, so opening more of them gains nothing. Keys cost nothing to make,
//! so against a Sybil attack all keys that the Config does not know share one account.
//!
//! Connections that are shaking hands, or are strangers', also stand in the *lobby*. That has a
//! fixed size and evicts its oldest, so idle connections cannot keep a real caller out.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{Config, Epoch, Peer, PublicKey, Standing};
use tokio::sync::{Notify, Semaphore};

use crate::lanes::Lanes;
use crate::rate_limit::RateLimiter;

/// The memory that a frame is charged besides its bytes, so that empty ones are not free.
const FRAME_OVERHEAD_BYTES: usize = 256;
/// What a frame is charged besides its bytes in the inbox's fair queue, and against a rate limit.
pub(crate) const FRAME_WORK_BYTES: usize = 1024;
/// A member's weight in the inbox's fair queue, where a client's is 1.
const MEMBER_WEIGHT: usize = 8;
/// The bytes that may wait to be sent, for each account and lane.
const SEND_BYTES: usize = 32 << 20;
/// The bytes that may be received and not yet handled, for each account and lane: one largest
/// frame.
const RECEIVE_BYTES: usize = MAX_FRAME_BYTES + FRAME_OVERHEAD_BYTES;
/// A connection's own room in each lane and direction, so that small frames pass when the account
/// is full.
pub(crate) const OWN_BYTES: usize = 8 << 10;
const MAX_LINKS_PER_KEY: usize = 1024;
/// How many of a key's connections get wide QUIC windows, whose buffers are outside its room.
const MAX_WIDE_LINKS_PER_KEY: usize = 16;
const MAX_IN_LOBBY: usize = 512;
/// A client's rate limit applies to each lane separately, and the urgent lane's is at least this.
const MIN_URGENT_BYTES_PER_SECOND: u64 = 256 << 10;

/// Who is charged for a connection's traffic.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Party {
    Member(PublicKey),
    /// A client, or a node that has been admitted and has yet to join.
    Client(PublicKey),
    /// All keys that the Config does not know, together.
    Strangers,
}

impl Party {
    /// What a frame counts for in the inbox's fair queue.
    pub fn cost(self, frame_bytes: usize) -> usize {
        let parts = if let Self::Member(_) = self { MEMBER_WEIGHT } else { 1 };
        (frame_bytes + FRAME_WORK_BYTES) / parts
    }
}

/// The permits of a [`Room`] that a frame takes.
pub(crate) fn room_for(frame_bytes: usize) -> u32 {
    (frame_bytes + FRAME_OVERHEAD_BYTES) as u32
}

/// Memory for frames, as semaphores with one permit for each byte.
pub(crate) struct Room {
    pub send: Lanes<Arc<Semaphore>>,
    pub receive: Lanes<Arc<Semaphore>>,
}

impl Room {
    pub fn new(send_bytes: usize, receive_bytes: usize) -> Self {
        let lanes = |bytes| Lanes::each(|| Arc::new(Semaphore::new(bytes)));
        Self { send: lanes(send_bytes), receive: lanes(receive_bytes) }
    }
}

/// The limits that all of one party's connections share.
pub(crate) struct Account {
    pub party: Party,
    pub room: Room,
    /// One permit for each connection.
    pub links: Arc<Semaphore>,
    /// One permit for each connection whose QUIC windows are wide enough for bulk.
    pub wide_links: Arc<Semaphore>,
    pub sending: Lanes<RateLimiter>,
    pub receiving: Lanes<RateLimiter>,
}

impl Account {
    pub fn new(party: Party, bytes_per_second: Option<u64>) -> Arc<Self> {
        let (links, wide_links) = match party {
            Party::Strangers => (Semaphore::MAX_PERMITS, 0),
            _ => (MAX_LINKS_PER_KEY, MAX_WIDE_LINKS_PER_KEY),
        };
        let limiters = || Lanes {
            urgent: RateLimiter::new(
                bytes_per_second.map(|rate| rate.max(MIN_URGENT_BYTES_PER_SECOND)),
            ),
            bulk: RateLimiter::new(bytes_per_second),
        };
        Arc::new(Self {
            party,
            room: Room::new(SEND_BYTES, RECEIVE_BYTES),
            links: Arc::new(Semaphore::new(links)),
            wide_links: Arc::new(Semaphore::new(wide_links)),
            sending: limiters(),
            receiving: limiters(),
        })
    }

    /// Whether the party has used more than its rate limit has allowed so far.
    fn is_in_debt(&self) -> bool {
        self.sending.bulk.is_in_debt() || self.receiving.bulk.is_in_debt()
    }
}

/// The accounts of all who have connected to this process.
pub(crate) struct Accounts {
    config: Option<Arc<Config>>,
    /// Keyed by the rate limit too, since a key may have been given a new credential.
    by_party: HashMap<(Party, Option<u64>), Arc<Account>>,
    /// The connections that are shaking hands or are strangers', oldest first, and how to end each.
    lobby: BTreeMap<u64, Arc<Notify>>,
    /// The last ticket given out for the lobby.
    arrivals: u64,
}

impl Accounts {
    pub fn new() -> Self {
        Self { config: None, by_party: HashMap::new(), lobby: BTreeMap::new(), arrivals: 0 }
    }

    pub fn epoch(&self) -> Option<Epoch> {
        self.config.as_ref().map(|config| config.epoch())
    }

    pub fn lists(&self, key: PublicKey) -> bool {
        self.config.as_ref().is_some_and(|config| config.lists(key))
    }

    /// Takes a new Config, and drops unused accounts. An account outlives its connections until its
    /// traffic is paid for, so reconnecting does not reset a rate limit.
    pub fn follow(&mut self, config: Option<Arc<Config>>) {
        self.config = config;
        self.by_party.retain(|_, account| Arc::strong_count(account) > 1 || account.is_in_debt());
    }

    pub fn strangers(&mut self) -> Arc<Account> {
        self.open(Party::Strangers, None)
    }

    /// The account for `peer`, by its standing in the current Config.
    pub fn of(&mut self, peer: &Peer) -> Arc<Account> {
        match self.config.as_ref().map(|config| peer.standing(config)) {
            Some(Standing::Listed) => self.open(Party::Member(peer.key), None),
            Some(Standing::Client(_) | Standing::Scoped(_) | Standing::Joiner) => {
                self.open(Party::Client(peer.key), peer.limits().bytes_per_second)
            }
            Some(Standing::Stranger(_)) | None => self.strangers(),
        }
    }

    fn open(&mut self, party: Party, rate: Option<u64>) -> Arc<Account> {
        self.by_party.entry((party, rate)).or_insert_with(|| Account::new(party, rate)).clone()
    }

    /// Adds a connection to the lobby and returns its ticket. If the lobby is full its oldest is
    /// evicted, so a crowd of strangers keeps nobody out.
    pub fn enter_lobby(&mut self, eviction: Arc<Notify>) -> u64 {
        if self.lobby.len() >= MAX_IN_LOBBY {
            self.lobby.pop_first().inspect(|(_, oldest)| oldest.notify_one());
        }
        self.arrivals += 1;
        self.lobby.insert(self.arrivals, eviction);
        self.arrivals
    }

    pub fn leave_lobby(&mut self, ticket: u64) {
        self.lobby.remove(&ticket);
    }

    /// Whether new callers should first have to prove their addresses.
    pub fn is_lobby_crowded(&self) -> bool {
        self.lobby.len() >= MAX_IN_LOBBY / 2
    }
}
