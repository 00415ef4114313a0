//! Writers that fight over a few objects, and store chunks.

use std::collections::{BTreeMap, BTreeSet};

use porcupine_rs::Model;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use rota_core::PublicKey;
use rota_dbqs::{Call as Storage, ObjectName, chunk_key};
use rota_node::{Answer, Call, Failure};

use super::history::History;
use super::{Outcome, Traffic, bytes};
use crate::{Host, Verdict};

const OBJECTS: usize = 4;

/// Every write has a value of its own. `None` is a deleted or missing object.
#[derive(Clone, Copy, Debug)]
pub enum Access {
    Write(Option<u64>),
    Read(Option<u64>),
}

#[derive(Clone, Debug)]
pub struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Access;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, access: &Access) -> (bool, Option<u64>) {
        match *access {
            Access::Write(value) => (true, value),
            Access::Read(value) => (value == *state, *state),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Intent {
    Write {
        object: usize,
        value: Option<u64>,
    },
    Read {
        object: usize,
    },
    PutChunk(u64),
    /// Of a chunk whose put has been acknowledged.
    GetChunk(u64),
}

pub(super) struct Objects {
    names: Vec<ObjectName>,
    chunks: Vec<u64>,
    next_value: u64,
    history: History<Register>,
    /// The faulty client's values, each with its object and when it was sent. One enters the history
    /// when it is first read: the rest explain nothing, and would only slow the search.
    lurking: BTreeMap<u64, (usize, i64)>,
    pub frozen: usize,
}

impl Objects {
    pub fn new(writers: &BTreeSet<PublicKey>) -> Verdict<Self> {
        let name =
            |n| ObjectName::new(format!("object {n}"), writers.clone()).map_err(|e| e.to_string());
        let names = (0..OBJECTS).map(name).collect::<Verdict<_>>()?;
        Ok(Self {
            names,
            chunks: Vec::new(),
            next_value: 0,
            history: History::default(),
            lurking: BTreeMap::new(),
            frozen: 0,
        })
    }

    pub fn len(&self) -> usize {
        self.names.len()
    }

    /// A value that may be written to the object at any time from now on.
    pub fn lurk(&mut self, object: usize, tick: i64) -> (ObjectName, u64) {
        self.next_value += 1;
        self.lurking.insert(self.next_value, (object, tick));
        (self.names[object].clone(), self.next_value)
    }
}

impl Traffic for Objects {
    type Intent = Intent;

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Intent {
        self.next_value += 1;
        let object = rng.random_range(0..OBJECTS);
        match (rng.random_range(0..20), self.chunks.choose(rng)) {
            (0..6, _) => Intent::Write { object, value: Some(self.next_value) },
            (6, _) => Intent::Write { object, value: None },
            (7..9, Some(&chunk)) => Intent::GetChunk(chunk),
            (7..13, _) => Intent::PutChunk(self.next_value),
            _ => Intent::Read { object },
        }
    }

    fn call(&self, intent: &Intent) -> Call {
        Call::Dbqs(match *intent {
            Intent::Write { object, value } => {
                Storage::PutObject(self.names[object].clone(), value.map(bytes))
            }
            Intent::Read { object } => Storage::GetObject(self.names[object].clone()),
            Intent::PutChunk(value) => Storage::PutChunk(rota_dbqs::Chunk::new(bytes(value))),
            Intent::GetChunk(value) => Storage::GetChunk(chunk_key(&bytes(value))),
        })
    }

    fn record(&mut self, intent: Intent, span: (i64, i64), outcome: Outcome) -> Verdict {
        match (outcome, intent) {
            (Ok(Answer::Value(_)), Intent::Write { object, value }) => {
                self.history.completed(object, span, Access::Write(value))
            }
            (Ok(Answer::Value(found)), Intent::Read { object }) => {
                let value =
                    found.map(|bytes| bytes[..].try_into().map(u64::from_be_bytes)).transpose();
                let value =
                    value.map_err(|_| format!("object {object} has a value that nobody wrote"))?;
                if let Some((written, sent)) = value.and_then(|value| self.lurking.remove(&value)) {
                    self.history.abandoned(written, sent, Access::Write(value));
                }
                self.history.completed(object, span, Access::Read(value));
            }
            (Ok(Answer::Value(_)), Intent::PutChunk(value)) => self.chunks.push(value),
            (Ok(Answer::Value(Some(found))), Intent::GetChunk(value)) if found == bytes(value) => {}
            (
                Err(Failure::TimedOut { may_have_happened: true, .. }),
                Intent::Write { object, value },
            ) => {
                self.history.abandoned(object, span.0, Access::Write(value));
            }
            (Err(Failure::Frozen(_)), Intent::Write { .. }) => self.frozen += 1,
            (Err(Failure::TimedOut { .. }), _) => {}
            (other, _) => return Err(format!("{intent:?} ended with {other:?}")),
        }
        Ok(())
    }

    fn audit(&self) -> Vec<Intent> {
        let reads = (0..OBJECTS).map(|object| Intent::Read { object });
        let chunks = self.chunks.iter().copied().map(Intent::GetChunk);
        let writes = (0..OBJECTS).map(|object| Intent::Write { object, value: Some(u64::MAX) });
        reads.clone().chain(chunks).chain(writes).chain(reads).collect()
    }

    fn check(&self) -> Verdict {
        self.history.check("object")
    }
}
