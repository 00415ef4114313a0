//! Imports, step by step.

use rota_dbft::backup::ImportCalls;

use super::*;

const MINUTE: Duration = Duration::from_mins(1);

fn calls(run: u64) -> ImportCalls {
    ImportCalls::new(SERVICE, "item", run).unwrap()
}

fn entry(key: &'static str, lease: Option<u64>) -> KeyValue {
    let first = KeyValue::new(key, "v", 5);
    KeyValue { mod_revision: 9, version: 3, lease: lease.map(LeaseId), ..first }
}

fn rejected(error: impl ToString) -> Outcome {
    Outcome::Rejected(error.to_string())
}

impl Kv {
    /// Clears the keyspace, and returns the last step's outcome.
    fn begin(&mut self, run: u64, may_replace: bool) -> Outcome {
        loop {
            match self
                .0
                .administer(calls(run).begin(codec::pack(&ImportPart::Clear { may_replace })))
            {
                Outcome::Done(reply) if !reply.is_empty() => {}
                last => return last,
            }
        }
    }

    fn add(&mut self, run: u64, part: ImportPart) -> Outcome {
        self.0.administer(calls(run).add(codec::pack(&part)))
    }

    fn finish(&mut self, run: u64, revision: u64) -> u64 {
        let outcome =
            self.0.administer(calls(run).finish(codec::pack(&ImportPart::End { revision })));
        let Outcome::Done(reply) = outcome else { panic!("{outcome:?}") };
        codec::unpack(&reply).unwrap()
    }

    /// Imports the key `a` as of revision 20, and returns the keyspace's revision.
    fn import(&mut self, may_replace: bool) -> u64 {
        assert!(matches!(self.begin(1, may_replace), Outcome::Done(_)));
        self.add(1, ImportPart::Keys(vec![entry("a", None)]));
        self.finish(1, 20)
    }

    fn pass(&mut self, time: Duration) {
        let readings = [0, 1, 2].map(|member| self.0.witness(member, time));
        self.0.commit(&readings);
    }
}

#[test]
fn an_import_keeps_its_counters_and_has_no_history() {
    let mut kv = Kv::new();
    assert_eq!(kv.import(false), 20);
    assert_eq!(kv.writers(all()), [super::audit::key_of(9)]);
    assert_eq!(kv.run(Put::new("a", "w")), 21);
    assert_eq!(kv.list(all()), ["a=w 5/21/4"]);
    assert_eq!(kv.list(all().at(20)), ["a=v 5/9/3"]);
    assert_eq!(kv.page(all().at(19)), Err(Error::Compacted(20)));
    for is_resumed in [false, true] {
        let outcome = kv.changes(Keys::prefix(""), 20, 0, is_resumed);
        assert_eq!(decode(outcome), Err(Error::Compacted(21)));
    }
    let Ok(Reply::Changes { events, .. }) = decode(kv.changes(Keys::prefix(""), 21, 0, true))
    else {
        panic!()
    };
    assert_eq!(
        events.iter().map(|it| it.previous.clone()).collect::<Vec<_>>(),
        [Some(entry("a", None))]
    );
}

#[test]
fn an_import_replaces_keys_only_if_told_to_and_uses_no_revision_twice() {
    for (puts, revision) in [(18, 20), (19, 21), (40, 42)] {
        let mut kv = Kv::new();
        let old = (0..puts).map(|number| kv.run(Put::new(number.to_string(), ""))).last().unwrap();
        assert_eq!(kv.begin(1, false), rejected(Error::NotEmpty));
        assert_eq!(kv.list(all()).len(), puts);

        assert_eq!(kv.import(true), revision);
        assert_eq!(kv.list(all()), ["a=v 5/9/3"]);
        let watch = decode(kv.changes(Keys::prefix(""), old + 1, 0, true));
        assert_eq!(watch, Err(Error::Compacted(revision + 1)));
    }
}

#[test]
fn a_keyspace_whose_keys_are_deleted_counts_as_empty_and_keeps_its_retention() {
    let mut kv = Kv::new();
    // With so many, the deletion's sweep is still under way.
    for number in 0..30 {
        kv.run(Put::new(number.to_string(), ""));
    }
    kv.execute(Operation::Retain(Retention::new(2, 1 << 20))).unwrap();
    assert_eq!(kv.run(Delete::new(Keys::prefix(""))), 32);
    assert_eq!(kv.import(false), 33);
    kv.0.run_slices();
    for _ in 0..5 {
        kv.run(Put::new("b", ""));
    }
    assert_eq!(kv.list(all()), ["a=v 5/9/3", "b= 34/38/5"]);
    assert_eq!(kv.page(all().at(34)), Err(Error::Compacted(36)));
}

#[test]
fn an_import_that_is_cut_off_serves_nobody_and_leaves_no_trace_in_the_next() {
    let mut kv = Kv::new();
    kv.begin(7, false);
    kv.add(7, ImportPart::Leases(vec![(LeaseId(1), MINUTE)]));
    kv.add(7, ImportPart::Keys(vec![entry("b", Some(1))]));
    assert_eq!(kv.0.query(codec::pack(&Query::Revision)), Outcome::Restoring);

    kv.begin(1, false);
    let late = kv.add(7, ImportPart::Keys(vec![entry("c", None)]));
    assert_eq!(late, rejected("another restore has taken this one's place"));
    assert_eq!(kv.import(false), 20);
    assert_eq!(kv.list(all()), ["a=v 5/9/3"]);
    assert_eq!(decode(kv.0.query(codec::pack(&Query::Leases))), Ok(Reply::Leases(vec![])));
}

#[test]
fn an_imported_lease_has_its_whole_time_from_the_end_of_the_import() {
    let mut kv = Kv::new();
    // The clock is far from zero, and running.
    kv.grant(7200);
    kv.pass(60 * MINUTE);
    kv.begin(1, false);
    kv.add(1, ImportPart::Leases(vec![(LeaseId(1), MINUTE)]));
    assert_eq!(kv.add(1, ImportPart::Keys(vec![entry("c", Some(2))])), rejected(Error::NoLease));
    kv.add(1, ImportPart::Keys(vec![entry("a", Some(1)), entry("b", None)]));
    kv.add(1, ImportPart::Tail { key: "a".into(), bytes: "alue".into() });
    kv.finish(1, 20);

    kv.pass(MINUTE);
    assert_eq!(kv.list(all()), ["a=value 5/9/3", "b=v 5/9/3"]);
    kv.pass(State::TICK);
    assert_eq!(kv.list(all()), ["b=v 5/9/3"]);
}

#[test]
fn version_1_answers_an_import_as_release_1_does() {
    let mut kv = Kv::at(ClusterVersion::V1);
    assert_eq!(kv.begin(1, true), rejected("that is no step of a restore"));
    assert_eq!(kv.run(Put::new("a", "")), 2);
}
