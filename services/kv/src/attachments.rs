//! Which keys go with which lease: an empty entry under `a | lease | key` for each.

use bytes::Bytes;
use rota_dbft::{Rejection, State};

use crate::types::LeaseId;

fn attachment_key(id: LeaseId, key: &[u8]) -> Vec<u8> {
    [&b"a"[..], &id.0.to_be_bytes(), key].concat()
}

/// The key that an entry attaches to a lease, if it is such an entry.
pub(super) fn attached_key(entry: &[u8]) -> Option<&[u8]> {
    entry.strip_prefix(b"a")?.get(size_of::<LeaseId>()..)
}

/// The keys that go with a lease, in order.
pub(super) fn attached<'s, 'b>(
    state: &'s State<'b>,
    id: LeaseId,
) -> impl Iterator<Item = Bytes> + use<'s, 'b> {
    let prefix = attachment_key(id, b"");
    let length = prefix.len();
    state.prefix(&prefix).map(move |(key, _)| key.slice(length..))
}

/// Moves `key` from one lease to another, where `None` is no lease.
pub(super) fn reattach(
    state: &mut State,
    key: &[u8],
    old: Option<LeaseId>,
    new: Option<LeaseId>,
) -> Result<(), Rejection> {
    if old != new {
        old.map(|old| state.delete(attachment_key(old, key))).transpose()?;
        new.map(|new| state.put(attachment_key(new, key), Bytes::new())).transpose()?;
    }
    Ok(())
}
