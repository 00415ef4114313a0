//! Reads, writes and transactions.
//!
//! A client can nest transactions 128 deep, and a scan takes kilobytes of stack. So the functions that scan are
//! never inlined into those that recurse, where they could overflow the stack of every replica.

use std::cmp::Ordering;
use std::ops::Deref;

use bytes::Bytes;
use rota_core::codec;
use rota_dbft::{Rejection, State};

use crate::fault::Fault;
use crate::leases;
use crate::records::StateExt;
use crate::slot::Slot;
use crate::store::{Reader, Store, Writer, get_stamped};
use crate::types::{
    Compare, Delete, Error, KeyValue, Keys, LeaseId, MAX_KEY_BYTES, MAX_TXN_OPS, Op, OpResult,
    Page, Put, Range, Relation, Step, Target, Txn, TxnResult,
};
use crate::writers::WriterId;

pub(super) const PAGE_BYTES: usize = 2 << 20;
const PAGE_SCAN_BYTES: usize = 64 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 48;
/// An operation whose results hold more is refused before it has gathered them all.
const MAX_GATHERED_BYTES: usize = 64 << 20;

pub(super) fn check_key(key: &[u8]) -> Result<(), Error> {
    (1..=MAX_KEY_BYTES).contains(&key.len()).then_some(()).ok_or(Error::KeyLength)
}

/// A bound may be one byte longer than a key: the one just after the longest.
pub(super) fn check_keys(keys: &Keys) -> Result<(), Error> {
    let fits = keys.end.iter().chain([&keys.start]).all(|bound| bound.len() <= MAX_KEY_BYTES + 1);
    fits.then_some(()).ok_or(Error::KeyLength)
}

fn size(entry: &KeyValue) -> usize {
    entry.key.len() + entry.value.len() + ENTRY_OVERHEAD_BYTES
}

pub(super) fn get(state: &State, key: &Bytes) -> Result<Option<KeyValue>, Fault> {
    check_key(key)?;
    let (entry, stamp) = get_stamped(state, key);
    state.stamp(stamp);
    Ok(entry)
}

pub(super) fn range<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    range: &Range,
) -> Result<Page, Fault> {
    range_noting(store, range, &mut |_| {})
}

/// Reads a page, and gives `note` the writer of each of its entries.
#[inline(never)]
pub(super) fn range_noting<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    range: &Range,
    note: &mut dyn FnMut(Option<WriterId>),
) -> Result<Page, Fault> {
    check_keys(&range.keys)?;
    let revision = range.revision.unwrap_or(store.revision());
    store.check_revision(revision, range.is_resumed)?;
    if store.can_look_up(&range.keys) && revision == store.revision() {
        return page(
            &store.state,
            store.look_up(&range.keys.start).into_iter(),
            None,
            range,
            revision,
            note,
        );
    }
    match store.state.has_slices().then(|| store.changed_since(range, revision)).flatten() {
        Some(changed) => {
            let (found, count) = store.undo(range, revision, changed);
            page(&store.state, found, count, range, store.revision(), note)
        }
        None => page(
            &store.state,
            store.range(&range.keys, revision),
            None,
            range,
            store.revision(),
            note,
        ),
    }
}

/// Without a `count`, a range that asks for one is read to its end.
fn page(
    state: &State,
    found: impl Iterator<Item = (Bytes, Slot)>,
    count: Option<u64>,
    range: &Range,
    revision: u64,
    note: &mut dyn FnMut(Option<WriterId>),
) -> Result<Page, Fault> {
    let mut found = found.peekable();
    let (mut entries, mut bytes, mut scanned) = (Vec::new(), 0, 0);
    while (range.is_whole || bytes < PAGE_BYTES && scanned < PAGE_SCAN_BYTES)
        && range.limit.is_none_or(|limit| (entries.len() as u64) < limit)
        && let Some((key, slot)) = found.next()
    {
        scanned += key.len() + slot.value_bytes() + ENTRY_OVERHEAD_BYTES;
        let writer = slot.writer();
        let entry = if range.keys_only { slot.key_only(&key) } else { slot.key_value(state, &key) };
        let Some(entry) = entry else { continue };
        bytes += size(&entry);
        if bytes > State::MAX_REPLY_BYTES {
            return Err(Rejection::reply_too_large().into());
        }
        entries.push(entry);
        note(writer);
    }
    let more = found.peek().is_some();
    let count = count.or_else(|| range.count.then(|| (entries.len() + found.count()) as u64));
    Ok(Page { revision, entries, more, count })
}

pub(super) fn increment(store: &mut Writer, key: Bytes, by: i64) -> Result<i64, Fault> {
    check_key(&key)?;
    let old = store.get(&key);
    let number = old
        .as_ref()
        .map_or(Some(0), |old| str::from_utf8(&old.value).ok()?.trim().parse::<i64>().ok());
    let number = number.and_then(|number| number.checked_add(by)).ok_or(Error::NotANumber)?;
    store.write(&key, Some((number.to_string().into(), old.and_then(|old| old.lease))))?;
    Ok(number)
}

/// Whether either branch has a put. A transaction that has too many steps to tell counts as putting.
pub(super) fn may_put(txn: &Txn) -> bool {
    if txn.then.iter().any(|Op(step)| matches!(step, Step::Put(_))) {
        return true;
    }
    let mut steps: Vec<_> = txn.then.iter().chain(&txn.otherwise).cloned().collect();
    for _ in 0..4 * MAX_TXN_OPS {
        match steps.pop() {
            None => return false,
            Some(Op(Step::Put(_))) => break,
            Some(Op(Step::Txn(nested))) => {
                let Txn { then, otherwise, .. } = codec::unpack(&nested).unwrap_or_default();
                steps.extend(then.into_iter().chain(otherwise));
            }
            Some(_) => {}
        }
    }
    true
}

/// A transaction whose comparisons have all been made.
pub(super) struct Path {
    succeeded: bool,
    steps: Vec<Chosen>,
}

enum Chosen {
    Range(Range),
    Put(Put),
    Delete(Delete),
    Txn(Path),
}

/// What is left of the limits, which nested transactions share.
#[derive(Clone, Copy)]
struct Room {
    conditions: usize,
    ops: usize,
}

pub(super) fn run(store: &mut Writer, txn: Txn) -> Result<TxnResult, Fault> {
    let path = prepare(store, txn)?;
    finish(store, path)
}

/// Runs a transaction that has been [prepared](prepare).
pub(super) fn finish(store: &mut Writer, path: Path) -> Result<TxnResult, Fault> {
    follow(store, path, &mut 0)
}

pub(super) fn read(store: &Reader, txn: Txn) -> Result<TxnResult, Fault> {
    follow_reads(store, prepare(store, txn)?, &mut 0)
}

/// Every step is judged by the state from before. The puts come first, as in etcd, whose clients
/// tell one error from another.
pub(super) fn prepare<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    txn: Txn,
) -> Result<Path, Fault> {
    let path = choose(store, txn, &mut Room { conditions: MAX_TXN_OPS, ops: MAX_TXN_OPS })?;
    path.check(&|step| match step {
        Chosen::Put(put) => check_put(store, put),
        _ => Ok(()),
    })?;
    path.check(&|step| match step {
        Chosen::Range(Range { revision: Some(revision), is_resumed, .. }) => {
            store.check_revision(*revision, *is_resumed)
        }
        _ => Ok(()),
    })?;
    Ok(path)
}

impl Path {
    fn check(&self, rule: &impl Fn(&Chosen) -> Result<(), Error>) -> Result<(), Error> {
        self.steps.iter().try_for_each(|step| match step {
            Chosen::Txn(nested) => nested.check(rule),
            step => rule(step),
        })
    }
}

fn check_put<'b>(store: &Store<impl Deref<Target = State<'b>>>, put: &Put) -> Result<(), Error> {
    check_key(&put.key)?;
    kept(store, put)?;
    put.lease.map_or(Ok(()), |lease| leases::live(&store.state, lease).map(drop))
}

/// The value and the lease that the key is to have.
fn kept<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    put: &Put,
) -> Result<(Bytes, Option<LeaseId>), Error> {
    let old = || store.get(&put.key).ok_or(Error::NoKey);
    let value = put.value.clone().map_or_else(|| old().map(|old| old.value), Ok)?;
    Ok((value, if put.keeps_lease { old()?.lease } else { put.lease }))
}

/// Makes the comparisons of a transaction and of those nested in its chosen branch, all against the state from
/// before.
fn choose<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    txn: Txn,
    room: &mut Room,
) -> Result<Path, Fault> {
    room.conditions = room.conditions.checked_sub(txn.conditions.len()).ok_or(Error::TooManyOps)?;
    if txn.then.len().max(txn.otherwise.len()) > room.ops {
        return Err(Error::TooManyOps.into());
    }
    txn.conditions.iter().try_for_each(|condition| check_keys(&condition.keys))?;
    let succeeded = txn.conditions.iter().all(|condition| holds(store, condition));
    let branch = if succeeded { txn.then } else { txn.otherwise };
    room.ops -= branch.len();
    let chosen = branch.into_iter().map(|Op(step)| {
        Ok(match step {
            Step::Range(range) => Chosen::Range(range),
            Step::Put(put) => Chosen::Put(put),
            Step::Delete(delete) => Chosen::Delete(delete),
            Step::Txn(nested) => {
                Chosen::Txn(choose(store, codec::unpack(&nested).map_err(Rejection::new)?, room)?)
            }
        })
    });
    Ok(Path { succeeded, steps: chosen.collect::<Result<_, Fault>>()? })
}

/// Whether the comparison holds for every key of its range. An empty range is compared as one absent key.
#[inline(never)]
fn holds<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    Compare { keys, relation, target }: &Compare,
) -> bool {
    let holds_for = |entry: Option<KeyValue>| {
        let number = |field: fn(&KeyValue) -> u64| entry.as_ref().map_or(0, field);
        let ordering = match target {
            Target::Value(value) => entry.as_ref().map(|entry| entry.value.cmp(value)),
            Target::Version(version) => Some(number(|entry| entry.version).cmp(version)),
            Target::CreateRevision(revision) => {
                Some(number(|entry| entry.create_revision).cmp(revision))
            }
            Target::ModRevision(revision) => Some(number(|entry| entry.mod_revision).cmp(revision)),
            Target::Lease(lease) => Some(entry.as_ref().and_then(|entry| entry.lease).cmp(lease)),
        };
        ordering.is_some_and(|ordering| match relation {
            Relation::Equal => ordering == Ordering::Equal,
            Relation::NotEqual => ordering != Ordering::Equal,
            Relation::Less => ordering == Ordering::Less,
            Relation::Greater => ordering == Ordering::Greater,
        })
    };
    let read = |(key, slot): (Bytes, Slot)| match target {
        Target::Value(_) => slot.key_value(&store.state, &key),
        _ => slot.key_only(&key),
    };
    if store.can_look_up(keys) {
        return holds_for(store.look_up(&keys.start).and_then(read));
    }
    let mut entries = store.range(keys, store.revision()).filter_map(read);
    holds_for(entries.next()) && entries.all(|entry| holds_for(Some(entry)))
}

/// Runs the chosen steps. `gathered` counts the bytes of their results.
fn follow(store: &mut Writer, path: Path, gathered: &mut usize) -> Result<TxnResult, Fault> {
    let mut results = Vec::new();
    for step in path.steps {
        results.push(match step {
            Chosen::Range(read) => gather_page(range(store, &read)?, gathered)?,
            Chosen::Put(put) => {
                let replaced = store.write(&put.key, Some(kept(store, &put)?))?;
                let previous = replaced.filter(|_| put.previous);
                OpResult::Put(previous.and_then(|slot| slot.key_value(store.state, &put.key)))
            }
            Chosen::Delete(Delete { keys, previous }) if store.state.has_slices() => {
                check_keys(&keys)?;
                let doomed =
                    if previous { gather_doomed(store, &keys, gathered)? } else { Vec::new() };
                OpResult::Delete(store.delete_range(&keys)?, doomed)
            }
            Chosen::Delete(Delete { keys, previous }) => {
                check_keys(&keys)?;
                let doomed = gather_doomed(store, &keys, gathered)?;
                doomed.iter().try_for_each(|entry| store.write(&entry.key, None).map(drop))?;
                OpResult::Delete(doomed.len() as u64, if previous { doomed } else { Vec::new() })
            }
            Chosen::Txn(nested) => OpResult::Txn(follow(store, nested, gathered)?),
        });
    }
    Ok(TxnResult { revision: store.revision(), succeeded: path.succeeded, results })
}

fn follow_reads(store: &Reader, path: Path, gathered: &mut usize) -> Result<TxnResult, Fault> {
    let results = path.steps.into_iter().map(|step| match step {
        Chosen::Range(read) => Ok(gather_page(range(store, &read)?, gathered)?),
        Chosen::Txn(nested) => follow_reads(store, nested, gathered).map(OpResult::Txn),
        Chosen::Put(_) | Chosen::Delete(_) => {
            Err(Rejection::new("a transaction that is only read cannot put or delete").into())
        }
    });
    let results = results.collect::<Result<_, Fault>>()?;
    Ok(TxnResult { revision: store.revision(), succeeded: path.succeeded, results })
}

/// The keys that a delete is about to take.
#[inline(never)]
fn gather_doomed(
    store: &Writer,
    keys: &Keys,
    gathered: &mut usize,
) -> Result<Vec<KeyValue>, Rejection> {
    let (mut doomed, mut bytes) = (Vec::new(), 0);
    for (key, slot) in store.range(keys, store.revision()) {
        let Some(entry) = slot.key_value(store.state, &key) else { continue };
        gather(&entry, gathered)?;
        bytes += codec::size(&entry);
        // From version 2 on they are read only for the reply, so there is no use in reading more than that holds.
        if store.state.has_slices() && bytes > State::MAX_REPLY_BYTES {
            return Err(Rejection::reply_too_large());
        }
        doomed.push(entry);
    }
    Ok(doomed)
}

fn gather_page(page: Page, gathered: &mut usize) -> Result<OpResult, Rejection> {
    page.entries.iter().try_for_each(|entry| gather(entry, gathered))?;
    Ok(OpResult::Range(page))
}

fn gather(entry: &KeyValue, gathered: &mut usize) -> Result<(), Rejection> {
    *gathered += size(entry);
    let too_much =
        || Rejection::new("one transaction reads or deletes at most 64 MiB; do it in parts");
    (*gathered <= MAX_GATHERED_BYTES).then_some(()).ok_or_else(too_much)
}
