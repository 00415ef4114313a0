//! A watch on keys that are put and deleted many at a time. It waits while a delete runs, and must miss no event.
//!
//! From version 2 on each event has to name the client that made it. The writers then also try to destroy the history,
//! which an admin holds.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::{ClusterVersion, PublicKey};
use rota_kv::{
    self as kv, Audit, Changes, Cursor, Delete, Event, KeyValue, Keys, Operation, Put, Query,
    Reply, Txn,
};
use rota_node::{Call, Failure};

use super::MANY_KEYS;
use crate::checks::ensure;
use crate::workload::crowd::{Outcome, Traffic};
use crate::workload::keys;
use crate::{Host, Verdict, World};

/// One that no other caller uses.
const KEYSPACE: usize = 103;

/// Each write has its client's key for a value. A delete first puts that under a key that is never deleted.
#[derive(Debug)]
pub(super) enum Intent {
    PutMany(PublicKey),
    DeleteAll(PublicKey),
    Watch(Cursor),
    Compact(u64),
    Release,
    Extent,
}

/// Takes two callers: while one watches, the other writes.
pub(super) struct Follower {
    clients: BTreeMap<Host, PublicKey>,
    has_writers: bool,
    is_watching: bool,
    next: Cursor,
    /// The keyspace, as the events so far have it.
    copy: BTreeMap<Bytes, KeyValue>,
    /// The value of the last put that was watched, which names the client of its revision.
    last_value: Bytes,
}

impl Follower {
    pub fn new(world: &mut World, admin: Host, clients: &[Host]) -> Verdict<Self> {
        let has_writers = world.genesis.version > ClusterVersion::V1;
        if has_writers {
            let hold = keys::execute(KEYSPACE, &Operation::Hold(Some(1)));
            let outcome = world.call(admin, hold, Duration::from_mins(1))?;
            outcome.map_err(|failure| format!("a hold ended with {failure:?}"))?;
        }
        Ok(Self {
            clients: clients.iter().map(|&client| (client, world.member(client).key)).collect(),
            has_writers,
            is_watching: false,
            next: Cursor::start_of(1),
            copy: BTreeMap::new(),
            last_value: Bytes::new(),
        })
    }

    fn follow(&mut self, event: Event, writer: Option<PublicKey>) -> Verdict {
        let seen = match &event.current {
            Some(entry) => {
                self.last_value = entry.value.clone();
                self.copy.insert(event.key.clone(), entry.clone())
            }
            None => self.copy.remove(&event.key),
        };
        ensure(seen == event.previous, || format!("a watch gets {event:?} after {seen:?}"))?;
        let is_true = writer.is_some_and(|writer| self.last_value == writer.0[..]);
        ensure(is_true == self.has_writers, || format!("{event:?} is put down to {writer:?}"))
    }
}

impl Traffic for Follower {
    type Intent = Intent;

    fn choose(&mut self, client: Host, rng: &mut ChaCha8Rng) -> Intent {
        if !std::mem::replace(&mut self.is_watching, true) {
            return Intent::Watch(self.next);
        }
        match rng.random_range(0..10) {
            0 if self.has_writers => Intent::Compact(self.next.revision - 1),
            1 if self.has_writers => Intent::Release,
            even if even % 2 == 0 => Intent::PutMany(self.clients[&client]),
            _ => Intent::DeleteAll(self.clients[&client]),
        }
    }

    fn call(&self, intent: &Intent) -> Call {
        let put = |txn: Txn, key, client: PublicKey| txn.then(Put::new([key], client.0.to_vec()));
        let operation = match *intent {
            Intent::PutMany(client) => {
                Operation::Txn((0..MANY_KEYS).fold(Txn::new(), |txn, key| put(txn, key, client)))
            }
            Intent::DeleteAll(client) => Operation::Txn(
                put(Txn::new(), MANY_KEYS, client)
                    .then(Delete::new(Keys::between([0], [MANY_KEYS]))),
            ),
            Intent::Compact(revision) => Operation::Compact { revision },
            Intent::Release => Operation::Hold(None),
            Intent::Extent => return keys::query(KEYSPACE, &Query::Audit(Audit::Extent)),
            Intent::Watch(from) => {
                let changes =
                    Changes { keys: Keys::prefix(""), from, through: 0, is_resumed: true };
                let query = match self.has_writers {
                    true => Query::Audit(Audit::Changes(changes)),
                    false => Query::Changes(changes),
                };
                return keys::query(KEYSPACE, &query);
            }
        };
        keys::execute(KEYSPACE, &operation)
    }

    fn record(&mut self, intent: Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        self.is_watching &= !matches!(intent, Intent::Watch(_));
        let reply = match outcome {
            Ok(answer) => keys::reply(answer)?.0,
            Err(Failure::TimedOut { .. } | Failure::OutcomeUnknown) => return Ok(()),
            Err(Failure::Rejected(_)) if matches!(intent, Intent::Release) => return Ok(()),
            Err(other) => return Err(format!("{intent:?} ended with {other:?}")),
        };
        let (events, next, writers) = match (&intent, reply) {
            (Intent::Watch(_), Ok(Reply::Changes { events, next })) => (events, next, Vec::new()),
            (Intent::Watch(_), Ok(Reply::ChangesWithWriters { events, next, writers })) => {
                (events, next, writers)
            }
            (Intent::PutMany(_) | Intent::DeleteAll(_), Ok(Reply::Txn(_)))
            | (Intent::Compact(_), Ok(Reply::Done) | Err(kv::Error::Compacted(_))) => return Ok(()),
            // The first change makes revision 2.
            (Intent::Extent, Ok(Reply::Extent(extent))) if extent.kept_from <= 2 => return Ok(()),
            (_, other) => return Err(format!("{intent:?} is answered with {other:?}")),
        };
        for (at, event) in events.into_iter().enumerate() {
            self.follow(event, writers.get(at).copied().flatten())?;
        }
        self.next = next;
        Ok(())
    }

    fn audit(&self) -> Vec<Intent> {
        self.has_writers.then_some(Intent::Extent).into_iter().collect()
    }
}
