//! Callers of the key-value service. The model has each keyspace's revision, so a write that ran
//! twice or not at all shows, whatever was written over it.

use std::collections::BTreeMap;

use porcupine_rs::Model;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::codec;
use rota_dbft::{InvalidCall, Kind, Response};
use rota_kv::{
    self as kv, Compare, Delete, KeyValue, Keys, Operation, Put, Query, Range, Relation, Reply, Txn,
};
use rota_node::{Answer, Call, Failure};

use super::history::History;
use super::{Outcome, Traffic};
use crate::{Host, Verdict};

const KEYSPACES: usize = 8;
const KEYS: u8 = 4;
pub(super) const LARGE_BYTES: usize = 4200;

pub type Contents = BTreeMap<u8, i64>;

pub fn name(keyspace: usize) -> String {
    format!("keyspace {keyspace}")
}

fn call(call: Result<rota_dbft::Call, InvalidCall>) -> Call {
    Call::Dbft(call.expect("the call is within the limits"))
}

pub fn execute(keyspace: usize, operation: &Operation) -> Call {
    let made =
        rota_dbft::Call::new(kv::SERVICE, &name(keyspace), Kind::Execute, codec::pack(operation));
    call(made.map(|call| call.joinable_by(&rota_node::bundled_services())))
}

pub fn query(keyspace: usize, query: &Query) -> Call {
    call(rota_dbft::Call::new(kv::SERVICE, &name(keyspace), Kind::Query, codec::pack(query)))
}

/// The service's reply, with the sequence number that came with it.
pub fn reply(answer: Answer) -> Verdict<(Result<Reply, kv::Error>, u64)> {
    let Answer::Response(Response { reply, sequence }) = answer else {
        return Err(format!("{answer:?} is no response"));
    };
    Ok((codec::unpack(&reply).map_err(|error| error.to_string())?, sequence))
}

/// Every third value is padded, so that it travels and is stored as large ones are.
fn text(value: i64) -> String {
    format!("{value:<0$}", if value % 3 == 0 { LARGE_BYTES } else { 0 })
}

pub(super) fn number(entry: &KeyValue) -> Verdict<i64> {
    let number = str::from_utf8(&entry.value).ok().and_then(|text| text.trim().parse().ok());
    number.ok_or_else(|| format!("nobody wrote {entry:?}"))
}

#[derive(Clone, Copy, Debug)]
pub enum Intent {
    Put(u8, i64),
    Delete(u8),
    Increment(u8),
    /// Only if the key does not exist.
    Create(u8, i64),
    Get(u8),
    List,
}

impl Intent {
    /// A write would have this value.
    pub fn choose(value: i64, rng: &mut ChaCha8Rng) -> Self {
        let key = rng.random_range(0..KEYS);
        match rng.random_range(0..12) {
            0..2 => Self::Put(key, value),
            2 => Self::Delete(key),
            3..6 => Self::Increment(key),
            6 => Self::Create(key, value),
            7..10 => Self::Get(key),
            _ => Self::List,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Txn { succeeded: bool, revision: u64 },
    Number(i64),
    Value(Option<i64>),
    Contents(u64, Contents),
}

/// `seen` is `None` if the outcome is unknown.
#[derive(Clone, Debug)]
pub struct Access {
    pub intent: Intent,
    pub seen: Option<Seen>,
}

#[derive(Clone, Debug)]
pub struct Keyspace;

impl Model for Keyspace {
    type State = (u64, Contents);
    type Op = Access;
    type Metadata = ();

    fn init() -> Self::State {
        (1, Contents::new())
    }

    fn step((revision, contents): &Self::State, access: &Access) -> (bool, Self::State) {
        let mut after = contents.clone();
        let (has_changed, succeeded) = match access.intent {
            Intent::Create(key, _) if contents.contains_key(&key) => (false, false),
            Intent::Put(key, value) | Intent::Create(key, value) => {
                after.insert(key, value);
                (true, true)
            }
            Intent::Delete(key) => (after.remove(&key).is_some(), true),
            Intent::Increment(key) => {
                *after.entry(key).or_default() += 1;
                (true, true)
            }
            Intent::Get(_) | Intent::List => (false, true),
        };
        let revision = revision + u64::from(has_changed);
        let expected = match access.intent {
            Intent::Increment(key) => Seen::Number(after[&key]),
            Intent::Get(key) => Seen::Value(after.get(&key).copied()),
            Intent::List => Seen::Contents(revision, after.clone()),
            _ => Seen::Txn { succeeded, revision },
        };
        (access.seen.as_ref().is_none_or(|seen| *seen == expected), (revision, after))
    }
}

#[derive(Default)]
pub(super) struct KeyValues {
    next_value: i64,
    /// Of the last call, if that was a put.
    last_put: Option<usize>,
    history: History<Keyspace>,
    listed: BTreeMap<usize, (u64, Contents)>,
}

impl KeyValues {
    /// The last listing of a keyspace, with its revision.
    pub fn last_seen(&self, keyspace: usize) -> Option<(u64, Contents)> {
        self.listed.get(&keyspace).cloned()
    }
}

impl Traffic for KeyValues {
    type Intent = (usize, Intent);

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Self::Intent {
        self.next_value += 1000;
        // Puts that start together on one keyspace make a series.
        if let Some(keyspace) = self.last_put.take().filter(|_| rng.random_bool(0.6)) {
            self.last_put = Some(keyspace);
            return (keyspace, Intent::Put(rng.random_range(0..KEYS), self.next_value));
        }
        let intent = Intent::choose(self.next_value, rng);
        // The first is the busiest, so that calls on it overlap.
        let keyspace = if rng.random_bool(0.3) { 0 } else { rng.random_range(0..KEYSPACES) };
        self.last_put = matches!(intent, Intent::Put(..)).then_some(keyspace);
        (keyspace, intent)
    }

    fn call(&self, &(keyspace, intent): &Self::Intent) -> Call {
        let put = |key, value: i64| Txn::new().then(Put::new([key], text(value)));
        let txn = match intent {
            Intent::Put(key, value) => put(key, value),
            Intent::Delete(key) => Txn::new().then(Delete::new(Keys::one([key]))),
            Intent::Create(key, value) => {
                put(key, value).when(Compare::version(Keys::one([key]), Relation::Equal, 0))
            }
            Intent::Increment(key) => {
                return execute(keyspace, &Operation::Increment { key: vec![key].into(), by: 1 });
            }
            Intent::Get(key) => return query(keyspace, &Query::Get(vec![key].into())),
            Intent::List => return query(keyspace, &Query::Range(Range::new(Keys::prefix("")))),
        };
        execute(keyspace, &Operation::Txn(txn))
    }

    fn record(
        &mut self,
        (keyspace, intent): Self::Intent,
        span: (i64, i64),
        outcome: Outcome,
    ) -> Verdict {
        let seen = match outcome.map(reply) {
            Ok(Ok((Ok(Reply::Txn(txn)), _))) => {
                Seen::Txn { succeeded: txn.succeeded, revision: txn.revision }
            }
            Ok(Ok((Ok(Reply::Number(number)), _))) => Seen::Number(number),
            Ok(Ok((Ok(Reply::Value(entry)), _))) => {
                Seen::Value(entry.as_ref().map(number).transpose()?)
            }
            Ok(Ok((Ok(Reply::Page(page)), _))) => {
                let contents: Contents = page
                    .entries
                    .iter()
                    .map(|entry| Ok((entry.key[0], number(entry)?)))
                    .collect::<Verdict<_>>()?;
                self.listed.insert(keyspace, (page.revision, contents.clone()));
                Seen::Contents(page.revision, contents)
            }
            Err(Failure::TimedOut { may_have_happened: true, .. } | Failure::OutcomeUnknown) => {
                self.history.abandoned(keyspace, span.0, Access { intent, seen: None });
                return Ok(());
            }
            Err(Failure::TimedOut { .. }) => return Ok(()),
            other => return Err(format!("{intent:?} ended with {other:?}")),
        };
        self.history.completed(keyspace, span, Access { intent, seen: Some(seen) });
        Ok(())
    }

    fn audit(&self) -> Vec<Self::Intent> {
        let each = |keyspace| [(keyspace, Intent::Increment(0)), (keyspace, Intent::List)];
        (0..KEYSPACES).flat_map(each).collect()
    }

    fn check(&self) -> Verdict {
        self.history.check("keyspace")
    }
}
