//! Transactions in a series, and which operations may go in one.

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::series::{Kind, kind};

fn encode(txn: Txn) -> Bytes {
    codec::pack(&Operation::Txn(txn))
}

fn one(op: impl Into<Op>) -> Txn {
    Txn::new().then(op)
}

/// Runs the operations as one series, and returns the replies of those that have run.
fn together(kv: &mut Kv, operations: &[Bytes]) -> Result<Vec<Outcome>, Outcome> {
    match kv.0.execute(KeyValueService.join(operations, 2).unwrap()) {
        Outcome::Done(reply) => Ok(KeyValueService
            .split_reply(&reply)
            .unwrap()
            .into_iter()
            .map(Outcome::Done)
            .collect()),
        other => Err(other),
    }
}

#[test]
fn short_transactions_are_joined_and_those_that_put_are_kept_apart() {
    let (put, is_new) =
        (|| Put::new("a", "1"), || Compare::version(Keys::one("a"), Relation::Equal, 0));
    let (putting, other) = (Some(Kind::TxnsThatPut), Some(Kind::OtherTxns));
    for (txn, expected) in [
        (one(put()), Some(Kind::PlainPuts)),
        (one(Put::new("a", vec![0; 100 << 10])), Some(Kind::PlainPuts)),
        (one(Put::new("", "1")), putting),
        (one(put().lease(LeaseId(0))), putting),
        (one(put().keep_lease()), putting),
        (one(put().keep_value()), putting),
        (one(put().with_previous()), putting),
        (one(put()).then(put()), putting),
        (one(put()).when(is_new()).otherwise(Range::new(Keys::one("a"))), putting),
        (Txn::new().otherwise(put()), putting),
        (one(Delete::new(Keys::one("a"))).when(is_new()), other),
        (one(Delete::new(Keys::prefix("a"))), None),
        (one(put()).otherwise(all()), None),
        (one(put()).when(Compare::version(Keys::prefix("a"), Relation::Equal, 0)), None),
        (one(one(put())), None),
        ((0..9).fold(Txn::new(), |txn, _| txn.then(put())), None),
        (one(Put::new("a", vec![0; 100 << 10])).when(is_new()), None),
    ] {
        let operation = encode(txn);
        assert_eq!(kind(&operation), expected, "{:?}", operation.slice(..20.min(operation.len())));
        if let Some(kind) = expected {
            let series = KeyValueService.join(&[operation.clone(), operation], 2).unwrap();
            assert_eq!(KeyValueService.weight(&series), 2);
            assert_eq!(KeyValueService.may_add_data(&series), kind != Kind::OtherTxns);
        }
    }
    assert_eq!(kind(&codec::pack(&Operation::Renew(LeaseId(1)))), None);
    assert_eq!(kind(b"\x02 a later shape"), None);
}

#[test]
fn each_plain_put_gets_the_reply_that_it_would_have_had_alone() {
    let puts = [Put::new("a", "1"), Put::new("b", vec![2; 100 << 10])].map(one).map(encode);
    let mut alone = Kv::new();
    let expected = puts.clone().map(|put| alone.0.execute(put));
    assert_eq!(together(&mut Kv::new(), &puts), Ok(expected.into()));
}

fn random_txn(lease: LeaseId, revision: u64, rng: &mut ChaCha8Rng) -> Txn {
    let key = [rng.random_range(b'a'..b'e')];
    let put = Put::new(key, rng.random_range(0..100).to_string());
    let step: Op = match rng.random_range(0..8) {
        0 => put.with_previous().into(),
        1 => put.lease(lease).into(),
        2 => put.lease(LeaseId(404)).into(),
        3 => put.keep_value().keep_lease().into(),
        4 => Delete::new(Keys::one(key)).with_previous().into(),
        5 => Range::new(Keys::one(key)).at(revision + rng.random_range(0..3)).count().into(),
        _ => put.into(),
    };
    let relation = if rng.random() { Relation::Less } else { Relation::Greater };
    let condition = Compare::version(Keys::one(key), relation, rng.random_range(0..3));
    one(step).when(condition).otherwise(Range::new(Keys::one(key)))
}

#[test]
fn a_series_of_transactions_replies_and_leaves_what_they_would_one_by_one() {
    let (mut rng, mut alone, mut joined) = (ChaCha8Rng::seed_from_u64(0), Kv::new(), Kv::new());
    let [lease, _] = [&mut alone, &mut joined].map(|kv| kv.grant(10));
    let (mut errors, mut failed_comparisons) = (0, 0);
    for _ in 0..40 {
        let revision = alone.page(all()).unwrap().revision;
        let txns: Vec<_> = (0..8).map(|_| encode(random_txn(lease, revision, &mut rng))).collect();
        let expected: Vec<_> = txns.iter().map(|txn| alone.0.execute(txn.clone())).collect();
        let mut replies = Vec::new();
        while replies.len() < txns.len() {
            replies.extend(together(&mut joined, &txns[replies.len()..]).unwrap());
        }
        assert_eq!(replies, expected);
        for reply in replies.into_iter().map(decode) {
            errors += usize::from(reply.is_err());
            failed_comparisons += usize::from(matches!(reply, Ok(Reply::Txn(it)) if !it.succeeded));
        }
    }
    assert!(errors > 10 && failed_comparisons > 10);
    for revision in 1..=alone.page(all()).unwrap().revision {
        assert_eq!(joined.page(all().at(revision)), alone.page(all().at(revision)));
    }
}

#[test]
fn a_transaction_that_fails_halfway_or_is_not_short_has_its_series_undone() {
    let mut kv = Kv::new();
    kv.run(Put::new("a", "1"));
    let halfway = one(Delete::new(Keys::one("a"))).then(Put::new("a", "").keep_value());
    for bad in [halfway, one(all())] {
        let outcome = together(&mut kv, &[one(Put::new("b", "2")), bad].map(encode));
        assert!(matches!(outcome, Err(Outcome::Rejected(_))), "{outcome:?}");
        assert_eq!(kv.list(all()), ["a=1 2/2/1"]);
    }
}

#[test]
fn a_series_stops_before_its_replies_grow_large() {
    let mut kv = Kv::new();
    kv.run(Put::new("a", vec![0; 100 << 10]));
    let reads = vec![encode(one(Range::new(Keys::one("a")))); 100];
    assert_eq!(together(&mut kv, &reads).unwrap().len(), 3);
}

#[test]
fn version_1_knows_no_series_of_transactions() {
    let txns = vec![encode(one(Put::new("a", "1").with_previous())); 2];
    assert_eq!(KeyValueService.join(&txns, 1), None);
    let as_release_1_answers = Outcome::Rejected("the bytes are malformed".into());
    assert_eq!(together(&mut Kv::at(ClusterVersion::V1), &txns), Err(as_release_1_answers));
}
