mod audit;
mod framework;
mod import;
mod retention;
mod series;
mod slices;
mod values;
mod watches;

use std::time::Duration;

use rota_core::{ClusterVersion, codec};
use rota_dbft::workbench::Workbench;
use rota_dbft::{Outcome, Service, State};

use super::*;

struct Kv(Workbench);

fn decode(outcome: Outcome) -> Result<Reply, Error> {
    let Outcome::Done(reply) = outcome else { panic!("{outcome:?}") };
    codec::unpack(&reply).unwrap()
}

fn all() -> Range {
    Range::new(Keys::prefix(""))
}

/// `key=value create/mod/version`
fn show(entry: &KeyValue) -> String {
    let KeyValue { key, value, create_revision, mod_revision, version, .. } = entry;
    format!(
        "{}={} {create_revision}/{mod_revision}/{version}",
        key.escape_ascii(),
        value.escape_ascii()
    )
}

impl Kv {
    fn new() -> Self {
        Self::at(ClusterVersion::NEWEST)
    }

    fn at(version: ClusterVersion) -> Self {
        Self(Workbench::of(version, SERVICE, KeyValueService))
    }

    fn execute(&mut self, operation: Operation) -> Result<Reply, Error> {
        decode(self.0.execute(codec::pack(&operation)))
    }

    fn txn(&mut self, txn: Txn) -> Result<TxnResult, Error> {
        let Reply::Txn(result) = self.execute(Operation::Txn(txn))? else { panic!() };
        Ok(result)
    }

    fn run(&mut self, op: impl Into<Op>) -> u64 {
        self.txn(Txn::new().then(op)).unwrap().revision
    }

    fn page(&mut self, range: Range) -> Result<Page, Error> {
        let Reply::Page(page) = decode(self.0.query(codec::pack(&Query::Range(range))))? else {
            panic!()
        };
        Ok(page)
    }

    fn list(&mut self, range: Range) -> Vec<String> {
        self.page(range).unwrap().entries.iter().map(show).collect()
    }

    fn changes(&mut self, keys: Keys, revision: u64, through: u64, is_resumed: bool) -> Outcome {
        let changes = Changes { keys, from: Cursor { revision, index: 0 }, through, is_resumed };
        self.0.query(codec::pack(&Query::Changes(changes)))
    }

    fn grant(&mut self, seconds: u64) -> LeaseId {
        let Ok(Reply::Lease(lease)) =
            self.execute(Operation::Grant { id: None, ttl: Duration::from_secs(seconds) })
        else {
            panic!()
        };
        lease.id
    }
}

#[test]
fn revisions_and_versions_count_as_etcds_do_and_the_past_can_be_read() {
    let mut kv = Kv::new();
    assert_eq!(kv.page(all()).unwrap().revision, 1);
    let steps: [(Op, u64, &[&str]); 6] = [
        (Put::new("a", "1").into(), 2, &["a=1 2/2/1"]),
        (Put::new("a", "2").into(), 3, &["a=2 2/3/2"]),
        (
            Txn::new().then(Put::new("b", "3")).then(Put::new("c", "4")).into(),
            4,
            &["a=2 2/3/2", "b=3 4/4/1", "c=4 4/4/1"],
        ),
        (Delete::new(Keys::one("z")).into(), 4, &["a=2 2/3/2", "b=3 4/4/1", "c=4 4/4/1"]),
        (Delete::new(Keys::between("a", "c")).into(), 5, &["c=4 4/4/1"]),
        (Put::new("a", "5").into(), 6, &["a=5 6/6/1", "c=4 4/4/1"]),
    ];
    for (op, revision, contents) in steps.clone() {
        assert_eq!(kv.run(op), revision);
        assert_eq!(kv.list(all()), contents);
    }
    steps
        .iter()
        .for_each(|(_, revision, contents)| assert_eq!(kv.list(all().at(*revision)), *contents));
    assert_eq!(kv.page(all().at(7)), Err(Error::FutureRevision(6)));

    assert_eq!(kv.execute(Operation::Compact { revision: 4 }), Ok(Reply::Done));
    assert_eq!(kv.execute(Operation::Compact { revision: 4 }), Err(Error::Compacted(4)));
    assert_eq!(kv.page(all().at(3)), Err(Error::Compacted(4)));
    assert_eq!(kv.list(all().at(4)), steps[2].2);
}

#[test]
fn pages_follow_each_other_at_one_revision() {
    let mut kv = Kv::new();
    ["a", "b1", "b2", "b3", "c"].iter().for_each(|key| _ = kv.run(Put::new(key, "x")));
    let range = Range::new(Keys::prefix("b")).limit(2).keys_only().count();
    let first = kv.page(range.clone()).unwrap();
    assert_eq!((first.entries.len(), first.more, first.count), (2, true, Some(3)));
    kv.run(Put::new("b4", "late"));
    let revision = kv.run(Delete::new(Keys::one("b3")));
    kv.execute(Operation::Compact { revision }).unwrap();
    assert_eq!(kv.page(all().at(first.revision)), Err(Error::Compacted(revision)));
    let second = range.after(&first).unwrap();
    assert_eq!(kv.list(second.clone()), ["b3= 5/5/1"]);
    assert_eq!(second.after(&kv.page(second.clone()).unwrap()), None);
}

#[test]
fn comparisons_choose_the_branch() {
    let mut kv = Kv::new();
    kv.run(Put::new("a", "5"));
    kv.run(Put::new("b", "7"));
    for (condition, holds) in [
        (Compare::value(Keys::one("a"), Relation::Equal, "5"), true),
        (Compare::value(Keys::one("z"), Relation::NotEqual, "5"), false),
        (Compare::value(Keys::prefix(""), Relation::Less, "7"), false),
        (Compare::version(Keys::one("z"), Relation::Equal, 0), true),
        (Compare::create_revision(Keys::prefix(""), Relation::Greater, 1), true),
        (Compare::mod_revision(Keys::one("b"), Relation::Less, 3), false),
        (Compare::lease(Keys::one("a"), Relation::Equal, None), true),
    ] {
        let result = kv.txn(Txn::new().when(condition.clone()).otherwise(all())).unwrap();
        assert_eq!(
            (result.succeeded, result.results.len()),
            (holds, usize::from(!holds)),
            "{condition:?}"
        );
    }
    // A nested comparison sees the state from before, and a read the writes before it.
    let nested = Txn::new()
        .when(Compare::value(Keys::one("a"), Relation::Equal, "5"))
        .then(Range::new(Keys::one("a")));
    let result = kv.txn(Txn::new().then(Put::new("a", "6").with_previous()).then(nested)).unwrap();
    let [OpResult::Put(Some(old)), OpResult::Txn(TxnResult { results, .. })] = &result.results[..]
    else {
        panic!()
    };
    let [OpResult::Range(page)] = &results[..] else { panic!() };
    assert_eq!([show(old), show(&page.entries[0])], ["a=5 2/2/1", "a=6 2/4/2"]);
}

#[test]
fn past_a_limit_nothing_is_applied() {
    let mut kv = Kv::new();
    let puts =
        |count: usize| (0..count).fold(Txn::new(), |txn, n| txn.then(Put::new(n.to_string(), "")));
    let deep = (0..2000).fold(Txn::new(), |inner, _| Txn::new().then(inner));
    for (txn, error) in [
        (puts(1).then(Put::new([0; MAX_KEY_BYTES + 1], "")), Error::KeyLength),
        (puts(1).then(Put::new("", "")), Error::KeyLength),
        (puts(MAX_TXN_OPS + 1), Error::TooManyOps),
        (puts(64).then(puts(64)), Error::TooManyOps),
        (deep, Error::TooManyOps),
        (puts(1).then(Put::new("a", "").lease(LeaseId(7))), Error::NoLease),
        (puts(1).then(all().at(2)), Error::FutureRevision(1)),
        (puts(1).then(Put::new("0", "").keep_value()), Error::NoKey),
        (Txn::new().then(all().at(9)).then(Put::new("a", "").keep_lease()), Error::NoKey),
    ] {
        assert_eq!(kv.txn(txn), Err(error));
        assert_eq!(kv.page(all()).map(|page| (page.revision, page.entries.len())), Ok((1, 0)));
    }
    assert!(kv.txn(puts(MAX_TXN_OPS - 1).then(Put::new([0; MAX_KEY_BYTES], ""))).is_ok());
    for value in ["words", "9223372036854775807"] {
        kv.run(Put::new("n", value));
        assert_eq!(
            kv.execute(Operation::Increment { key: "n".into(), by: 1 }),
            Err(Error::NotANumber)
        );
    }
}

#[test]
fn the_deepest_transaction_fits_on_a_threads_stack() {
    let mut kv = Kv::new();
    let innermost = Txn::new().then(Put::new("a", "")).then(all());
    let deepest = (2..MAX_TXN_OPS).fold(innermost, |inner, _| Txn::new().then(inner));
    assert_eq!(kv.txn(Txn::new().then(deepest.clone())), Err(Error::TooManyOps));
    kv.0.execute(codec::pack(&Operation::Txn(deepest)));
    assert_eq!(kv.page(all()).map(|page| page.entries.len()), Ok(1));
}

#[test]
fn history_and_deleted_keys_are_compacted_without_being_asked() {
    let mut kv = Kv::new();
    kv.execute(Operation::Retain(Retention::new(20, u64::MAX))).unwrap();
    let sizes = [0..600, 600..900].map(|keys| {
        for key in keys.map(|n: u32| n.to_be_bytes()) {
            kv.run(Put::new(key, "x"));
            kv.run(Delete::new(Keys::one(key)));
        }
        kv.0.entries()
    });
    assert_eq!(sizes[0], sizes[1]);
    assert_eq!(kv.page(all().at(1780)), Err(Error::Compacted(1781)));
    assert_eq!(kv.list(all().at(1782)).len(), 1);
}

#[test]
fn history_is_trimmed_in_steps_that_keep_its_retention_and_little_more() {
    for (retention, value_bytes, kept) in [
        (Retention::new(4096, u64::MAX), 1, 4096..=4097),
        // An event has the old value, the new and some 30 bytes.
        (Retention::new(u64::MAX, 16 << 20), 2048, 4055..=4075),
    ] {
        let mut kv = Kv::new();
        kv.execute(Operation::Retain(retention)).unwrap();
        let put =
            codec::pack(&Operation::Txn(Txn::new().then(Put::new("a", vec![0; value_bytes]))));
        let mut lengths = std::collections::BTreeSet::new();
        for revision in 2..4300 {
            kv.0.execute(put.clone());
            if revision > 4200 {
                let Err(Error::Compacted(oldest)) = kv.page(all().at(1)) else { panic!() };
                assert_eq!(kv.list(all().at(oldest)).len(), 1);
                lengths.insert(revision - oldest);
            }
        }
        assert!(lengths.len() > 1 && lengths.iter().all(|it| kept.contains(it)), "{lengths:?}");
        // A large value has an entry of its own beside its event.
        let values = kv.0.stored(b"v").len();
        assert!(values < 4130 && kv.0.entries() - values < 4130);
    }
}

#[test]
fn replicas_at_different_points_give_a_watch_the_same_answer() {
    let mut kv = Kv::new();
    let mut answers = [Vec::new(), Vec::new()];
    for key in ["other", "w1", "other", "w2", "w3", "other"] {
        kv.run(Put::new(key, "x"));
        for (through, answers) in [0, 4].into_iter().zip(&mut answers) {
            answers.push(kv.changes(Keys::prefix("w"), 1, through, true));
        }
    }
    for (answers, waits, keys) in [(&answers[0], 1, &["w1"][..]), (&answers[1], 3, &["w1", "w2"])] {
        assert!(answers[..waits].iter().all(|answer| *answer == Outcome::NotYet));
        assert!(answers[waits..].iter().all(|answer| *answer == answers[waits]));
        let Ok(Reply::Changes { events, .. }) = decode(answers[waits].clone()) else { panic!() };
        assert_eq!(events.iter().map(|event| &event.key).collect::<Vec<_>>(), keys);
    }
}

#[test]
fn a_compaction_stops_a_new_watch_but_not_one_that_is_just_behind() {
    let mut kv = Kv::new();
    (0..5).for_each(|_| _ = kv.run(Put::new("a", "x")));
    kv.execute(Operation::Compact { revision: 6 }).unwrap();
    assert_eq!(decode(kv.changes(Keys::one("a"), 3, 0, false)), Err(Error::Compacted(6)));
    assert!(decode(kv.changes(Keys::one("a"), 3, 0, true)).is_ok());
}

#[test]
fn a_lease_ends_on_the_word_of_enough_witnesses_unless_it_is_renewed() {
    let mut kv = Kv::new();
    let (brief, long) = (kv.grant(1), kv.grant(100));
    kv.txn(Txn::new().then(Put::new("a", "").lease(brief)).then(Put::new("b", "").lease(brief)))
        .unwrap();
    kv.run(Put::new("moved", "").lease(brief));
    kv.run(Put::new("moved", "").lease(long));
    (0..10).for_each(|_| _ = kv.0.tick(&[0, 0]));
    for _ in 0..5 {
        (0..2).for_each(|_| _ = kv.0.tick(&[0, 1, 2, 3]));
        kv.execute(Operation::Renew(brief)).unwrap();
    }
    (0..2).for_each(|_| _ = kv.0.tick(&[0, 1]));
    assert_eq!(kv.list(all()).len(), 3);
    kv.0.tick(&[2, 3]);
    assert_eq!(
        (kv.list(all()), kv.page(all()).unwrap().revision),
        (vec!["moved= 3/4/2".into()], 5)
    );
    assert_eq!(kv.execute(Operation::Renew(brief)), Err(Error::NoLease));

    kv.execute(Operation::Revoke(long)).unwrap();
    assert!(kv.list(all()).is_empty());
    assert!(!kv.0.tick(&[0, 1]), "the clock runs on without a lease");
}

#[test]
fn a_transaction_that_scans_without_end_is_rejected() {
    let mut bench = Workbench::of(ClusterVersion::V1, SERVICE, KeyValueService);
    let mut run = |txn| bench.execute(codec::pack(&Operation::Txn(txn)));
    (0..5).for_each(|key| _ = run(Txn::new().then(Put::new([key], vec![0; 1 << 20]))));
    let scans = |count| {
        let scan = Compare::version(Keys::prefix(""), Relation::Equal, 1);
        (0..count).fold(Txn::new(), |txn, _| txn.when(scan.clone()))
    };
    assert!(matches!(run(scans(90)), Outcome::Done(_)));
    assert!(matches!(run(scans(120)), Outcome::Rejected(cause) if cause.contains("reads at most")));
}

#[test]
fn a_query_runs_a_transaction_only_if_its_branch_reads() {
    let mut kv = Kv::new();
    kv.run(Put::new("a", "1"));
    let mut ask = |value| {
        let txn = Txn::new().when(Compare::value(Keys::one("a"), Relation::Equal, value));
        let txn = txn.then(Txn::new().then(all())).otherwise(Put::new("a", "2"));
        kv.0.query(codec::pack(&Query::Txn(txn)))
    };
    let Ok(Reply::Txn(TxnResult { revision: 2, succeeded: true, .. })) = decode(ask("1")) else {
        panic!()
    };
    assert!(matches!(ask("0"), Outcome::Rejected(cause) if cause.contains("cannot put")));
}

#[test]
fn a_whole_range_passes_the_size_of_a_page_or_undoes_its_transaction() {
    let mut kv = Kv::new();
    (1..=70).for_each(|key| _ = kv.run(Put::new([key], vec![0; 1 << 20])));
    let mut length = |range| kv.page(range).unwrap().entries.len();
    assert_eq!([length(all()), length(all().limit(5).whole())], [2, 5]);
    assert_eq!([length(all().keys_only()), length(all().keys_only().whole())], [64, 70]);

    let txn = Txn::new().then(Put::new("new", "")).then(all().whole());
    let outcome = kv.0.execute(codec::pack(&Operation::Txn(txn)));
    assert!(matches!(outcome, Outcome::Rejected(cause) if cause.contains("6 MiB")));
    assert_eq!(kv.page(all().limit(0)).unwrap().revision, 71);
}

#[test]
fn a_watch_learns_which_revisions_it_has_whole() {
    let mut kv = Kv::new();
    let next = |kv: &mut Kv, revision, through, is_resumed| match decode(kv.changes(
        Keys::prefix(""),
        revision,
        through,
        is_resumed,
    )) {
        Ok(Reply::Changes { next, .. }) => (next.revision, next.index),
        other => panic!("{other:?}"),
    };
    assert_eq!([next(&mut kv, 1, 0, false), next(&mut kv, 9, 0, false)], [(2, 0), (9, 0)]);
    for half in 0..3 {
        kv.run((0..100).fold(Txn::new(), |txn, n| txn.then(Put::new([half, n], ""))));
    }
    assert_eq!(next(&mut kv, 1, 0, false), (2, 0));
    assert_eq!([next(&mut kv, 2, 0, true), next(&mut kv, 4, 0, true)], [(3, 0), (5, 0)]);
    assert_eq!(next(&mut kv, 2, 3, true), (4, 56));
}

#[test]
fn a_series_leaves_what_its_puts_would_one_by_one() {
    let puts = [("a", "1"), ("b", "2"), ("a", "3"), ("leased", "4")];
    let [alone, together] = [false, true].map(|is_series| {
        let mut kv = Kv::new();
        let lease = kv.grant(10);
        kv.run(Put::new("leased", "0").lease(lease));
        if is_series {
            let puts = puts.map(|(key, value)| PlainPut { key: key.into(), value: value.into() });
            assert_eq!(kv.execute(Operation::Series(puts.into())), Ok(Reply::Revisions(3..7)));
        } else {
            assert_eq!(puts.map(|(key, value)| kv.run(Put::new(key, value))), [3, 4, 5, 6]);
        }
        kv.execute(Operation::Revoke(lease)).unwrap();
        let through = if is_series { 3 } else { 6 };
        let events = decode(kv.changes(Keys::prefix(""), 1, through, true));
        ([2, 3, 4, 5, 6].map(|revision| kv.list(all().at(revision))), events)
    });
    assert_eq!(alone, together);
    assert_eq!(together.0[4], ["a=3 3/5/2", "b=2 4/4/1", "leased=4 2/6/2"]);
}

#[test]
fn a_series_with_a_bad_key_or_too_many_puts_changes_nothing() {
    let (mut kv, put) =
        (Kv::new(), |key: &'static str| PlainPut { key: key.into(), value: "".into() });
    for (puts, error) in [
        (vec![put("a"), put("")], Error::KeyLength),
        (vec![put("a"); MAX_TXN_OPS + 1], Error::TooManyOps),
    ] {
        assert_eq!(kv.execute(Operation::Series(puts)), Err(error));
        assert_eq!(kv.page(all()).unwrap().revision, 1);
    }
}

#[test]
fn a_series_weighs_as_much_as_its_puts() {
    let series =
        |puts| Operation::Series(vec![PlainPut { key: "a".into(), value: "".into() }; puts]);
    let alone = Operation::Txn(Txn::new().then(Put::new("a", "")));
    for (operation, weight) in
        [(alone, 1), (series(0), 1), (series(2), 2), (series(128), 128), (series(256), 128)]
    {
        assert_eq!(KeyValueService.weight(&codec::pack(&operation)), weight);
    }
}

#[test]
fn a_history_that_is_more_than_one_call_may_read_can_be_compacted() {
    let mut kv = Kv::new();
    kv.execute(Operation::Retain(Retention::new(u64::MAX, u64::MAX))).unwrap();
    // An event has the old value and the new.
    let value = bytes::Bytes::from(vec![0; 1_400_000]);
    let revision = (0..200).map(|_| kv.run(Put::new("a", value.clone()))).last().unwrap();
    assert_eq!(kv.execute(Operation::Compact { revision }), Ok(Reply::Done));
    assert_eq!(kv.page(all().at(revision - 1)), Err(Error::Compacted(revision)));
}
