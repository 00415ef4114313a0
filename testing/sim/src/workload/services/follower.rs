//! A watch on keys that are put and deleted many at a time. It waits while a delete runs, and must miss no event.

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_kv::{Changes, Cursor, Delete, KeyValue, Keys, Operation, Put, Query, Reply, Txn};
use rota_node::{Call, Failure};

use super::MANY_KEYS;
use crate::checks::ensure;
use crate::workload::crowd::{Outcome, Traffic};
use crate::workload::keys;
use crate::{Host, Verdict};

/// One that no other caller uses.
const KEYSPACE: usize = 103;

#[derive(Debug)]
pub(super) enum Intent {
    PutMany,
    DeleteAll,
    Watch(Cursor),
}

/// Takes two callers: while one watches, the other writes.
pub(super) struct Follower {
    is_watching: bool,
    next: Cursor,
    /// The keyspace, as the events so far have it.
    copy: BTreeMap<Bytes, KeyValue>,
}

impl Follower {
    pub fn new() -> Self {
        Self { is_watching: false, next: Cursor { revision: 1, index: 0 }, copy: BTreeMap::new() }
    }
}

impl Traffic for Follower {
    type Intent = Intent;

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Intent {
        if !std::mem::replace(&mut self.is_watching, true) {
            return Intent::Watch(self.next);
        }
        if rng.random() { Intent::PutMany } else { Intent::DeleteAll }
    }

    fn call(&self, intent: &Intent) -> Call {
        let (all, execute) =
            (Keys::prefix(""), |txn| keys::execute(KEYSPACE, &Operation::Txn(txn)));
        match *intent {
            Intent::PutMany => {
                execute((0..MANY_KEYS).fold(Txn::new(), |txn, key| txn.then(Put::new([key], ""))))
            }
            Intent::DeleteAll => execute(Txn::new().then(Delete::new(all))),
            Intent::Watch(from) => {
                let changes = Changes { keys: all, from, through: 0, is_resumed: true };
                keys::query(KEYSPACE, &Query::Changes(changes))
            }
        }
    }

    fn record(&mut self, intent: Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        self.is_watching &= !matches!(intent, Intent::Watch(_));
        let reply = match outcome {
            Ok(answer) => keys::reply(answer)?.0,
            Err(Failure::TimedOut { .. } | Failure::OutcomeUnknown) => return Ok(()),
            Err(other) => return Err(format!("{intent:?} ended with {other:?}")),
        };
        let (events, next) = match (&intent, reply) {
            (Intent::Watch(_), Ok(Reply::Changes { events, next })) => (events, next),
            (Intent::PutMany | Intent::DeleteAll, Ok(Reply::Txn(_))) => return Ok(()),
            (_, other) => return Err(format!("{intent:?} is answered with {other:?}")),
        };
        for event in events {
            let seen = match &event.current {
                Some(entry) => self.copy.insert(event.key.clone(), entry.clone()),
                None => self.copy.remove(&event.key),
            };
            ensure(seen == event.previous, || format!("a watch gets {event:?} after {seen:?}"))?;
        }
        self.next = next;
        Ok(())
    }
}
