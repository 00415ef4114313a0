//! The clients that have written to a keyspace, from version 2 on.
//!
//! ```text
//! N          the keyspace's name, so that a backup can say where a client has written
//! W          how many writers there are, and the revision at which the first came
//! W | id     a writer's public key
//! X | key    its id, and the revision at which it came
//! ```
//!
//! Slots and events hold an id, which takes one byte for each of the first 251 writers where a key would take 32.
//! An id is never dropped or given out again. There are only as many as the authority has issued credentials.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{PublicKey, codec};
use rota_dbft::{Rejection, State};
use serde::{Deserialize, Serialize};

use crate::records::{Key, StateExt, key_of, load};

pub(crate) const NAME: &[u8] = b"N";
/// The first byte of the key of a writer's public key.
pub(crate) const WRITERS: u8 = b'W';
const IDS: u8 = b'X';

/// Stands for a client's public key within one keyspace.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct WriterId(pub u32);

impl WriterId {
    /// Every id is less, which leaves a backup one bit to mark it with.
    pub const LIMIT: u32 = 1 << 31;

    fn record_key(self) -> Key {
        key_of(&[&[WRITERS], &self.0.to_be_bytes()])
    }
}

#[derive(Serialize, Deserialize)]
struct Census {
    writers: u32,
    recorded_from: u64,
}

/// What a keyspace knows of a client.
#[derive(Serialize, Deserialize)]
pub(crate) struct Registration {
    pub id: WriterId,
    /// No earlier revision is the client's.
    pub first_write: u64,
}

fn id_key(key: PublicKey) -> Key {
    key_of(&[&[IDS], &key.0])
}

/// `None` if the client has never written to the keyspace.
pub(crate) fn look_up(state: &State, key: PublicKey) -> Option<Registration> {
    load(state, &id_key(key))
}

/// The first revision that can have a writer; `None` if no client has written at version 2.
pub(crate) fn recorded_from(state: &State) -> Option<u64> {
    load(state, &[WRITERS]).map(|census: Census| census.recorded_from)
}

/// The id of the client whose operation is running, which gets one now if this is its first. `revision` is the
/// earliest that the operation can write.
///
/// \[S56\] The key is the one that has signed the request's bundle. Nothing in an operation names a writer.
pub(crate) fn register_caller(
    state: &mut State,
    revision: u64,
) -> Result<Option<WriterId>, Rejection> {
    // [S31] Version 1 records no writer.
    let Some(key) = state.caller().filter(|_| state.has_slices()).map(PublicKey) else {
        return Ok(None);
    };
    if let Some(known) = look_up(state, key) {
        return Ok(Some(known.id));
    }
    let census = load(state, &[WRITERS]).unwrap_or(Census { writers: 0, recorded_from: revision });
    let id = WriterId(census.writers);
    if id.0 >= WriterId::LIMIT {
        return Err(Rejection::new("the keyspace has had too many writers"));
    }
    state.put([WRITERS], codec::pack(&Census { writers: id.0 + 1, ..census }))?;
    state.put(id.record_key(), codec::pack(&key))?;
    state.put(id_key(key), codec::pack(&Registration { id, first_write: revision }))?;
    if let Some(name) = state.item_name().map(|name| Bytes::copy_from_slice(name.as_bytes())) {
        state.put(NAME, name)?;
    }
    Ok(Some(id))
}

/// Turns ids back into public keys for one reply, and reads each only once.
#[derive(Default)]
pub(crate) struct WriterKeys(BTreeMap<WriterId, Option<PublicKey>>);

impl WriterKeys {
    pub fn get(&mut self, state: &State, id: Option<WriterId>) -> Option<PublicKey> {
        let id = id?;
        *self.0.entry(id).or_insert_with(|| load(state, &id.record_key()))
    }
}
