//! What etcd refuses before it looks at any key, in the order in which it does so.

use std::collections::BTreeSet;

use rota_client::Bytes;
use rota_client::kv::{self, MAX_TXN_OPS};

use super::errors::Fault;
use super::wire::pb::step::Request;
use super::wire::{Span, pb};

pub fn key(key: &Bytes) -> Result<(), Fault> {
    if key.is_empty() { Err(Fault::EmptyKey) } else { Ok(()) }
}

pub fn range(range: &pb::RangeRequest) -> Result<(), Fault> {
    key(&range.key)?;
    let is_known = pb::SortOrder::try_from(range.sort_order).is_ok()
        && pb::SortTarget::try_from(range.sort_target).is_ok();
    is_known.then_some(()).ok_or(Fault::InvalidSort)
}

fn put(put: &pb::PutRequest) -> Result<(), Fault> {
    key(&put.key)?;
    match put {
        _ if put.keep_value && !put.value.is_empty() => Err(Fault::ValueProvided),
        _ if put.keep_lease && put.lease != 0 => Err(Fault::LeaseProvided),
        _ => Ok(()),
    }
}

pub fn txn(txn: &pb::TxnRequest) -> Result<(), Fault> {
    shape(txn, MAX_TXN_OPS)?;
    [&txn.then, &txn.otherwise].into_iter().try_for_each(|branch| writes(branch).map(drop))
}

/// Checks the number of steps, and each step by itself. As in etcd, a nested transaction has only
/// the `room` that its parents leave. The protobuf decoder has bounded the depth of the recursion.
fn shape(txn: &pb::TxnRequest, room: usize) -> Result<(), Fault> {
    let longest = txn.conditions.len().max(txn.then.len()).max(txn.otherwise.len());
    let room = room.checked_sub(longest).ok_or(Fault::TooManyOps)?;
    txn.conditions.iter().try_for_each(|condition| key(&condition.key))?;
    txn.then.iter().chain(&txn.otherwise).try_for_each(|step| match &step.request {
        Some(Request::Range(request)) => range(request),
        Some(Request::Put(request)) => put(request),
        Some(Request::Delete(request)) => key(&request.key),
        Some(Request::Txn(nested)) => shape(nested, room),
        None => Err(kv::Error::NoKey.into()),
    })
}

/// What a branch of a transaction may write, over all outcomes of its nested transactions.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a Bytes>,
    deletes: Vec<Span<'a>>,
}

impl<'a> Writes<'a> {
    fn put(&mut self, key: &'a Bytes) -> Result<(), Fault> {
        let is_first = self.puts.insert(key) && !self.deletes.iter().any(|span| span.contains(key));
        is_first.then_some(()).ok_or(Fault::DuplicateKey)
    }
}

/// No key may be put twice, or put and deleted, whichever way the nested comparisons go.
fn writes(branch: &[pb::Step]) -> Result<Writes<'_>, Fault> {
    let requests = || branch.iter().filter_map(|step| step.request.as_ref());
    let mut all = Writes::default();
    for request in requests() {
        // etcd overlooks a deletion that has no end.
        if let Request::Delete(delete) = request
            && delete.range_end[..] != [0]
        {
            all.deletes.push(Span(&delete.key, &delete.range_end));
        }
    }
    for request in requests() {
        if let Request::Txn(nested) = request {
            let (then, otherwise) = (writes(&nested.then)?, writes(&nested.otherwise)?);
            then.puts.union(&otherwise.puts).try_for_each(|key| all.put(key))?;
            all.deletes.extend(then.deletes.into_iter().chain(otherwise.deletes));
        }
    }
    for request in requests() {
        if let Request::Put(put) = request {
            all.put(&put.key)?;
        }
    }
    Ok(all)
}

/// Whether neither branch can write, so that the transaction can run as a query, for any role.
pub fn only_reads(txn: &pb::TxnRequest) -> bool {
    txn.then.iter().chain(&txn.otherwise).all(|step| match &step.request {
        Some(Request::Range(_)) => true,
        Some(Request::Txn(nested)) => only_reads(nested),
        _ => false,
    })
}
