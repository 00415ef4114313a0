//! Plain puts that one client has started together, as one operation.
//!
//! Each has a revision of its own, as if they had run one after another. They
//! share what an operation costs besides its writes: its place in the memory of calls, the keyspace's
//! counters, the trimming of its history, and the reply.

use std::sync::LazyLock;

use bytes::Bytes;
use rota_core::codec;

use crate::fault::Fault;
use crate::protocol::{Operation, PlainPut, Reply};
use crate::store::Writer;
use crate::txn::check_key;
use crate::types::{Error, MAX_TXN_OPS, Op, OpResult, Put, Step, Txn, TxnResult};

const MAX_PUTS: usize = MAX_TXN_OPS;
const _: () =
    assert!(rota_dbft::MAX_SERIES_LENGTH <= MAX_PUTS, "clients make no series that is refused");
/// A series ends with the put that takes its history past this. That holds the values that were
/// replaced, so without an end some series would pass a limit that none of its puts does.
const MAX_HISTORY_BYTES: u64 = 4 << 20;

/// The put that an encoded operation makes; `None` if the operation is anything more.
pub(crate) fn plain_put(operation: &Bytes) -> Option<PlainPut> {
    let Ok(Operation::Txn(txn)) = codec::unpack_shared(operation, operation) else { return None };
    let Txn { conditions, then, otherwise } = txn;
    let ([], [Op(Step::Put(put))], []) = (&conditions[..], &then[..], &otherwise[..]) else {
        return None;
    };
    let Put { key, value: Some(value), lease: None, keeps_lease: false, previous: false } = put
    else {
        return None;
    };
    check_key(key).is_ok().then(|| PlainPut { key: key.clone(), value: value.clone() })
}

/// How many puts an encoded operation claims to have, if it is a series. It decodes none of them.
pub(crate) fn length(operation: &[u8]) -> Option<usize> {
    static EMPTY: LazyLock<Bytes> = LazyLock::new(|| codec::pack(&Operation::Series(Vec::new())));
    // A length that is allowed takes one byte, and a longer one begins with a higher byte.
    let &length = operation.strip_prefix(&EMPTY[..EMPTY.len() - 1])?.first()?;
    Some(usize::from(length).clamp(1, MAX_PUTS))
}

pub(super) fn run(store: &mut Writer, puts: Vec<PlainPut>) -> Result<Reply, Fault> {
    if puts.len() > MAX_PUTS {
        return Err(Error::TooManyOps.into());
    }
    let (first, end) = (store.revision() + 1, store.history_bytes() + MAX_HISTORY_BYTES);
    for PlainPut { key, value } in puts {
        if store.history_bytes() > end {
            break;
        }
        check_key(&key)?;
        store.write(&key, Some((value, None)))?;
        store.end_revision();
    }
    Ok(Reply::Revisions(first..store.revision() + 1))
}

/// For each put that has run, the reply that it would have had alone. `None` if this is no reply to a
/// series.
pub(crate) fn replies(reply: &[u8]) -> Option<impl Iterator<Item = Bytes> + use<>> {
    let Ok(Ok::<_, Error>(Reply::Revisions(revisions))) = codec::unpack(reply) else { return None };
    Some(revisions.map(|revision| {
        let result = TxnResult { revision, succeeded: true, results: vec![OpResult::Put(None)] };
        codec::pack(&Ok::<_, Error>(Reply::Txn(result)))
    }))
}
