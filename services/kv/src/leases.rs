//! Key leases, timed by the item's witnessed clock.
//!
//! ```text
//! l | lease              its time to live, and its deadline
//! a | lease | key        the keys that go with it
//! d | deadline | lease   the leases in the order of their ends
//! r | lease              the client that has revoked it, until its keys are gone; from version 2 on
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, codec};
use rota_dbft::{Rejection, State};

use crate::attachments::{attached, reattach};
use crate::fault::Fault;
use crate::records::{StateExt, load};
use crate::store::{Author, Reader, Writer};
use crate::terms::{TERMS, Term, term, term_key};
use crate::types::{Error, Lease, LeaseId};

const DEADLINES: &[u8] = b"d";
const MIN_TTL: Duration = Duration::from_secs(1);
/// As etcd's.
const MAX_TTL: Duration = Duration::from_secs(9_000_000_000);
/// One operation deletes so much for leases that have ended, and a later one goes on. From version 2 on it
/// also stops between two leases once its slice is spent.
const DELETED_AT_ONCE_BYTES: usize = 16 << 20;
const DELETE_OVERHEAD_BYTES: usize = 256;
const ENDS_READ_AT_ONCE: usize = 64;

fn revoker_key(id: LeaseId) -> Vec<u8> {
    [&b"r"[..], &id.0.to_be_bytes()].concat()
}

fn deadline_key(id: LeaseId, deadline: Duration) -> Vec<u8> {
    [DEADLINES, &deadline.as_nanos().to_be_bytes(), &id.0.to_be_bytes()].concat()
}

/// The inverse of [`deadline_key`].
fn split_deadline_key(key: &[u8]) -> Option<(LeaseId, Duration)> {
    let (&nanoseconds, id) = key.strip_prefix(DEADLINES)?.split_first_chunk()?;
    let nanoseconds = u128::from_be_bytes(nanoseconds);
    let seconds = u64::try_from(nanoseconds / 1_000_000_000).ok()?;
    let deadline = Duration::new(seconds, (nanoseconds % 1_000_000_000) as u32);
    Some((LeaseId(u64::from_be_bytes(id.try_into().ok()?)), deadline))
}

fn id_ending(key: &[u8]) -> Option<LeaseId> {
    Some(LeaseId(u64::from_be_bytes(*key.last_chunk()?)))
}

/// The time to live of a lease that has not ended. One that has is gone at once, though its keys may take a while.
pub(super) fn live(state: &State, id: LeaseId) -> Result<Duration, Error> {
    live_term(state, id).map(|term| term.ttl)
}

fn live_term(state: &State, id: LeaseId) -> Result<Term, Error> {
    term(state, id).filter(|term| term.deadline > state.last_step()).ok_or(Error::NoLease)
}

/// A lease with the time that it has left, for which the clock has to be brisk.
fn timed(state: &State, id: LeaseId) -> Result<Lease, Error> {
    let Term { ttl, deadline } = live_term(state, id)?;
    Ok(Lease { id, ttl, remaining: ttl.min(deadline - state.now()) })
}

/// Whether the lease has ended, and its record waits for its keys to be deleted.
pub(super) fn is_clearing(state: &State, id: LeaseId) -> bool {
    term(state, id).is_some_and(|term| term.deadline <= state.last_step())
}

/// Replaces a lease's term, or with `None` forgets the lease, and sets the wake for the first to end. No deadline's
/// key is below `from`.
fn set_term(
    state: &mut State,
    id: LeaseId,
    new: Option<Term>,
    from: &[u8],
) -> Result<(), Rejection> {
    if let Some(old) = term(state, id) {
        state.delete(deadline_key(id, old.deadline))?;
        state.delete(term_key(id))?;
    }
    if let Some(new) = new {
        state.put(deadline_key(id, new.deadline), Bytes::new())?;
        state.put(term_key(id), codec::pack(&new))?;
    }
    state.wake_at(first_to_end(state, from).map(|(_, term)| term.deadline));
    Ok(())
}

/// A call that ends many leases starts each search at the last, and so passes none of its own deletions twice.
fn first_to_end(state: &State, from: &[u8]) -> Option<(LeaseId, Term)> {
    let id = id_ending(&state.range(from, Some(b"e")).next()?.0)?;
    Some((id, term(state, id)?))
}

/// \[S42\] The replicas' own timers may be a tick ahead of the clock, so that tick does not count.
fn start_term(state: &mut State, id: LeaseId, ttl: Duration) -> Result<Lease, Fault> {
    set_term(state, id, Some(Term { ttl, deadline: state.now() + State::TICK + ttl }), DEADLINES)?;
    Ok(timed(state, id)?)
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
        LeaseId(Digest::of("rota key lease", &store.state.sequence()).prefix() >> 1 | 1)
    });
    if term(store.state, id).is_some() {
        return Err(Error::LeaseExists.into());
    }
    start_term(store.state, id, ttl)
}

/// Records a lease while an import keeps the clock stopped, so that its time begins when the import ends.
pub(super) fn import(state: &mut State, id: LeaseId, ttl: Duration) -> Result<(), Rejection> {
    if !(MIN_TTL..=MAX_TTL).contains(&ttl) {
        return Err(Error::LeaseLength.into());
    }
    if term(state, id).is_some() {
        return Err(Error::LeaseExists.into());
    }
    let deadline = state.now() + State::TICK + ttl;
    state.put(deadline_key(id, deadline), Bytes::new())?;
    state.put(term_key(id), codec::pack(&Term { ttl, deadline }))
}

/// Starts the clock after an import, if that has brought a lease.
pub(super) fn wake_for_first(state: &mut State) {
    state.wake_at(first_to_end(state, DEADLINES).map(|(_, term)| term.deadline));
}

pub(super) fn renew(store: &mut Writer, id: LeaseId) -> Result<Lease, Fault> {
    let ttl = live(store.state, id)?;
    start_term(store.state, id, ttl)
}

/// Starts a live lease's time again, with another time to live.
pub(super) fn set_ttl(state: &mut State, id: LeaseId, ttl: Duration) -> Result<(), Fault> {
    if !(MIN_TTL..=MAX_TTL).contains(&ttl) {
        return Err(Error::LeaseLength.into());
    }
    start_term(state, id, ttl).map(drop)
}

pub(super) fn revoke(store: &mut Writer, id: LeaseId) -> Result<(), Fault> {
    let ttl = live(store.state, id)?;
    set_term(store.state, id, Some(Term { ttl, deadline: Duration::ZERO }), DEADLINES)?;
    if let Some(revoker) = store.caller()? {
        store.state.put(revoker_key(id), codec::pack(&revoker))?;
    }
    expire(store)
}

/// \[S56\] Whose the deletions of a lease that has ended are. They may come in a later slice, or in the operation of a
/// client that revokes another lease, so the caller says nothing of that.
fn author_of_end(state: &State, id: LeaseId, deadline: Duration) -> Author {
    if deadline.is_zero() && state.has_slices() {
        Author::Revoker(load(state, &revoker_key(id)))
    } else {
        Author::Expiry
    }
}

/// The next leases to end, with their deadlines, up to the first that has yet to. One scan finds many, and
/// their keys hold the deadlines.
fn next_to_end(state: &State, from: &[u8]) -> VecDeque<(LeaseId, Duration)> {
    if !state.has_slices() {
        // [S31] Version 1 charges for reading each term.
        return first_to_end(state, from)
            .map(|(id, term)| (id, term.deadline))
            .into_iter()
            .collect();
    }
    let mut next = VecDeque::new();
    for (key, _) in state.range(from, Some(b"e")).take(ENDS_READ_AT_ONCE) {
        let Some((id, deadline)) = split_deadline_key(&key) else { break };
        next.push_back((id, deadline));
        if deadline > state.last_step() {
            break;
        }
    }
    next
}

/// Deletes the keys of each lease that has ended, in a revision of its own.
pub(super) fn expire(store: &mut Writer) -> Result<(), Fault> {
    let (mut bytes, mut next) = (0, next_to_end(store.state, DEADLINES));
    while let Some(&(id, deadline)) = next.front() {
        let has_ended = deadline <= store.state.last_step();
        if !has_ended || bytes >= DELETED_AT_ONCE_BYTES || store.slice.is_spent() {
            store.state.wake_at(Some(deadline));
            if has_ended {
                store.state.ask_for_slice();
            }
            break;
        }
        let from = deadline_key(id, deadline);
        let keys: Vec<_> = attached(store.state, id)
            .take(DELETED_AT_ONCE_BYTES / DELETE_OVERHEAD_BYTES + 1)
            .collect();
        let (mut keys, author) = (keys.into_iter(), author_of_end(store.state, id, deadline));
        while bytes < DELETED_AT_ONCE_BYTES
            && let Some(key) = keys.next()
        {
            let freed = key.len() + delete(store, &key, id, author)?;
            bytes += DELETE_OVERHEAD_BYTES + freed;
            store.slice.spend(freed);
        }
        store.end_revision();
        if keys.len() == 0 {
            bytes += DELETE_OVERHEAD_BYTES;
            store.slice.spend(0);
            forget(store.state, id, &from)?;
            if let Author::Revoker(Some(_)) = author {
                store.state.delete(revoker_key(id))?;
            }
        }
        next.pop_front();
        if next.is_empty() || keys.len() > 0 {
            next = next_to_end(store.state, &from);
        }
    }
    Ok(())
}

/// For the lease that ends first, whose entry among the deadlines is `key`. It leaves the next wake to its caller.
fn forget(state: &mut State, id: LeaseId, key: &[u8]) -> Result<(), Rejection> {
    if !state.has_slices() {
        // [S31] Version 1 charges for the reads that this makes.
        return set_term(state, id, None, key);
    }
    state.wake_at(None);
    state.delete(key)?;
    state.delete(term_key(id))
}

/// Returns the size of the key's value. A key that a large delete has doomed only loses its lease.
fn delete(store: &mut Writer, key: &Bytes, id: LeaseId, author: Author) -> Result<usize, Fault> {
    if store.sweeps.doom_of(key).is_some() {
        return Ok(reattach(store.state, key, Some(id), None).map(|()| 0)?);
    }
    Ok(store.write_as(key, None, author)?.map_or(0, |old| old.value_bytes()))
}

pub(super) fn describe(store: &Reader, id: LeaseId) -> Result<(Lease, Vec<Bytes>), Fault> {
    let keys = attached(store.state, id).filter(|key| store.sweeps.doom_of(key).is_none());
    Ok((timed(store.state, id)?, keys.collect()))
}

pub(super) fn list(store: &Reader) -> Vec<LeaseId> {
    let state = store.state;
    let if_live = |(key, record): (Bytes, Bytes)| {
        let id = id_ending(&key)?;
        // [S31] Version 1 charges for reading each term a second time.
        let term = if state.has_slices() { state.decode(&record).ok() } else { term(state, id) };
        (term?.deadline > state.last_step()).then_some(id)
    };
    state.prefix(&[TERMS]).filter_map(if_live).collect()
}
