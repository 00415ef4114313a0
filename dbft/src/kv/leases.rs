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

const DEADLINES: &[u8] = b"d";
const MIN_TTL: Duration = Duration::from_secs(1);
/// As etcd's.
const MAX_TTL: Duration = Duration::from_secs(9_000_000_000);
/// One operation deletes so much for leases that have ended, and a later one goes on. From version 2 on it
/// also stops between two leases once its slice is spent.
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

/// The key that an entry attaches to a lease, if it is such an entry.
pub(super) fn attached_key(entry: &[u8]) -> Option<&[u8]> {
    entry.strip_prefix(b"a")?.get(size_of::<LeaseId>()..)
}

fn deadline_key(id: LeaseId, deadline: Duration) -> Vec<u8> {
    [DEADLINES, &deadline.as_nanos().to_be_bytes(), &id.0.to_be_bytes()].concat()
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

/// Returns its time to live. A lease that has ended is gone at once, though its keys may take a while.
pub(super) fn live(item: &Item, id: LeaseId) -> Result<Duration, Error> {
    live_term(item, id).map(|term| term.ttl)
}

fn live_term(item: &Item, id: LeaseId) -> Result<Term, Error> {
    term(item, id).filter(|term| term.deadline > item.last_step()).ok_or(Error::NoLease)
}

/// With the time that it has left, for which the clock has to be brisk.
fn timed(item: &Item, id: LeaseId) -> Result<Lease, Error> {
    let Term { ttl, deadline } = live_term(item, id)?;
    Ok(Lease { id, ttl, remaining: ttl.min(deadline - item.now()) })
}

pub(super) fn is_clearing(item: &Item, id: LeaseId) -> bool {
    term(item, id).is_some_and(|term| term.deadline <= item.last_step())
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

/// `None` forgets the lease. No lease ends before `from`.
fn set_term(item: &mut Item, id: LeaseId, new: Option<Term>, from: &[u8]) -> Result<(), Rejection> {
    if let Some(old) = term(item, id) {
        item.delete(deadline_key(id, old.deadline))?;
        item.delete(term_key(id))?;
    }
    if let Some(new) = new {
        item.put(deadline_key(id, new.deadline), Bytes::new())?;
        item.put(term_key(id), codec::pack(&new))?;
    }
    item.wake_at(first_to_end(item, from).map(|(_, term)| term.deadline));
    Ok(())
}

/// A call that ends many leases starts each search at the last, and so passes none of its own deletions twice.
fn first_to_end(item: &Item, from: &[u8]) -> Option<(LeaseId, Term)> {
    let id = id_ending(&item.range(from, Some(b"e")).next()?.0)?;
    Some((id, term(item, id)?))
}

/// \[S42\] The replicas' own timers may be a tick ahead of the clock, so that tick does not count.
fn start_term(item: &mut Item, id: LeaseId, ttl: Duration) -> Result<Lease, Fault> {
    set_term(item, id, Some(Term { ttl, deadline: item.now() + Item::TICK + ttl }), DEADLINES)?;
    Ok(timed(item, id)?)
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
    let ttl = live(store.item, id)?;
    start_term(store.item, id, ttl)
}

pub(super) fn revoke(store: &mut Writer, id: LeaseId) -> Result<(), Fault> {
    let ttl = live(store.item, id)?;
    set_term(store.item, id, Some(Term { ttl, deadline: Duration::ZERO }), DEADLINES)?;
    expire(store)
}

/// Deletes the keys of each lease that has ended, in a revision of its own.
pub(super) fn expire(store: &mut Writer) -> Result<(), Fault> {
    let (mut bytes, mut from) = (0, DEADLINES.to_vec());
    while let Some((id, term)) = first_to_end(store.item, &from) {
        let has_ended = term.deadline <= store.item.last_step();
        if !has_ended || bytes >= DELETED_AT_ONCE_BYTES || store.slice.is_spent() {
            store.item.wake_at(Some(term.deadline));
            if has_ended {
                store.item.ask_for_slice();
            }
            break;
        }
        from = deadline_key(id, term.deadline);
        let keys: Vec<_> = attached(store.item, id)
            .take(DELETED_AT_ONCE_BYTES / DELETE_OVERHEAD_BYTES + 1)
            .collect();
        let mut keys = keys.into_iter();
        while bytes < DELETED_AT_ONCE_BYTES
            && let Some(key) = keys.next()
        {
            let freed = key.len() + delete(store, &key, id)?;
            bytes += DELETE_OVERHEAD_BYTES + freed;
            store.slice.spend(freed);
        }
        store.end_revision();
        if keys.len() == 0 {
            bytes += DELETE_OVERHEAD_BYTES;
            store.slice.spend(0);
            set_term(store.item, id, None, &from)?;
        }
    }
    Ok(())
}

/// Returns the size of the key's value. A key that a large delete has doomed only loses its lease.
fn delete(store: &mut Writer, key: &Bytes, id: LeaseId) -> Result<usize, Fault> {
    if store.sweeps.doom_of(key).is_some() {
        return Ok(reattach(store.item, key, Some(id), None).map(|()| 0)?);
    }
    Ok(store.write(key, None)?.map_or(0, |old| old.value.len()))
}

pub(super) fn describe(store: &Reader, id: LeaseId) -> Result<(Lease, Vec<Bytes>), Fault> {
    let keys = attached(store.item, id).filter(|key| store.sweeps.doom_of(key).is_none());
    Ok((timed(store.item, id)?, keys.collect()))
}

pub(super) fn list(store: &Reader) -> Vec<LeaseId> {
    let ids = store.item.prefix(b"l").filter_map(|(key, _)| id_ending(&key));
    ids.filter(|&id| live(store.item, id).is_ok()).collect()
}
