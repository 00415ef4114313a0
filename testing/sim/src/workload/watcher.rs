//! Watches one keyspace from its start, and rebuilds it from the events.

use rand_chacha::ChaCha8Rng;
use rota_kv::{Changes, Cursor, Keys, Query, Reply};
use rota_node::{Call, Failure};

use super::keys::{self, Contents};
use super::{Outcome, Traffic};
use crate::{Host, Verdict};

pub(super) const KEYSPACE: usize = 0;

#[derive(Default)]
pub(super) struct Watcher {
    next: Cursor,
    sequence: u64,
    /// After each revision from the second on. The workload changes one key in each.
    states: Vec<Contents>,
}

impl Watcher {
    pub fn events(&self) -> usize {
        self.states.len()
    }

    pub fn revision(&self) -> u64 {
        self.states.len() as u64 + 1
    }

    fn contents_at(&self, revision: u64) -> Option<Contents> {
        if revision == 1 {
            Some(Contents::new())
        } else {
            self.states.get(revision as usize - 2).cloned()
        }
    }

    pub fn agrees_with(&self, revision: u64, contents: &Contents) -> Verdict {
        match self.contents_at(revision) {
            Some(rebuilt) if rebuilt == *contents => Ok(()),
            rebuilt => Err(format!(
                "at revision {revision} the watch has {rebuilt:?}, and a read {contents:?}"
            )),
        }
    }
}

impl Traffic for Watcher {
    type Intent = ();

    fn choose(&mut self, _: Host, _: &mut ChaCha8Rng) {}

    fn call(&self, (): &()) -> Call {
        let changes = Changes {
            keys: Keys::prefix(""),
            from: self.next,
            through: self.sequence,
            is_resumed: true,
        };
        keys::query(KEYSPACE, &Query::Changes(changes))
    }

    fn record(&mut self, (): (), _: (i64, i64), outcome: Outcome) -> Verdict {
        let events;
        (events, self.next, self.sequence) = match outcome.map(keys::reply) {
            Ok(Ok((Ok(Reply::Changes { events, next }), sequence))) => (events, next, sequence),
            Err(Failure::TimedOut { .. }) => return Ok(()),
            other => return Err(format!("a watch ended with {other:?}")),
        };
        for event in events {
            let mut contents = self.contents_at(self.revision()).unwrap_or_default();
            let previous = match &event.current {
                Some(entry) => contents.insert(event.key[0], keys::number(entry)?),
                None => contents.remove(&event.key[0]),
            };
            if event.revision != self.revision() + 1
                || previous != event.previous.as_ref().map(keys::number).transpose()?
            {
                return Err(format!("after revision {} a watch got {event:?}", self.revision()));
            }
            self.states.push(contents);
        }
        Ok(())
    }
}
