//! One connection's claim on memory: its own little room, its account's, and its QUIC flow-control
//! windows. An accepted connection starts as a stranger's, with narrow windows, and moves to
//! another account whenever the Config changes its peer's standing.

use std::io;
use std::sync::{Arc, Mutex};

use quinn::Connection;
use rota_core::{Epoch, Peer, PublicKey};
use tokio::sync::{Notify, OwnedSemaphorePermit};

use crate::accounts::{Account, Accounts, OWN_BYTES, Party, Room, room_for};
use crate::lanes::Lane;
use crate::lock;

/// The flow-control window of one stream. A wide connection has twice that, so a stalled lane
/// leaves room for the other.
pub(crate) const WIDE_WINDOW_BYTES: u32 = 4 << 20;
/// The flow-control window of a whole connection that has no permit for a wide one.
pub(crate) const NARROW_WINDOW_BYTES: u32 = 64 << 10;

/// The part of an allowance that follows the Config.
struct Terms {
    account: Arc<Account>,
    /// The epoch of the Config that chose the account.
    epoch: Option<Epoch>,
    /// The connection's place in the lobby, while it is there.
    ticket: Option<u64>,
    /// Its permit from the account's `links`.
    link: Option<OwnedSemaphorePermit>,
    /// Its permit from the account's `wide_links`, if it got one.
    wide: Option<OwnedSemaphorePermit>,
}

/// What one connection may hold in memory.
pub(crate) struct Allowance {
    own: Room,
    /// `None` for a connection that we dialled, which has an account to itself.
    accounts: Option<Arc<Mutex<Accounts>>>,
    terms: Mutex<Terms>,
    eviction: Arc<Notify>,
}

impl Allowance {
    /// For a connection that we open. `key` is `None` for a seed, whose key is not known yet.
    pub fn dialled(key: Option<PublicKey>) -> Arc<Self> {
        let account = Account::new(Party::Member(key.unwrap_or(PublicKey([0; 32]))), None);
        Self::new(None, account, None, Arc::default())
    }

    /// For an incoming connection. It is a stranger's until [`Allowance::review`] finds otherwise.
    pub fn accepted(accounts: &Arc<Mutex<Accounts>>) -> Arc<Self> {
        let (mut books, eviction) = (lock(accounts), Arc::<Notify>::default());
        let ticket = books.enter_lobby(eviction.clone());
        Self::new(Some(accounts.clone()), books.strangers(), Some(ticket), eviction)
    }

    fn new(
        accounts: Option<Arc<Mutex<Accounts>>>,
        account: Arc<Account>,
        ticket: Option<u64>,
        eviction: Arc<Notify>,
    ) -> Arc<Self> {
        let terms = Mutex::new(Terms { account, epoch: None, ticket, link: None, wide: None });
        Arc::new(Self { own: Room::new(OWN_BYTES, OWN_BYTES), accounts, terms, eviction })
    }

    pub fn account(&self) -> Arc<Account> {
        lock(&self.terms).account.clone()
    }

    /// Returns when the lobby evicts the connection to make room for another.
    pub async fn evicted(&self) {
        self.eviction.notified().await;
    }

    /// Moves the connection to the account that the current Config calls for, and sizes its
    /// windows. It runs for every frame, and fails if the key has too many connections.
    pub fn review(&self, peer: &Peer, connection: &Connection) -> io::Result<()> {
        let Some(accounts) = &self.accounts else { return Ok(()) };
        let (mut terms, mut accounts) = (lock(&self.terms), lock(accounts));
        let was_wide = terms.wide.is_some();
        if std::mem::replace(&mut terms.epoch, accounts.epoch()) != accounts.epoch()
            && let account = accounts.of(peer)
            && account.party != terms.account.party
        {
            let too_many = |_| io::Error::other("its key has too many connections");
            terms.link = Some(account.links.clone().try_acquire_owned().map_err(too_many)?);
            terms.ticket.take().inspect(|&ticket| accounts.leave_lobby(ticket));
            if account.party == Party::Strangers {
                terms.ticket = Some(accounts.enter_lobby(self.eviction.clone()));
            }
            (terms.account, terms.wide) = (account, None);
        }
        if terms.wide.is_none() {
            terms.wide = terms.account.wide_links.clone().try_acquire_owned().ok();
        }
        if terms.wide.is_some() != was_wide {
            // A client retransmits a request that has waited, unless that is still in its own
            // queue. A window with seconds of a rate-limited client's traffic would fill with such
            // repeats, so it holds only an eighth of a second's.
            let moment =
                terms.account.receiving.bulk.bytes_per_second().map_or(u64::MAX, |rate| rate / 8);
            let wide =
                moment.clamp(NARROW_WINDOW_BYTES.into(), (2 * WIDE_WINDOW_BYTES).into()) as u32;
            let window = if was_wide { NARROW_WINDOW_BYTES } else { wide };
            connection.set_receive_window(window.into());
            connection.set_send_window(window.into());
        }
        Ok(())
    }

    /// Reserves memory for an outgoing frame, without waiting. `None` if the frame has to be
    /// dropped.
    pub fn room_to_send(&self, lane: Lane, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let take =
            |room: &Room| room.send.get(lane).clone().try_acquire_many_owned(room_for(bytes)).ok();
        take(&self.own).or_else(|| take(&self.account().room))
    }

    /// Reserves memory for an incoming frame. Waiting here is the back-pressure on its sender.
    /// `None` if the frame has to be skipped: strangers never wait for their shared room, since one
    /// of them could hold it for ever.
    pub async fn room_to_receive(&self, lane: Lane, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let (account, wanted) = (self.account(), room_for(bytes));
        let [own, shared] = [&self.own, &account.room].map(|room| room.receive.get(lane).clone());
        let (is_small, may_wait) =
            (wanted as usize <= OWN_BYTES, account.party != Party::Strangers);
        tokio::select! {
            biased;
            room = own.acquire_many_owned(wanted), if is_small => room.ok(),
            room = shared.clone().acquire_many_owned(wanted), if may_wait => room.ok(),
            else => shared.try_acquire_many_owned(wanted).ok(),
        }
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        if let (Some(accounts), Some(ticket)) = (&self.accounts, lock(&self.terms).ticket) {
            lock(accounts).leave_lobby(ticket);
        }
    }
}
