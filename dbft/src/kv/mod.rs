//! The bundled key-value service. A keyspace is one item, and its model is etcd's: a revision that
//! rises with each change, three counters on each key, transactions, history, and key leases.
//!
//! - `types`: what programs build and get back.
//! - `protocol`: what travels.
//! - `store`, `meta`, `trim`: keys and their history in the item, and how much of that is kept.
//! - `txn`, `series`, `leases`, `changes`: the operations.
//! - `past`, `sweeps`: how reads of the past and large deletes stay short.
//! - `backup`: what of all that a backup holds.

mod backup;
mod changes;
mod leases;
mod meta;
mod past;
mod protocol;
pub(crate) mod series;
mod store;
mod sweeps;
mod trim;
mod txn;
mod types;

use std::cell::LazyCell;

pub use protocol::{Changes, Cursor, Operation, Query, Reply};
use rota_core::codec;
pub use series::PlainPut;
pub use types::{
    Compare, Delete, Error, Event, KeyValue, Keys, Lease, LeaseId, MAX_KEY_BYTES, MAX_TXN_OPS, Op,
    OpResult, Page, Put, Range, Relation, Retention, Txn, TxnResult,
};

pub(crate) use self::backup::BackupFilter;
use self::store::{Store, Writer};
pub(crate) use self::store::{begin_history_after, revision};
use crate::{Item, Rejection, Service};

pub const SERVICE: &str = "kv";

pub(crate) struct KeyValueService;

/// An [`Error`] is a reply like any other; a [`Rejection`] is a limit of the framework.
enum Fault {
    Reply(Error),
    Rejection(Rejection),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Reply(error)
    }
}

impl From<Rejection> for Fault {
    fn from(rejection: Rejection) -> Self {
        Self::Rejection(rejection)
    }
}

fn encode(result: Result<Reply, Fault>) -> Result<Vec<u8>, Rejection> {
    let result = match result {
        Ok(reply) => Ok(reply),
        Err(Fault::Reply(error)) => Err(error),
        Err(Fault::Rejection(rejection)) => return Err(rejection),
    };
    Ok(codec::pack(&result).into())
}

pub(crate) fn may_add_data(operation: &Operation) -> bool {
    match operation {
        Operation::Txn(txn) => txn::may_put(txn),
        Operation::Series(_) | Operation::Increment { .. } | Operation::Grant { .. } => true,
        Operation::Compact { .. }
        | Operation::Retain(_)
        | Operation::Renew(_)
        | Operation::Revoke(_) => false,
    }
}

/// One slice. Leases come first, since they have a time to keep.
fn do_chores(store: &mut Writer) -> Result<(), Fault> {
    leases::expire(store)?;
    store.sweep()?;
    if store.item.has_slices() { store.trim(usize::MAX) } else { Ok(()) }
}

impl Service for KeyValueService {
    fn execute(&self, item: &mut Item, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        let operation = codec::unpack(operation)?;
        let result = Store::change(item, |store| match operation {
            Operation::Txn(txn) => txn::run(store, txn).map(Reply::Txn),
            Operation::Series(puts) => series::run(store, puts),
            Operation::Increment { key, by } => txn::increment(store, key, by).map(Reply::Number),
            Operation::Compact { revision } => store.compact(revision).map(|()| Reply::Done),
            Operation::Retain(retention) => {
                store.retain(retention);
                Ok(Reply::Done)
            }
            Operation::Grant { id, ttl } => leases::grant(store, id, ttl).map(Reply::Lease),
            Operation::Renew(id) => leases::renew(store, id).map(Reply::Lease),
            Operation::Revoke(id) => leases::revoke(store, id).map(|()| {
                if leases::is_clearing(store.item, id) { Reply::Clearing } else { Reply::Done }
            }),
        });
        encode(result)
    }

    fn query(&self, item: &Item, query: &[u8]) -> Result<Vec<u8>, Rejection> {
        let store = LazyCell::new(|| Store::open(item));
        let query = codec::unpack(query)?;
        if matches!(query, Query::Range(_) | Query::Revision) {
            // So replicas agree though leases are being renewed. A compaction is not undone either.
            item.stamp(store.revision());
        }
        encode(match query {
            Query::Get(key) => txn::get(item, &key).map(Reply::Value),
            Query::Range(range) => txn::range(&store, &range).map(Reply::Page),
            Query::Revision => Ok(Reply::Number(store.revision() as i64)),
            Query::Changes(query) => changes::after(&store, &query),
            Query::Lease(id) => {
                leases::describe(&store, id).map(|(lease, keys)| Reply::LeaseKeys(lease, keys))
            }
            Query::Leases => Ok(Reply::Leases(leases::list(&store))),
            Query::Cleared(id) if leases::is_clearing(item, id) => Err(Rejection::not_yet().into()),
            Query::Cleared(_) => Ok(Reply::Done),
            Query::Txn(txn) => txn::read(&store, txn).map(Reply::Txn),
        })
    }

    fn wake(&self, item: &mut Item) -> Result<(), Rejection> {
        match Store::change(item, do_chores) {
            Ok(()) => Ok(()),
            Err(Fault::Reply(error)) => Err(error.into()),
            Err(Fault::Rejection(rejection)) => Err(rejection),
        }
    }
}

#[cfg(test)]
mod tests;
