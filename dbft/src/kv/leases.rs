//! Key leases, timed by the item's witnessed clock.
//!
//! ```text
//! l | lease              its time to live, and its deadline
//! a | lease | key        the keys that go with it
//! d | deadline | lease   the leases in the order of their ends
//! ```

use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, codec};
use serde::{Deserialize, Serialize};

use super::store::{Reader, Writer, load};
use super::{Error, Fault, Lease, LeaseId};
use crate::{Item, Rejection};

const MIN_TTL: Duration = Duration::from_secs(1);
/// As etcd's.
const MAX_TTL: Duration = Duration::from_secs(9_000_000_000);
/// One operation deletes so much for leases that have ended, and the next tick goes on.
const DELETED_AT_ONCE_BYTES: usize = 16 << 20;
const DELETE_OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Term {
    ttl: Duration,
    deadline: Duration,
}

fn term_key(id: LeaseId) -> Vec<u8> {
    [&b"l"[..], &id.0.to_be_bytes()].concat()
}

fn attachment_key(id: LeaseId, key: &[u8]) -> Vec<u8> {
    [&b"a"[..], &id.0.to_be_bytes(), key].concat()
}

fn deadline_key(id: LeaseId, deadline: Duration) -> Vec<u8> {
    [&b"d"[..], &deadline.as_nanos().to_be_bytes(), &id.0.to_be_bytes()].concat()
}

fn id_ending(key: &[u8]) -> Option<LeaseId> {
    Some(LeaseId(u64::from_be_bytes(*key.last_chunk()?)))
}

fn term(item: &Item, id: LeaseId) -> Option<Term> {
    load(item, &term_key(id))
}

fn attached<'s, 'b>(item: &'s Item<'b>, id: LeaseId) -> impl Iterator<Item = Bytes> + use<'s, 'b> {
    let prefix = attachment_key(id, b"");
    let length = prefix.len();
    item.prefix(&prefix).map(move |(key, _)| key.slice(length..))
}

/// A lease that has ended is gone at once, though its keys may take a few ticks.
pub(super) fn live(item: &Item, id: LeaseId) -> Result<Lease, Error> {
    let Term { ttl, deadline } =
        term(item, id).filter(|term| term.deadline > item.now()).ok_or(Error::NoLease)?;
    Ok(Lease { id, ttl, remaining: ttl.min(deadline - item.now()) })
}

pub(super) fn is_clearing(item: &Item, id: LeaseId) -> bool {
    term(item, id).is_some_and(|term| term.deadline <= item.now())
}

pub(super) fn reattach(
    item: &mut Item,
    key: &[u8],
    old: Option<LeaseId>,
    new: Option<LeaseId>,
) -> Result<(), Rejection> {
    if old != new {
        old.map(|old| item.delete(attachment_key(old, key))).transpose()?;
        new.map(|new| item.put(attachment_key(new, key), Bytes::new())).transpose()?;
    }
    Ok(())
}

/// `None` forgets the lease.
fn set_term(item: &mut Item, id: LeaseId, new: Option<Term>) -> Result<(), Rejection> {
    if let Some(old) = term(item, id) {
        item.delete(deadline_key(id, old.deadline))?;
        item.delete(term_key(id))?;
    }
    if let Some(new) = new {
        item.put(deadline_key(id, new.deadline), Bytes::new())?;
        item.put(term_key(id), codec::pack(&new))?;
    }
    item.wake_at(first_to_end(item).map(|(_, term)| term.deadline));
    Ok(())
}

fn first_to_end(item: &Item) -> Option<(LeaseId, Term)> {
    let id = id_ending(&item.prefix(b"d").next()?.0)?;
    Some((id, term(item, id)?))
}

/// The current tick may be nearly over, so it does not count: a lease never ends early.
fn start_term(item: &mut Item, id: LeaseId, ttl: Duration) -> Result<Lease, Fault> {
    set_term(item, id, Some(Term { ttl, deadline: item.now() + Item::TICK + ttl }))?;
    Ok(live(item, id)?)
}

pub(super) fn grant(
    store: &mut Writer,
    id: Option<LeaseId>,
    ttl: Duration,
) -> Result<Lease, Fault> {
    store.has_grown = true;
    if !(MIN_TTL..=MAX_TTL).contains(&ttl) {
        return Err(Error::LeaseLength.into());
    }
    // Positive also as a signed number, which is what etcd's clients take it for.
    let id = id.unwrap_or_else(|| {
        LeaseId(Digest::of("rota key lease", &store.item.sequence()).prefix() >> 1 | 1)
    });
    if term(store.item, id).is_some() {
        return Err(Error::LeaseExists.into());
    }
    start_term(store.item, id, ttl)
}

pub(super) fn renew(store: &mut Writer, id: LeaseId) -> Result<Lease, Fault> {
    let ttl = live(store.item, id)?.ttl;
    start_term(store.item, id, ttl)
}

pub(super) fn revoke(store: &mut Writer, id: LeaseId) -> Result<(), Fault> {
    let ttl = live(store.item, id)?.ttl;
    set_term(store.item, id, Some(Term { ttl, deadline: Duration::ZERO }))?;
    expire(store)
}

/// Deletes the keys of each lease that has ended, in a revision of its own.
pub(super) fn expire(store: &mut Writer) -> Result<(), Fault> {
    let mut bytes = 0;
    while let Some((id, term)) = first_to_end(store.item) {
        if term.deadline > store.item.now() || bytes >= DELETED_AT_ONCE_BYTES {
            store.item.wake_at(Some(term.deadline));
            break;
        }
        let keys: Vec<_> = attached(store.item, id)
            .take(DELETED_AT_ONCE_BYTES / DELETE_OVERHEAD_BYTES + 1)
            .collect();
        let mut keys = keys.into_iter();
        while bytes < DELETED_AT_ONCE_BYTES
            && let Some(key) = keys.next()
        {
            bytes += DELETE_OVERHEAD_BYTES
                + key.len()
                + store.write(&key, None)?.map_or(0, |old| old.value.len());
        }
        store.end_revision();
        if keys.len() == 0 {
            bytes += DELETE_OVERHEAD_BYTES;
            set_term(store.item, id, None)?;
        }
    }
    Ok(())
}

pub(super) fn describe(store: &Reader, id: LeaseId) -> Result<(Lease, Vec<Bytes>), Fault> {
    Ok((live(store.item, id)?, attached(store.item, id).collect()))
}

pub(super) fn list(store: &Reader) -> Vec<LeaseId> {
    let ids = store.item.prefix(b"l").filter_map(|(key, _)| id_ending(&key));
    ids.filter(|&id| live(store.item, id).is_ok()).collect()
}
