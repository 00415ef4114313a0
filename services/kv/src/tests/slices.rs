//! Long work at version 2: that it costs little at a time, and that nobody can tell that it is unfinished.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_dbft::backup::{Entries, Piece};

use super::*;

/// The workbench's slice has so many small keys.
const SLICE: usize = 32;

fn key(number: usize) -> String {
    format!("key{number:05}")
}

fn between(first: usize, end: usize) -> Keys {
    Keys::between(key(first), key(end))
}

impl Kv {
    fn fill(&mut self, keys: std::ops::Range<usize>) -> u64 {
        let keys: Vec<_> = keys.collect();
        let put = |txn: Txn, &n: &usize| txn.then(Put::new(key(n), "value"));
        let revisions = keys.chunks(100).map(|keys| self.run(keys.iter().fold(Txn::new(), put)));
        revisions.max().unwrap()
    }

    /// How many entries and deletions the scans of `work` come to.
    fn walked_by(&mut self, work: impl FnOnce(&mut Self)) -> usize {
        let before = self.0.walked();
        work(self);
        self.0.walked() - before
    }

    /// Every event from `from` on, as far as a watch can get.
    fn events(&mut self, from: &mut Cursor) -> Vec<Event> {
        let mut all = Vec::new();
        loop {
            let query =
                Changes { keys: Keys::prefix(""), from: *from, through: 0, is_resumed: true };
            let outcome = self.0.query(codec::pack(&Query::Changes(query)));
            if outcome == Outcome::NotYet {
                return all;
            }
            let Ok(Reply::Changes { events, next }) = decode(outcome) else { panic!() };
            all.extend(events);
            *from = next;
        }
    }
}

fn some_keys(rng: &mut ChaCha8Rng) -> Keys {
    let first = rng.random_range(0..300);
    match rng.random_range(0..6) {
        0 => Keys::one(key(first)),
        1 => Keys::starting_at(key(first)),
        2 => Keys::prefix(""),
        _ => between(first, first + rng.random_range(0..200)),
    }
}

fn some_range(revision: u64, rng: &mut ChaCha8Rng) -> Range {
    let past = revision.saturating_sub(rng.random_range(0..12)).max(1);
    (0..3).fold(Range::new(some_keys(rng)), |range, _| match rng.random_range(0..4) {
        0 => range.limit(rng.random_range(0..20)),
        1 => range.at(past),
        2 => range.count(),
        _ => range,
    })
}

fn some_txn(revision: u64, lease: LeaseId, rng: &mut ChaCha8Rng) -> Txn {
    let condition = Compare::version(some_keys(rng), Relation::Less, 4);
    let txn = if rng.random_bool(0.2) { Txn::new().when(condition) } else { Txn::new() };
    (0..rng.random_range(1..4)).fold(txn, |txn, _| {
        let (first, step) = (rng.random_range(0..300), rng.random_range(1..4));
        match rng.random_range(0..10) {
            0 | 1 => txn.then(Delete::new(some_keys(rng))),
            2 => txn.then(some_range(revision, rng)),
            3 => txn.then(Put::new(key(first), "again").with_previous()),
            4 => txn.then(Put::new(key(first), "leased").lease(lease)),
            5 => txn.then(Delete::new(between(first, first + 30 * step)).with_previous()),
            _ => (0..40).fold(txn, |txn, n| txn.then(Put::new(key(first + step * n), "value"))),
        }
    })
}

/// Version 1 does everything at once, by walking every key.
#[test]
fn every_answer_is_that_of_version_1_however_far_the_slices_have_come() {
    let (mut slices, lease) = (0, LeaseId(1));
    for seed in 0..12 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let [mut old, mut new] = [ClusterVersion::V1, ClusterVersion::V2].map(Kv::at);
        let (mut revision, mut cursor, mut events) = (1, Cursor::default(), Vec::new());
        for _ in 0..120 {
            let operation = match rng.random_range(0..12) {
                0 => Operation::Grant { id: Some(lease), ttl: Duration::from_secs(9) },
                1 => Operation::Revoke(lease),
                _ => Operation::Txn(some_txn(revision, lease, &mut rng)),
            };
            let encoded = codec::pack(&operation);
            let mut outcome = new.0.execute(encoded.clone());
            while outcome == Outcome::NotYet {
                assert!(new.0.run_slice());
                outcome = new.0.execute(encoded.clone());
            }
            assert_eq!(decode(outcome), old.execute(operation), "seed {seed}");
            revision = old.page(all().limit(0)).unwrap().revision;
            for _ in 0..3 {
                let queries = [
                    Query::Range(some_range(revision, &mut rng)),
                    Query::Get(key(rng.random_range(0..300)).into()),
                    Query::Lease(lease),
                ];
                for query in queries {
                    let [old, new] = [&mut old, &mut new].map(|it| it.0.query(codec::pack(&query)));
                    assert_eq!(decode(new), decode(old), "seed {seed}: {query:?}");
                }
                slices += usize::from(rng.random_bool(0.2) && new.0.run_slice());
            }
            events.extend(new.events(&mut cursor));
        }
        new.0.run_slices();
        events.extend(new.events(&mut cursor));
        assert!(events == old.events(&mut Cursor::default()), "seed {seed}");
    }
    assert!(slices > 100, "{slices}");
}

#[test]
fn a_page_and_its_count_cost_the_limit_and_what_has_changed_since() {
    let mut kv = Kv::new();
    let revision = kv.fill(0..5000);
    kv.run(Delete::new(between(100, 110)));
    kv.run(Put::new("new", ""));
    for (range, count) in [(all(), 4991), (all().at(revision), 5000)] {
        let walked = kv.walked_by(|kv| {
            assert_eq!(kv.page(range.limit(20).count()).unwrap().count, Some(count));
        });
        assert!(walked < 50, "{walked}");
    }
}

#[test]
fn the_first_key_behind_many_deleted_ones_is_found_without_passing_them() {
    let mut kv = Kv::new();
    kv.fill(0..5001);
    let revision = kv.run(Delete::new(between(0, 5000)));
    kv.run(Put::new("later", ""));
    for is_swept in [false, true] {
        for range in [all(), all().at(revision)] {
            let walked = kv.walked_by(|kv| {
                assert_eq!(kv.page(range.limit(1)).unwrap().entries[0].key, key(5000));
            });
            assert!(walked < 10 * SLICE, "{walked} when swept is {is_swept}");
        }
        kv.0.run_slices();
    }
}

#[test]
fn a_large_delete_takes_effect_at_once_and_each_step_of_it_is_short() {
    let mut kv = Kv::new();
    kv.fill(0..5000);
    let walked = kv.walked_by(|kv| {
        let result = kv.txn(Txn::new().then(Delete::new(Keys::prefix("key")))).unwrap();
        assert_eq!(result.results, [OpResult::Delete(5000, Vec::new())]);
    });
    let (mut steps, mut is_done) = (vec![walked], false);
    while !is_done {
        assert_eq!(kv.page(all().count()).unwrap().count, Some(0));
        steps.push(kv.walked_by(|kv| is_done = !kv.0.run_slice()));
    }
    assert!(steps.len() > 5000 / SLICE && steps.iter().all(|&it| it < 4 * SLICE), "{steps:?}");
}

#[test]
fn a_delete_whose_previous_values_fit_in_no_reply_is_refused_before_it_has_read_them_all() {
    let mut kv = Kv::new();
    (0..40).for_each(|number| _ = kv.run(Put::new(key(number), vec![0; 1 << 20])));
    let delete = Operation::Txn(Txn::new().then(Delete::new(Keys::prefix("")).with_previous()));
    let walked = kv.walked_by(|kv| {
        let outcome = kv.0.execute(codec::pack(&delete));
        assert!(matches!(outcome, Outcome::Rejected(cause) if cause.contains("6 MiB")));
    });
    assert!(walked < 20, "{walked}");
    assert_eq!(kv.page(all().limit(0).count()).unwrap().count, Some(40));
}

#[test]
fn a_backup_has_no_key_that_is_waiting_for_its_sweep() {
    let mut kv = Kv::new();
    let lease = kv.grant(100);
    kv.fill(0..200);
    kv.run(Put::new(key(150), "").lease(lease));
    kv.run(Delete::new(between(1, 200)));
    let entries = kv.0.backup().into_iter().flat_map(|piece| match piece {
        Piece::Entries(Entries(entries)) => entries,
        _ => Vec::new(),
    });
    let kinds: Vec<_> = entries.map(|(key, _)| char::from(key[0])).collect();
    assert_eq!(kinds, ['N', 'W', 'W', 'X', 'd', 'k', 'l', 'm']);
}

#[test]
fn leases_that_end_together_cost_in_proportion_and_go_in_slices() {
    for version in [ClusterVersion::V1, ClusterVersion::V2] {
        let [few, many] = [100, 1000].map(|leases| {
            let mut kv = Kv::at(version);
            for n in 0..leases {
                let lease = kv.grant(1);
                kv.run(Put::new(key(n), "").lease(lease));
            }
            let walked = kv.walked_by(|kv| {
                (0..2).for_each(|_| _ = kv.0.tick(&[0, 1]));
                kv.0.commit(&[0, 1].map(|member| kv.0.witness(member, State::TICK)));
                let left = kv.page(all().limit(0).count()).unwrap().count.unwrap() as usize;
                assert!(version == ClusterVersion::V1 || left >= leases - SLICE);
                kv.0.run_slices();
            });
            assert!(kv.list(all()).is_empty());
            walked
        });
        assert!(many < 12 * few, "{few} and {many} at {version}");
    }
}

#[test]
fn a_compaction_finishes_with_no_further_write() {
    let mut kv = Kv::new();
    kv.fill(0..5000);
    kv.run(Delete::new(Keys::prefix("")));
    let revision = kv.run(Put::new("last", ""));
    kv.execute(Operation::Compact { revision }).unwrap();
    kv.0.run_slices();
    // The tail of the history stays, with the slots of its deletions, and so do the latest replies.
    assert!(kv.0.entries() < 2 * 1024 + 100, "{}", kv.0.entries());
}

#[test]
fn a_compaction_at_a_large_delete_lets_go_of_its_values_and_leaves_its_revision_readable() {
    let mut kv = Kv::new();
    (0..30).for_each(|n| _ = kv.run(Put::new(key(n), vec![0; 1 << 20])));
    let revision = kv.run(Delete::new(between(1, 30)));
    kv.execute(Operation::Compact { revision }).unwrap();
    kv.0.run_slices();
    kv.run(Put::new("later", ""));
    assert_eq!(kv.page(all().at(revision).count()).unwrap().count, Some(1));
    let watch = |kv: &mut Kv, from| decode(kv.changes(Keys::prefix(""), from, 0, false)).map(drop);
    assert_eq!(watch(&mut kv, revision), Err(Error::Compacted(revision + 1)));
    assert_eq!(watch(&mut kv, revision + 1), Ok(()));
}
