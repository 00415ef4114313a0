//! Reads that would wait for the device, made on other threads.
//!
//! A client's read runs as an [attempt](super::Disk::attempt), which notes the records that are not in
//! memory and goes on without them. If there are any, its result is worthless. Its protocol then orders a
//! [`Fetch`] of those [`Misses`], and parks the read under the order's [`Ticket`]. When the records are back, the
//! read runs again from the start, and finds them here.
//!
//! \[S58\] A fetched record stands in for the store's only if its key has not been written since the order. A job
//! may have read the old value, and the new one may be durable and acknowledged by the time that the job is back.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::{Store, StoreError, Table};
use crate::{FairQueue, PublicKey};

/// How many jobs run at once.
const MAX_JOBS: usize = 8;
/// A job takes orders until it has this many records to read, so that they share one change of threads.
const RECORDS_PER_JOB: usize = 64;
/// A job that has read this much gives its other orders back, which bounds its memory.
const BYTES_PER_JOB: usize = 1 << 20;
/// So many bytes that a job has read cost their owner as much as one more record.
const BYTES_PER_TURN: usize = 4 << 10;
/// The most records that one attempt notes.
pub(super) const MAX_MISSES: usize = 1024;
/// After so many attempts a read waits for the device where it is, so that it ends whatever the caches drop.
const MAX_ATTEMPTS: u8 = 24;

pub(super) type Key = (Table, Vec<u8>);

/// The records that attempts have lacked.
#[derive(Default)]
pub struct Misses(pub(super) Vec<Key>);

impl Misses {
    /// An empty list for the next attempt of a read that has had so many. `None` if it may have no more.
    pub fn after(attempts: u8) -> Option<Self> {
        (attempts < MAX_ATTEMPTS).then(Self::default)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

/// Names one order. Tickets rise with time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

struct Order {
    ticket: Ticket,
    owner: PublicKey,
    keys: Vec<Key>,
    /// No further key is read once the values have this size.
    enough_bytes: usize,
}

/// A job that reads records, on any thread.
pub struct Fetch {
    store: Arc<dyn Store>,
    orders: Vec<Order>,
}

type Value = Result<Option<Bytes>, StoreError>;

/// The result of a [`Fetch`].
pub struct Fetched {
    /// Each with the values of its first keys.
    filled: Vec<(Order, Vec<Value>)>,
    unfilled: Vec<Order>,
}

impl Fetch {
    pub fn run(self) -> Fetched {
        let Self { store, orders } = self;
        let keys = || orders.iter().flat_map(|order| &order.keys);
        for table in Table::ALL.into_iter().filter(|&table| keys().any(|key| key.0 == table)) {
            store.prefetch(table, &mut keys().filter(|key| key.0 == table).map(|key| &key.1[..]));
        }
        let (mut orders, mut filled, mut bytes) = (orders.into_iter(), Vec::new(), 0);
        while bytes < BYTES_PER_JOB
            && let Some(order) = orders.next()
        {
            let (mut values, end) = (Vec::new(), bytes + order.enough_bytes);
            for (table, key) in &order.keys {
                let value = store.get(*table, key);
                bytes += value.iter().flatten().map(Bytes::len).sum::<usize>();
                values.push(value);
                if bytes >= end {
                    break;
                }
            }
            filled.push((order, values));
        }
        Fetched { filled, unfilled: orders.collect() }
    }
}

/// A key that is being fetched, or has just been.
#[derive(Default)]
struct Watched {
    /// How many open orders have the key.
    orders: usize,
    /// The first ticket since the key's last write.
    valid_from: Ticket,
    /// What the store holds, once that is known.
    record: Option<Option<Bytes>>,
}

/// One disk's orders, and what they have brought.
#[derive(Default)]
pub(super) struct Fetches {
    queue: FairQueue<PublicKey, Order>,
    watched: BTreeMap<Table, BTreeMap<Vec<u8>, Watched>>,
    /// The keys of the orders that have been filled since [`Fetches::forget`].
    filled: Vec<Key>,
    next: Ticket,
    jobs: usize,
}

impl Fetches {
    /// None of `keys` may have a write that the store has yet to get.
    pub fn order(&mut self, owner: PublicKey, keys: Vec<Key>, enough_bytes: usize) -> Ticket {
        let ticket = self.next;
        self.next.0 += 1;
        for (table, key) in &keys {
            self.watched.entry(*table).or_default().entry(key.clone()).or_default().orders += 1;
        }
        self.enqueue(Order { ticket, owner, keys, enough_bytes });
        ticket
    }

    fn enqueue(&mut self, order: Order) {
        self.queue.push(order.owner, order.keys.len(), order);
    }

    /// The next job, in which the owners of orders take turns.
    pub fn start(&mut self, store: &Arc<dyn Store>) -> Option<Fetch> {
        if self.jobs >= MAX_JOBS || self.queue.is_empty() {
            return None;
        }
        let (mut orders, mut records) = (Vec::new(), 0);
        while records < RECORDS_PER_JOB
            && let Some(order) = self.queue.pop()
        {
            records += order.keys.len();
            orders.push(order);
        }
        self.jobs += 1;
        Some(Fetch { store: store.clone(), orders })
    }

    /// Keeps what a job has read, and returns the tickets of the orders that it has filled.
    pub fn finish(&mut self, fetched: Fetched) -> Result<Vec<Ticket>, StoreError> {
        self.jobs -= 1;
        fetched.unfilled.into_iter().for_each(|order| self.enqueue(order));
        let mut tickets = Vec::new();
        for (Order { ticket, owner, keys, .. }, values) in fetched.filled {
            let bytes: usize = values.iter().flatten().flatten().map(Bytes::len).sum();
            self.queue.charge(owner, bytes / BYTES_PER_TURN);
            let mut values = values.into_iter();
            for (table, key) in &keys {
                let watched = self.watched(*table, key).expect("an open order's keys are watched");
                watched.orders -= 1;
                // [S58]
                if let Some(record) = values.next().transpose()?
                    && ticket >= watched.valid_from
                {
                    watched.record = Some(record);
                }
            }
            self.filled.extend(keys);
            tickets.push(ticket);
        }
        Ok(tickets)
    }

    fn watched(&mut self, table: Table, key: &[u8]) -> Option<&mut Watched> {
        self.watched.get_mut(&table)?.get_mut(key)
    }

    /// \[S58\] Voids what any order so far has read, or will read, under this key.
    pub fn note_write(&mut self, table: Table, key: &[u8]) {
        let next = self.next;
        if let Some(watched) = self.watched(table, key) {
            (watched.valid_from, watched.record) = (next, None);
        }
    }

    /// What the store holds under `key`, if a job has just read that.
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Option<Bytes>> {
        self.watched.get(&table)?.get(key)?.record.clone()
    }

    pub fn has_records(&self) -> bool {
        !self.filled.is_empty()
    }

    /// Drops the records that jobs have brought.
    pub fn forget(&mut self) {
        for (table, key) in std::mem::take(&mut self.filled) {
            let Some(watched) = self.watched(table, &key) else { continue };
            watched.record = None;
            if watched.orders == 0 {
                self.watched.entry(table).or_default().remove(&key);
            }
        }
    }
}
