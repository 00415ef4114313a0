//! The key-value service as the framework sees it: it decodes each call, and hands it to the module for its kind.

use std::cell::LazyCell;

use bytes::Bytes;
use rota_core::ClusterVersion;
use rota_core::codec::{self, DecodeError};
use rota_dbft::{BackupFilter, Rejection, Service, State};

use crate::fault::Fault;
use crate::protocol::{Audit, Operation, Query, Reply};
use crate::records::StateExt;
use crate::store::{Store, Writer, begin_history_after};
use crate::{audit, backup, changes, import, leases, series, txn, undo};

/// The name that the service is registered and called by.
pub const SERVICE: &str = "kv";

/// The state machine of a keyspace.
#[derive(Debug)]
pub struct KeyValueService;

fn encode(result: Result<Reply, Fault>) -> Result<Vec<u8>, Rejection> {
    let result = match result {
        Ok(reply) => Ok(reply),
        Err(Fault::Reply(error)) => Err(error),
        Err(Fault::Rejection(rejection)) => return Err(rejection),
    };
    Ok(codec::pack(&result).into())
}

/// Does one slice of the long work. Leases come first, since they have a time to keep.
fn do_chores(store: &mut Writer) -> Result<(), Fault> {
    leases::expire(store)?;
    store.sweep()?;
    if store.state.has_slices() { store.trim(usize::MAX) } else { Ok(()) }
}

impl Service for KeyValueService {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        let operation = codec::unpack(operation)?;
        // [S31] Release 1 cannot decode these operations, and says so.
        if matches!(operation, Operation::Txns(_) | Operation::Hold(_) | Operation::Undo(_))
            && !state.has_slices()
        {
            return Err(DecodeError::Malformed.into());
        }
        let result = Store::change(state, |store| match operation {
            Operation::Txn(txn) => txn::run(store, txn).map(Reply::Txn),
            Operation::Series(puts) => series::run_puts(store, puts),
            Operation::Txns(txns) => series::run_txns(store, txns),
            Operation::Increment { key, by } => txn::increment(store, key, by).map(Reply::Number),
            Operation::Compact { revision } => store.compact(revision).map(|()| Reply::Done),
            Operation::Retain(retention) => store.retain(retention).map(|()| Reply::Done),
            Operation::Hold(revision) => store.set_hold(revision).map(|()| Reply::Done),
            Operation::Undo(undos) => undo::run(store, &undos).map(Reply::Verdicts),
            Operation::Grant { id, ttl } => leases::grant(store, id, ttl).map(Reply::Lease),
            Operation::Renew(id) => leases::renew(store, id).map(Reply::Lease),
            Operation::Revoke(id) => leases::revoke(store, id).map(|()| {
                if leases::is_clearing(store.state, id) { Reply::Clearing } else { Reply::Done }
            }),
        });
        encode(result)
    }

    fn query(&self, state: &State, query: &[u8]) -> Result<Vec<u8>, Rejection> {
        let store = LazyCell::new(|| Store::open(state));
        let query = codec::unpack(query)?;
        if matches!(query, Query::Range(_) | Query::Revision) {
            // So replicas agree though leases are being renewed. A compaction is not undone either.
            state.stamp(store.revision());
        }
        encode(match query {
            Query::Get(key) => txn::get(state, &key).map(Reply::Value),
            Query::Range(range) => txn::range(&store, &range).map(Reply::Page),
            Query::Revision => Ok(Reply::Number(store.revision() as i64)),
            Query::Changes(query) => changes::after(&store, &query, |_| {})
                .map(|(events, next)| Reply::Changes { events, next }),
            Query::Lease(id) => {
                leases::describe(&store, id).map(|(lease, keys)| Reply::LeaseKeys(lease, keys))
            }
            Query::Leases => Ok(Reply::Leases(leases::list(&store))),
            Query::Cleared(id) if leases::is_clearing(state, id) => {
                Err(Rejection::not_yet().into())
            }
            Query::Cleared(_) => Ok(Reply::Done),
            Query::Txn(txn) => txn::read(&store, txn).map(Reply::Txn),
            // [S31] Release 1 cannot decode these queries, and says so.
            Query::History | Query::Audit(_) if !state.has_slices() => {
                return Err(DecodeError::Malformed.into());
            }
            Query::History => {
                Ok(Reply::History(store.meta.history(store.revision(), state.cluster_version())))
            }
            Query::Audit(Audit::Get(key)) => audit::get(state, &key),
            Query::Audit(Audit::Range(range)) => audit::range(&store, &range),
            Query::Audit(Audit::Changes(query)) => audit::changes(&store, &query),
            Query::Audit(Audit::Extent) => Ok(Reply::Extent(audit::extent(&store))),
            Query::Audit(Audit::Tenure(key)) => Ok(Reply::Tenure(audit::tenure(&store, key))),
            Query::Audit(Audit::Trail(query)) => audit::trail(&store, &query).map(Reply::Trail),
            Query::Audit(Audit::Undo(undos)) => undo::dry_run(&store, &undos).map(Reply::Verdicts),
        })
    }

    fn bears_trial_queries(&self) -> bool {
        true
    }

    fn wake(&self, state: &mut State) -> Result<(), Rejection> {
        Store::change(state, do_chores).map_err(Fault::into_rejection)
    }

    fn works_in_slices(&self) -> bool {
        true
    }

    fn may_add_data(&self, operation: &[u8]) -> bool {
        codec::unpack(operation).is_ok_and(|operation| match operation {
            Operation::Txn(txn) => txn::may_put(&txn),
            Operation::Txns(txns) => txns.iter().any(txn::may_put),
            Operation::Series(_)
            | Operation::Increment { .. }
            | Operation::Grant { .. }
            | Operation::Undo(_) => true,
            Operation::Compact { .. }
            | Operation::Retain(_)
            | Operation::Hold(_)
            | Operation::Renew(_)
            | Operation::Revoke(_) => false,
        })
    }

    fn weight(&self, operation: &[u8]) -> usize {
        series::length(operation).unwrap_or(1)
    }

    fn series_kind(&self, operation: &[u8]) -> Option<u8> {
        series::kind(operation).map(|kind| kind as u8)
    }

    fn join(&self, operations: &[Bytes], version: u16) -> Option<Vec<u8>> {
        series::join(operations, ClusterVersion(version))
    }

    fn split_reply(&self, reply: &[u8]) -> Option<Vec<Bytes>> {
        series::replies(reply)
    }

    fn backup_filter(&self) -> Option<BackupFilter> {
        let mut filter = backup::Filter::default();
        Some(Box::new(move |key, value| filter.keeps(key, value)))
    }

    fn entry_in_backup(&self, key: &[u8], value: &Bytes) -> Option<(Bytes, Bytes)> {
        backup::entry_in_backup(key, value)
    }

    fn before_restore(&self, state: &State) -> u64 {
        Store::open(state).revision()
    }

    fn after_restore(&self, state: &mut State, revision: u64) -> Result<(), Rejection> {
        begin_history_after(state, revision)
    }

    fn import(
        &self,
        state: &mut State,
        part: &[u8],
        replaced: Option<u64>,
    ) -> Result<Vec<u8>, Rejection> {
        import::run(state, codec::unpack(part)?, replaced)
    }
}
