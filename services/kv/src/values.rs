//! Where a transaction and its result carry values. A client that encrypts them needs to know that; the service
//! runs none of this.

use bytes::Bytes;
use rota_core::codec;

use crate::types::{
    Compare, Error, KeyValue, MAX_TXN_OPS, Op, OpResult, Put, Range, Relation, Step, Target, Txn,
    TxnResult,
};

/// What a transaction does with a value that it carries.
pub enum Use<'a> {
    /// Sets this key to it.
    Put(&'a Bytes),
    /// Compares a stored value with it. `key` is `None` if the comparison is over a range.
    Compare { key: Option<&'a Bytes>, relation: Relation, is_nested: bool },
}

/// Lets `visit` replace each value that the transaction carries, in both branches and at any depth.
pub fn visit_sent<E: From<Error>>(
    txn: &mut Txn,
    visit: &mut impl FnMut(Use, &mut Bytes) -> Result<(), E>,
) -> Result<(), E> {
    visit_at(txn, 0, visit)
}

fn visit_at<E: From<Error>>(
    txn: &mut Txn,
    depth: usize,
    visit: &mut impl FnMut(Use, &mut Bytes) -> Result<(), E>,
) -> Result<(), E> {
    // Each level takes a step, so no deeper one could run.
    if depth > MAX_TXN_OPS {
        return Err(Error::TooManyOps.into());
    }
    for Compare { keys, relation, target } in &mut txn.conditions {
        if let Target::Value(value) = target {
            let key = keys.is_one().then_some(&keys.start);
            visit(Use::Compare { key, relation: *relation, is_nested: depth > 0 }, value)?;
        }
    }
    for Op(step) in txn.then.iter_mut().chain(&mut txn.otherwise) {
        match step {
            Step::Put(Put { key, value: Some(value), .. }) => visit(Use::Put(key), value)?,
            Step::Put(_) | Step::Range(_) | Step::Delete(_) => {}
            Step::Txn(encoded) => {
                // Only one that has over 32 MiB fails to decode.
                let mut nested = codec::unpack(encoded).map_err(|_| Error::TooManyOps)?;
                visit_at(&mut nested, depth + 1, visit)?;
                *encoded = codec::pack(&nested);
            }
        }
    }
    Ok(())
}

/// Lets `visit` change each entry that has come back with its value. The result alone does not say which those
/// are: a read of keys only has empty values, and so has a key whose value is empty.
pub fn visit_returned<E>(
    txn: &Txn,
    result: &mut TxnResult,
    visit: &mut impl FnMut(&mut KeyValue) -> Result<(), E>,
) -> Result<(), E> {
    let branch = if result.succeeded { &txn.then } else { &txn.otherwise };
    for (index, result) in result.results.iter_mut().enumerate() {
        match (branch.get(index).map(|Op(step)| step), result) {
            (Some(Step::Range(range)), OpResult::Range(_)) if range.keys_only => {}
            (_, OpResult::Range(page)) => page.entries.iter_mut().try_for_each(&mut *visit)?,
            (_, OpResult::Put(previous)) => previous.iter_mut().try_for_each(&mut *visit)?,
            (_, OpResult::Delete(_, previous)) => previous.iter_mut().try_for_each(&mut *visit)?,
            (step, OpResult::Txn(result)) => {
                let nested = match step {
                    Some(Step::Txn(encoded)) => codec::unpack(encoded).unwrap_or_default(),
                    _ => Txn::new(),
                };
                visit_returned(&nested, result, visit)?;
            }
        }
    }
    Ok(())
}

/// Whether the entries that the read returns have their values.
pub fn are_read_by(range: &Range) -> bool {
    !range.keys_only
}

/// The transaction with nothing to do if its conditions fail.
pub fn without_otherwise(txn: Txn) -> Txn {
    Txn { otherwise: Vec::new(), ..txn }
}
