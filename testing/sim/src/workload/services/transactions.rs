//! Transactions, reads of the past, watches and compactions on one keyspace.

use bytes::Bytes;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::codec;
use rota_dbft::Kind;
use rota_kv::{
    self as kv, Changes, Compare, Cursor, Delete, Keys, Op, Operation, Put, Query, Range, Relation,
    Reply, Retention, Txn,
};

use super::MANY_KEYS;
use super::mirror::Script;
use crate::workload::keys::LARGE_BYTES;

const KEYS: u8 = 6;

#[derive(Default)]
pub(super) struct Transactions {
    revision: u64,
}

fn keys(rng: &mut ChaCha8Rng) -> Keys {
    let key = rng.random_range(0..KEYS);
    match rng.random_range(0..6) {
        0 => Keys::prefix(""),
        1 => Keys::between([key], [key + 2]),
        2 => Keys::starting_at([key]),
        _ => Keys::one([key]),
    }
}

fn value(rng: &mut ChaCha8Rng) -> String {
    rng.random_range(0..4).to_string().repeat(if rng.random_bool(0.7) { 1 } else { LARGE_BYTES })
}

impl Transactions {
    /// Mostly one that is still kept.
    fn some_revision(&self, rng: &mut ChaCha8Rng) -> u64 {
        (self.revision + 1).saturating_sub(rng.random_range(0..8))
    }

    fn range(&self, rng: &mut ChaCha8Rng) -> Range {
        (0..2).fold(Range::new(keys(rng)), |range, _| match rng.random_range(0..7) {
            0 => range.limit(2),
            1 | 2 => range.at(self.some_revision(rng)),
            3 => range.keys_only(),
            4 => range.count(),
            5 => range.whole(),
            _ => range,
        })
    }

    fn compare(&self, rng: &mut ChaCha8Rng) -> Compare {
        let relations = [Relation::Equal, Relation::NotEqual, Relation::Less, Relation::Greater];
        let (keys, relation) = (keys(rng), relations[rng.random_range(0..relations.len())]);
        match rng.random_range(0..5) {
            0 => Compare::value(keys, relation, value(rng)),
            1 => Compare::version(keys, relation, rng.random_range(0..3)),
            2 => Compare::create_revision(keys, relation, self.some_revision(rng)),
            3 => Compare::mod_revision(keys, relation, self.some_revision(rng)),
            _ => Compare::lease(keys, relation, None),
        }
    }

    fn op(&self, may_nest: bool, rng: &mut ChaCha8Rng) -> Op {
        let put = Put::new([rng.random_range(0..KEYS)], value(rng));
        match rng.random_range(0..12) {
            0 if may_nest => self.txn(false, rng).into(),
            1 | 2 => self.range(rng).into(),
            3 => Delete::new(keys(rng)).into(),
            4 => Delete::new(keys(rng)).with_previous().into(),
            5 => put.with_previous().into(),
            6 => put.keep_value().keep_lease().into(),
            _ => put.into(),
        }
    }

    fn txn(&self, may_nest: bool, rng: &mut ChaCha8Rng) -> Txn {
        (0..rng.random_range(1..6)).fold(Txn::new(), |txn, _| match rng.random_range(0..4) {
            0 => txn.when(self.compare(rng)),
            1 => txn.otherwise(self.op(may_nest, rng)),
            _ => txn.then(self.op(may_nest, rng)),
        })
    }

    fn query(&self, rng: &mut ChaCha8Rng) -> Query {
        match rng.random_range(0..5) {
            0 => Query::Revision,
            1 => Query::Txn(Txn::new().when(self.compare(rng)).then(self.range(rng))),
            // Of all keys and one operation, so that its answer does not depend on how many slices have run.
            2 => Query::Changes(Changes {
                keys: Keys::prefix(""),
                from: Cursor { revision: self.some_revision(rng).min(self.revision), index: 0 },
                through: 0,
                is_resumed: rng.random(),
            }),
            _ => Query::Range(self.range(rng)),
        }
    }
}

impl Script for Transactions {
    const SERVICE: &str = kv::SERVICE;

    fn choose(&mut self, rng: &mut ChaCha8Rng) -> (Kind, Bytes) {
        let operation = match rng.random_range(0..24) {
            0..7 if self.revision > 1 => return (Kind::Query, codec::pack(&self.query(rng))),
            7 => Operation::Compact { revision: self.some_revision(rng) },
            8 => Operation::Retain(Retention::new(rng.random_range(3..30), 1 << 20)),
            9 => Operation::Increment { key: vec![rng.random_range(0..KEYS)].into(), by: 1 },
            10 | 11 => {
                let put = |txn: Txn, n| txn.then(Put::new([1, n], ""));
                Operation::Txn((0..MANY_KEYS).fold(Txn::new(), put))
            }
            _ => Operation::Txn(self.txn(true, rng)),
        };
        (Kind::Execute, codec::pack(&operation))
    }

    fn learn(&mut self, _: Kind, reply: &[u8]) {
        if let Ok(Ok(Reply::Txn(result))) = codec::unpack::<Result<_, kv::Error>>(reply) {
            self.revision = result.revision;
        }
    }
}
