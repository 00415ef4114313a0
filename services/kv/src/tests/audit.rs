//! Who is recorded as a change's writer, holding the history, and putting changes back.

use rota_core::{PublicKey, Role, fixtures};
use rota_dbft::Command;

use super::*;

const OWNER: usize = 10;
const THIEF: usize = 11;
const ADMIN: usize = 12;
/// More than one slice of the workbench.
const MANY: u8 = 100;

pub(super) fn key_of(client: usize) -> Option<PublicKey> {
    Some(fixtures::key(client).public())
}

impl Kv {
    fn order(&mut self, client: usize, operation: Operation) -> Outcome {
        let role = if client == ADMIN { Role::Admin } else { Role::Writer };
        let request = self.0.operation(codec::pack(&operation));
        self.0.order_as(client, role, &request)
    }

    fn run_as(&mut self, client: usize, op: impl Into<Op>) -> u64 {
        let reply = decode(self.order(client, Operation::Txn(Txn::new().then(op))));
        let Ok(Reply::Txn(result)) = reply else { panic!("{reply:?}") };
        result.revision
    }

    fn audit(&mut self, query: Audit) -> Outcome {
        self.0.query(codec::pack(&Query::Audit(query)))
    }

    pub(super) fn writers(&mut self, range: Range) -> Vec<Option<PublicKey>> {
        let reply = decode(self.audit(Audit::Range(range)));
        let Ok(Reply::PageWithWriters(page, writers)) = reply else { panic!("{reply:?}") };
        assert_eq!(page.entries.len(), writers.len());
        writers
    }

    fn extent(&mut self) -> Extent {
        let Ok(Reply::Extent(extent)) = decode(self.audit(Audit::Extent)) else { panic!() };
        extent
    }

    fn trail_page(&mut self, client: usize, from: Cursor) -> Outcome {
        let (writer, through) = (key_of(client).unwrap(), self.extent().revision);
        self.audit(Audit::Trail(Trail { writer, from, through }))
    }

    /// All of a client's events from a revision on, none of which may be missing.
    fn trail(&mut self, client: usize, since: u64) -> Vec<TrailEntry> {
        let (mut entries, mut next) = (Vec::new(), Some(Cursor::start_of(since)));
        while let Some(from) = next {
            let Ok(Reply::Trail(page)) = decode(self.trail_page(client, from)) else { panic!() };
            assert!(page.skipped_to.is_none() && page.entries.len() < MANY.into());
            entries.extend(page.entries);
            next = page.next;
        }
        entries
    }

    fn kinds(&mut self, client: usize, since: u64) -> Vec<ChangeKind> {
        self.trail(client, since).iter().map(|entry| entry.kind).collect()
    }

    /// Undoes one event, and checks that a dry run has foretold the verdict.
    fn undo(&mut self, entry: &TrailEntry) -> Verdict {
        let undo = Undo {
            key: entry.key.clone(),
            changed_at: Some(entry.event.revision),
            source: UndoSource::Before(entry.event),
            ttl: entry.left_lease.map(|(_, ttl)| ttl),
        };
        let foretold = decode(self.audit(Audit::Undo(vec![undo.clone()])));
        let reply = decode(self.order(ADMIN, Operation::Undo(vec![undo])));
        assert_eq!(reply, foretold);
        let Ok(Reply::Verdicts(verdicts)) = reply else { panic!("{reply:?}") };
        verdicts[0]
    }

    /// Pushes all earlier events out of a history that is not held.
    fn flood(&mut self) {
        self.order(THIEF, Operation::Retain(Retention::new(1, 1)));
        let puts = (0..100).fold(Txn::new(), |txn, n| txn.then(Put::new([255, n], "")));
        (0..12).for_each(|_| _ = self.run_as(THIEF, puts.clone()));
        let revision = self.run_as(THIEF, Delete::new(Keys::prefix([255])));
        self.order(THIEF, Operation::Compact { revision });
        self.0.run_slices();
    }
}

#[test]
fn reads_and_watches_name_the_signer_from_version_2_on() {
    let mut kv = Kv::at(ClusterVersion::V1);
    kv.run_as(OWNER, Put::new("old", ""));
    let as_release_1_answers = Outcome::Rejected("the bytes are malformed".into());
    assert_eq!(kv.audit(Audit::Extent), as_release_1_answers);
    for operation in [Operation::Hold(None), Operation::Undo(Vec::new())] {
        assert_eq!(kv.order(ADMIN, operation), as_release_1_answers);
    }
    assert_eq!(kv.0.stored(b"W").len(), 0);

    kv.0.commit(&[Command::Raise(ClusterVersion::V2)]);
    let large = vec![0; 5000];
    kv.run_as(OWNER, Txn::new().then(Put::new("a", large.clone())).then(Put::new("a", large)));
    kv.order(THIEF, Operation::Series(vec![PlainPut { key: "a".into(), value: "1".into() }]));
    kv.order(OWNER, Operation::Increment { key: "n".into(), by: 1 });
    kv.order(THIEF, Operation::Txns(vec![Txn::new().then(Delete::new(Keys::one("n")))]));
    let [owner, thief] = [OWNER, THIEF].map(key_of);
    assert_eq!(kv.writers(all()), [thief, None]);
    assert_eq!(kv.writers(all().at(3)), [owner, None]);
    assert_eq!(kv.writers(all().at(5).keys_only()), [thief, owner, None]);

    let (from, through) = (Cursor::start_of(1), kv.0.sequence);
    let changes = Changes { keys: Keys::prefix(""), from, through, is_resumed: true };
    let reply = decode(kv.audit(Audit::Changes(changes)));
    let Ok(Reply::ChangesWithWriters { writers, .. }) = reply else { panic!("{reply:?}") };
    assert_eq!(writers, [None, owner, owner, thief, owner, thief]);
    let reply = decode(kv.audit(Audit::Get("a".into())));
    assert!(matches!(reply, Ok(Reply::ValueWithWriter(Some(_), writer)) if writer == thief));
    let tenure = Tenure { revision: 6, recorded_from: 3, first_write: Some(4) };
    assert_eq!(decode(kv.audit(Audit::Tenure(thief.unwrap()))), Ok(Reply::Tenure(tenure)));
}

#[test]
fn a_writer_costs_a_byte_in_each_slot() {
    let [old, new] = [ClusterVersion::V1, ClusterVersion::V2].map(|version| {
        let mut kv = Kv::at(version);
        (0..2).for_each(|_| _ = kv.run(Put::new("key", "value")));
        [&b"k"[..], &[State::LOG_PREFIX]].map(|prefix| kv.0.stored(prefix).pop().unwrap().len())
    });
    assert_eq!(new, [old[0] + 1, old[1] + 2]);
}

#[test]
fn a_large_delete_is_its_clients_whoever_finishes_it() {
    let mut kv = Kv::new();
    kv.run_as(OWNER, (0..MANY).fold(Txn::new(), |txn, n| txn.then(Put::new([n], ""))));
    let revision = kv.run_as(THIEF, Delete::new(Keys::prefix("")));
    kv.run_as(OWNER, Put::new([MANY - 2], ""));
    let unswept = Cursor { revision, index: (MANY - 10).into() };
    assert_eq!(kv.trail_page(THIEF, unswept), Outcome::NotYet);
    kv.0.run_slices();
    assert_eq!(kv.kinds(THIEF, 2), [ChangeKind::Delete; MANY as usize]);
    assert_eq!(kv.kinds(OWNER, revision), [ChangeKind::Put]);
}

#[test]
fn a_leases_keys_are_deleted_by_its_revoker_or_else_by_their_writers() {
    let mut kv = Kv::new();
    let [revoked, expired, other] = [100, 1, 100].map(|seconds| kv.grant(seconds));
    // With so many bytes, some keys are left for the next operation that ends a lease.
    for n in 0..20 {
        kv.run_as(OWNER, Put::new([n], vec![0; 1 << 20]).lease(revoked));
    }
    let since = kv.run_as(OWNER, Put::new("short", "").lease(expired)) + 1;
    assert_eq!(decode(kv.order(THIEF, Operation::Revoke(revoked))), Ok(Reply::Clearing));
    kv.order(ADMIN, Operation::Revoke(other));
    (0..4).for_each(|_| _ = kv.0.tick(&[0, 1, 2]));
    assert_eq!(kv.kinds(THIEF, since), [ChangeKind::Revoke; 20]);
    assert_eq!(kv.kinds(OWNER, since), [ChangeKind::Expire]);
    assert_eq!((kv.kinds(ADMIN, since).len(), kv.0.stored(b"r").len()), (0, 0));
}

#[test]
fn writers_outlast_the_history_and_a_backup_at_either_version() {
    let mut kv = Kv::new();
    kv.run_as(OWNER, Put::new("a", ""));
    kv.run_as(THIEF, Put::new("b", vec![0; 5000]));
    kv.flood();
    assert!(kv.extent().kept_from > 3);
    let expected = [OWNER, THIEF].map(key_of);
    assert_eq!(kv.writers(all()), expected);

    let (entries, mut reader) = (kv.backed_up(), BackupReader::default());
    let read = entries.iter().filter_map(|(key, value)| reader.read(key, value).unwrap());
    assert!(read.collect::<Vec<_>>().iter().map(|entry| &entry.key).eq(["a", "b"]));
    assert!(
        reader.has_writer(key_of(THIEF).unwrap()) && !reader.has_writer(key_of(ADMIN).unwrap())
    );
    assert_eq!(reader.revision(), kv.extent().revision);
    assert_eq!(reader.name.as_deref(), Some("item"));

    let mut copy = Kv::at(ClusterVersion::V1);
    assert!(matches!(copy.0.restore_entries(entries), Outcome::Done(_)));
    assert!(copy.list(all()) == kv.list(all()));
    copy.0.commit(&[Command::Raise(ClusterVersion::V2)]);
    assert_eq!(copy.writers(all()), expected);
    let revision = copy.run_as(ADMIN, Put::new("a", ""));
    assert_eq!(copy.writers(all()), [ADMIN, THIEF].map(key_of));
    assert_eq!(copy.writers(all().at(revision - 1)), expected);
}

#[test]
fn held_history_outlasts_all_that_a_writer_can_do() {
    let mut kv = Kv::new();
    kv.run_as(OWNER, Put::new("a", vec![1; 5000]));
    let revision = kv.run_as(THIEF, Put::new("a", "stolen"));
    assert_eq!(decode(kv.order(ADMIN, Operation::Hold(Some(9)))), Err(Error::FutureRevision(3)));
    assert_eq!(decode(kv.order(ADMIN, Operation::Hold(Some(revision)))), Ok(Reply::Done));
    for hold in [None, Some(revision)] {
        let outcome = kv.order(THIEF, Operation::Hold(hold));
        assert_eq!(outcome, Outcome::Rejected(HOLD_NEEDS_ADMIN.into()));
    }
    kv.flood();
    assert!(matches!(kv.page(all().at(revision)), Err(Error::Compacted(_))));
    assert_eq!(kv.extent().kept_from, revision);
    let first = kv.trail(THIEF, revision).remove(0);
    assert_eq!(kv.undo(&first), Verdict::PutBack);
    assert_eq!(kv.page(all()).unwrap().entries[0].value, vec![1; 5000]);

    kv.order(ADMIN, Operation::Hold(None));
    kv.0.run_slices();
    let Ok(Reply::Trail(page)) = decode(kv.trail_page(THIEF, first.event)) else { panic!() };
    assert!(page.skipped_to == Some(kv.extent().kept_from) && page.skipped_to > Some(revision));
}

#[test]
fn an_undo_writes_only_a_key_that_is_as_its_writer_has_left_it() {
    let mut kv = Kv::new();
    let lease = kv.grant(77);
    for key in ["overwritten", "deleted", "taken", "came and went", "swept"] {
        kv.run_as(OWNER, Put::new(key, "old"));
    }
    let since = kv.run_as(OWNER, Put::new("leased", "old").lease(lease)) + 1;
    for key in ["overwritten", "created", "taken", "swept"] {
        kv.run_as(THIEF, Put::new(key, "stolen"));
    }
    for key in ["deleted", "came and went"] {
        kv.run_as(THIEF, Delete::new(Keys::one(key)));
    }
    kv.order(THIEF, Operation::Revoke(lease));
    let trail = kv.trail(THIEF, since);

    let taken = kv.run_as(OWNER, Put::new("taken", "new"));
    kv.run_as(OWNER, Put::new("came and went", "new"));
    let went = kv.run_as(OWNER, Delete::new(Keys::one("came and went")));
    kv.run_as(OWNER, (0..MANY).fold(Txn::new(), |txn, n| txn.then(Put::new([b'p', n], ""))));
    let swept = kv.run_as(OWNER, Delete::new(Keys::between("p", "t")));

    let changed = |revision| Verdict::ChangedSince { revision, writer: key_of(OWNER) };
    let [taken, swept, went] = [taken, swept, went].map(changed);
    let verdicts = |kv: &mut Kv| trail.iter().map(|entry| kv.undo(entry)).collect::<Vec<_>>();
    let (put, same) = (Verdict::PutBack, Verdict::AsBefore);
    assert_eq!(verdicts(&mut kv), [put, Verdict::Deleted, taken, swept, put, went, put]);
    assert_eq!(verdicts(&mut kv), [same, same, taken, swept, same, went, same]);

    let entries = kv.page(all()).unwrap().entries;
    let found: Vec<_> = entries.iter().map(|it| (&it.key[..], &it.value[..], it.lease)).collect();
    let expected = [
        ("deleted", "old", None),
        ("leased", "old", Some(lease)),
        ("overwritten", "old", None),
        ("taken", "new", None),
    ];
    assert_eq!(
        found,
        expected.map(|(key, value, lease)| (key.as_bytes(), value.as_bytes(), lease))
    );
    let renewed = kv.execute(Operation::Renew(lease));
    assert!(matches!(renewed, Ok(Reply::Lease(it)) if it.ttl == Duration::from_secs(77)));

    // The thief grants the lease's id again, for much longer, and puts the same value with it.
    let since = kv.extent().revision + 1;
    kv.order(THIEF, Operation::Revoke(lease));
    kv.order(THIEF, Operation::Grant { id: Some(lease), ttl: Duration::from_secs(1 << 30) });
    kv.run_as(THIEF, Put::new("leased", "old").lease(lease));
    let revocation = kv.trail(THIEF, since).remove(0);
    assert_eq!(kv.undo(&revocation), Verdict::AsBefore);
    assert_eq!(kv.execute(Operation::Renew(lease)), renewed);

    kv.flood();
    assert_eq!(kv.undo(&TrailEntry { key: "never".into(), ..trail[0].clone() }), Verdict::Lost);
}

#[test]
fn an_undo_is_charged_for_the_events_that_it_names() {
    let mut kv = Kv::new();
    // The first of two puts in one revision has its value in its event.
    let twice = Txn::new().then(Put::new("a", vec![0; 100_000])).then(Put::new("a", ""));
    let source = UndoSource::Before(Cursor::start_of(kv.run(twice)));
    let undo = Undo { key: "another".into(), changed_at: None, source, ttl: None };
    let reply = decode(kv.audit(Audit::Undo(vec![undo; MAX_UNDOS])));
    assert_eq!(reply, Ok(Reply::Verdicts(vec![Verdict::Lost])));
}
