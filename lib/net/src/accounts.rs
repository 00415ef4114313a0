//! What the other ends of connections may make this process hold.
//!
//! A connection has very little of its own. The rest is in an account, which all the connections of
//! one key share. Keys cost nothing, so all that the Config does not know share one.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{Config, Epoch, Peer, PublicKey, Standing};
use tokio::sync::{Notify, Semaphore};

use crate::inbox::Lanes;
use crate::pace::Pace;

/// What a frame costs besides its bytes, so that empty ones are not free.
const FRAME_OVERHEAD_BYTES: usize = 256;
/// The same, for a turn in the inbox and against a rate.
pub(crate) const FRAME_WORK_BYTES: usize = 1024;
const MEMBER_PARTS: usize = 8;
/// For each lane: what may wait to be sent, and what may have been received and not yet handled.
const SEND_BYTES: usize = 32 << 20;
const RECEIVE_BYTES: usize = MAX_FRAME_BYTES + FRAME_OVERHEAD_BYTES;
pub(crate) const OWN_BYTES: usize = 8 << 10;
const MAX_LINKS_PER_KEY: usize = 1024;
const MAX_WIDE_LINKS_PER_KEY: usize = 16;
const MAX_IN_LOBBY: usize = 512;
/// The urgent lane keeps to a client's rate by itself, but is never held to less than this.
const MIN_URGENT_BYTES_PER_SECOND: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Party {
    Member(PublicKey),
    /// Or a joiner.
    Client(PublicKey),
    Strangers,
}

impl Party {
    pub fn cost(self, frame_bytes: usize) -> usize {
        let parts = if let Self::Member(_) = self { MEMBER_PARTS } else { 1 };
        (frame_bytes + FRAME_WORK_BYTES) / parts
    }
}

/// In permits of a [`Room`].
pub(crate) fn room_for(frame_bytes: usize) -> u32 {
    (frame_bytes + FRAME_OVERHEAD_BYTES) as u32
}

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

pub(crate) struct Account {
    pub party: Party,
    pub room: Room,
    pub links: Arc<Semaphore>,
    /// Those whose QUIC windows are wide enough for bulk.
    pub wide_links: Arc<Semaphore>,
    pub sending: Lanes<Pace>,
    pub receiving: Lanes<Pace>,
}

impl Account {
    pub fn new(party: Party, bytes_per_second: Option<u64>) -> Arc<Self> {
        let (links, wide_links) = match party {
            Party::Strangers => (Semaphore::MAX_PERMITS, 0),
            _ => (MAX_LINKS_PER_KEY, MAX_WIDE_LINKS_PER_KEY),
        };
        let paces = || Lanes {
            urgent: Pace::new(bytes_per_second.map(|rate| rate.max(MIN_URGENT_BYTES_PER_SECOND))),
            bulk: Pace::new(bytes_per_second),
        };
        Arc::new(Self {
            party,
            room: Room::new(SEND_BYTES, RECEIVE_BYTES),
            links: Arc::new(Semaphore::new(links)),
            wide_links: Arc::new(Semaphore::new(wide_links)),
            sending: paces(),
            receiving: paces(),
        })
    }

    fn is_in_debt(&self) -> bool {
        self.sending.bulk.is_in_debt() || self.receiving.bulk.is_in_debt()
    }
}

pub(crate) struct Accounts {
    config: Option<Arc<Config>>,
    /// And by rate, since a key may have been given a new credential.
    by_party: HashMap<(Party, Option<u64>), Arc<Account>>,
    /// The connections that are shaking hands or are strangers', oldest first, and how to end each.
    lobby: BTreeMap<u64, Arc<Notify>>,
    arrivals: u64,
}

impl Accounts {
    pub fn new() -> Self {
        Self { config: None, by_party: HashMap::new(), lobby: BTreeMap::new(), arrivals: 0 }
    }

    pub fn epoch(&self) -> Option<Epoch> {
        self.config.as_ref().map(|config| config.epoch())
    }

    /// An account outlives its links until its traffic is paid for, so reconnecting gains nothing.
    pub fn follow(&mut self, config: Option<Arc<Config>>) {
        self.config = config;
        self.by_party.retain(|_, account| Arc::strong_count(account) > 1 || account.is_in_debt());
    }

    pub fn strangers(&mut self) -> Arc<Account> {
        self.open(Party::Strangers, None)
    }

    pub fn of(&mut self, peer: &Peer) -> Arc<Account> {
        match self.config.as_ref().map(|config| peer.standing(config)) {
            Some(Standing::Listed) => self.open(Party::Member(peer.key), None),
            Some(Standing::Client(_) | Standing::Joiner) => {
                self.open(Party::Client(peer.key), peer.limits().bytes_per_second)
            }
            Some(Standing::Stranger(_)) | None => self.strangers(),
        }
    }

    fn open(&mut self, party: Party, rate: Option<u64>) -> Arc<Account> {
        self.by_party.entry((party, rate)).or_insert_with(|| Account::new(party, rate)).clone()
    }

    /// The oldest makes room, so a crowd of strangers keeps nobody out. Returns the ticket.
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

    pub fn is_lobby_crowded(&self) -> bool {
        self.lobby.len() >= MAX_IN_LOBBY / 2
    }
}
