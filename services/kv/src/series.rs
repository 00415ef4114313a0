//! Writes that one client has started together, as one operation: plain puts, or from version 2 on any short
//! transactions.
//!
//! Each has a revision and a reply of its own, as if they had run one after another. They
//! share what an operation costs besides its writes: its place in the memory of calls, the keyspace's
//! counters, the trimming of its history, and the reply.

use std::sync::LazyLock;

use bytes::Bytes;
use rota_core::{ClusterVersion, codec};
use rota_dbft::Rejection;

use crate::fault::Fault;
use crate::protocol::{Operation, PlainPut, Reply};
use crate::store::Writer;
use crate::txn::{self, check_key};
use crate::types::{Delete, Error, MAX_TXN_OPS, Op, OpResult, Range, Step, Txn, TxnResult};

const MAX_LENGTH: usize = MAX_TXN_OPS;
const _: () =
    assert!(rota_dbft::MAX_SERIES_LENGTH <= MAX_LENGTH, "clients make no series that is refused");
/// A series ends with the write that takes its history past this. That holds the values that were
/// replaced, so without an end some series would pass a limit that none of its writes does.
const MAX_HISTORY_BYTES: u64 = 4 << 20;
/// For the same reason it ends with the transaction that takes its replies past this.
const MAX_REPLY_BYTES: usize = 256 << 10;
/// The most comparisons and steps of a transaction in a series.
const MAX_PARTS: usize = 8;
/// A larger transaction would gain nothing from a series, so it is not even decoded.
const MAX_TXN_BYTES: usize = 64 << 10;

/// What may share a series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// These have a shorter form, which version 1 knows too.
    PlainPuts,
    TxnsThatPut,
    /// A full disk refuses a series that has a put, and must not refuse a delete.
    OtherTxns,
}

/// What the encodings of some operations begin with: the format and the variant.
struct Heads {
    txn: Bytes,
    puts: Bytes,
    txns: Bytes,
}

static HEADS: LazyLock<Heads> = LazyLock::new(|| {
    let head = |operation| codec::pack(&operation).slice(..2);
    Heads {
        txn: head(Operation::Txn(Txn::new())),
        puts: head(Operation::Series(Vec::new())),
        txns: head(Operation::Txns(Vec::new())),
    }
});

/// The kind of series that an encoded operation may go in.
pub(crate) fn kind(operation: &[u8]) -> Option<Kind> {
    if plain_put(operation).is_some() {
        return Some(Kind::PlainPuts);
    }
    let txn = operation.strip_prefix(&HEADS.txn[..]).filter(|txn| txn.len() <= MAX_TXN_BYTES)?;
    let txn = codec::decode(txn).ok().filter(is_short)?;
    Some(if txn::may_put(&txn) { Kind::TxnsThatPut } else { Kind::OtherTxns })
}

/// The key and the value of an encoded operation that is a plain put and nothing more. It is read in place,
/// since a client does this twice for every put.
fn plain_put(operation: &[u8]) -> Option<(&[u8], &[u8])> {
    // No condition, and one step, which is a put. After its value: no lease, no options, and no other branch.
    let ([0, 1, 1], key, Some(value), [0, 0, 0, 0]) =
        codec::decode::<([u8; 3], &[u8], Option<&[u8]>, [u8; 4])>(
            operation.strip_prefix(&HEADS.txn[..])?,
        )
        .ok()?
    else {
        return None;
    };
    check_key(key).is_ok().then_some((key, value))
}

/// Whether the transaction has few parts, each about one key. A series of such is a bounded step, and none of
/// them holds up the others.
fn is_short(Txn { conditions, then, otherwise }: &Txn) -> bool {
    let is_of_one_key = |Op(step): &Op| match step {
        Step::Put(_) => true,
        Step::Range(Range { keys, .. }) | Step::Delete(Delete { keys, .. }) => keys.is_one(),
        Step::Txn(_) => false,
    };
    conditions.len() + then.len() + otherwise.len() <= MAX_PARTS
        && conditions.iter().all(|condition| condition.keys.is_one())
        && then.iter().chain(otherwise).all(is_of_one_key)
}

/// The encoded series for operations of one [`kind`]. `None` if `version` has no such series.
pub(crate) fn join(operations: &[Bytes], version: ClusterVersion) -> Option<Vec<u8>> {
    // As `Bytes` a value is copied in one piece. A slice would be encoded byte by byte.
    let shared = |operation: &Bytes| {
        let (key, value) = plain_put(operation)?;
        Some(PlainPut { key: operation.slice_ref(key), value: operation.slice_ref(value) })
    };
    if let Some(puts) = operations.iter().map(shared).collect() {
        return Some(codec::pack(&Operation::Series(puts)).into());
    }
    // A list is its length, and then the encodings of its elements.
    let length = codec::encode(&operations.len());
    let txns = operations.iter().map(|operation| operation.strip_prefix(&HEADS.txn[..]));
    let parts = [Some(&HEADS.txns[..]), Some(&length[..])].into_iter().chain(txns);
    (version > ClusterVersion::V1).then(|| Some(parts.collect::<Option<Vec<_>>>()?.concat()))?
}

/// How many writes an encoded operation claims to have, if it is a series. It decodes none of them.
pub(crate) fn length(operation: &[u8]) -> Option<usize> {
    let list = [&HEADS.puts, &HEADS.txns].iter().find_map(|head| operation.strip_prefix(&head[..]));
    // A length that is allowed takes one byte, and a longer one begins with a higher byte.
    Some(usize::from(*list?.first()?).clamp(1, MAX_LENGTH))
}

pub(super) fn run_puts(store: &mut Writer, puts: Vec<PlainPut>) -> Result<Reply, Fault> {
    if puts.len() > MAX_LENGTH {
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

/// A transaction that fails its checks has written nothing, so it gets its error and the others go on. One that
/// fails halfway has the whole series rejected and undone, and the client then sends each by itself.
pub(super) fn run_txns(store: &mut Writer, txns: Vec<Txn>) -> Result<Reply, Fault> {
    if !txns.iter().all(is_short) {
        return Err(Rejection::new("a series takes only short transactions on single keys").into());
    }
    let end = store.history_bytes() + MAX_HISTORY_BYTES;
    let (mut replies, mut bytes) = (Vec::with_capacity(txns.len()), 0);
    for txn in txns {
        let result = match txn::prepare(store, txn) {
            Ok(path) => Ok(Reply::Txn(txn::finish(store, path).map_err(Fault::into_rejection)?)),
            Err(Fault::Reply(error)) => Err(error),
            Err(rejection) => return Err(rejection),
        };
        store.end_revision();
        let reply = codec::pack(&result);
        bytes += reply.len();
        replies.push(reply);
        if store.history_bytes() > end || bytes > MAX_REPLY_BYTES || store.slice.is_spent() {
            break;
        }
    }
    Ok(Reply::Replies(replies))
}

/// For each write that has run, the reply that it would have had alone. `None` if this is no reply to a
/// series.
pub(crate) fn replies(reply: &[u8]) -> Option<Vec<Bytes>> {
    let of_a_put = |revision| {
        let result = TxnResult { revision, succeeded: true, results: vec![OpResult::Put(None)] };
        codec::pack(&Ok::<_, Error>(Reply::Txn(result)))
    };
    match codec::unpack::<Result<Reply, Error>>(reply).ok()?.ok()? {
        Reply::Revisions(revisions) => Some(revisions.map(of_a_put).collect()),
        Reply::Replies(replies) => Some(replies),
        _ => None,
    }
}
