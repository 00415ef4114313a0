//! Scoped clients that keep to the protocol, and scopes at version 1. The scenario `scopes` has those that do not.

use rota_core::Consistency::Strong;
use rota_core::{Author, ClusterVersion, Grant, Refusal, Role, Setting, fixtures};
use rota_dbqs::table::{self, Cell, Columns, Row};
use rota_dbqs::{Action, Call as Storage, Chunk, Count, ObjectName, Record};
use rota_kv::{Operation, Query};
use rota_node::{Answer, Call, Failure, Message};
use rota_sim::Host;
use rota_sim::workload::{bytes, keys};

use crate::stage::{A_WHILE, Stage, columns, is_anti_entropy, row, steady};

impl Stage {
    fn scoped(&mut self, role: Role, scopes: &[&str]) -> Host {
        self.world.add_scoped_client(role, scopes).unwrap()
    }

    fn outcome(&mut self, client: Host, call: Call) -> Result<Answer, Failure> {
        self.world.call(client, call, A_WHILE).unwrap()
    }

    fn signer(&self, host: Host, scopes: &[&str]) -> Author {
        let grant = fixtures::scoped_client(host, Role::Writer, scopes);
        let credential = fixtures::certificate(&self.world.genesis, grant).into_signed();
        Author { credential, ..fixtures::author(&self.world.genesis, host, Role::Writer) }
    }

    /// Has the admin write back a chunk, an object and a row that `author` has signed.
    fn write_back_one_of_each(&mut self, author: &Author) {
        let (stamp, epoch, value) = (self.world.date(), self.config().epoch(), Some(bytes(1)));
        let name = ObjectName::new("object".into(), [author.key.public()].into()).unwrap();
        let cells = Columns(vec![("a".into(), Cell { stamp, value: value.clone() })]);
        for record in [
            Record::chunk(author, Chunk::new(bytes(1))),
            Record::object(author, name, Count { epoch, counter: stamp.0 }, value),
        ] {
            self.tell_group(self.admin, record.key(), Action::Write(record));
        }
        let repair = Action::Repair(Box::new(Row::signed(author, epoch, row(Strong), cells)));
        self.tell_group(self.admin, row(Strong).key(), repair);
    }

    fn records_on_each(&self) -> Vec<usize> {
        (0..4).map(|node| self.items(node).len()).collect()
    }
}

const WRITES_EACH: &[&str] = &["write:blob", "write:object:object", "write:table:Strong"];

#[test]
fn a_scoped_reader_writes_back_what_it_reads() {
    let mut stage = Stage::with(4, steady());
    let reader = stage.scoped(Role::Reader, &["read:object:object", "read:table:Strong"]);
    stage.policy(&[]);
    let admin = stage.admin;
    stage.lose(move |from, to, message| {
        (from, to) == (admin, 0) && !matches!(message, Message::Ms(_)) || is_anti_entropy(message)
    });
    stage.put(1).unwrap();
    stage.put_column(admin, Strong, "a", 1).unwrap();
    // Node 0 has missed both, and every quorum needs node 0.
    assert_eq!(stage.items(0), []);
    stage.world.crash(1);
    let found = stage.outcome(reader, Call::Dbqs(Storage::GetObject(stage.object())));
    assert!(matches!(&found, Ok(Answer::Value(Some(it))) if *it == bytes(1)), "{found:?}");
    assert_eq!(stage.get_row(reader, Strong).unwrap(), columns(&[("a", 1)]));
    assert_eq!(stage.items(0).len(), 2);
}

#[test]
fn a_scoped_reader_writes_back_what_its_own_key_once_wrote() {
    let mut stage = Stage::with(4, steady());
    let reader = stage.scoped(Role::Reader, &["read:object:object"]);
    let earlier = stage.signer(reader, WRITES_EACH);
    let name = ObjectName::new("object".into(), [earlier.key.public()].into()).unwrap();
    let count = Count { epoch: stage.config().epoch(), counter: stage.world.date().0 };
    let record = Record::object(&earlier, name.clone(), count, Some(bytes(1)));
    let admin = stage.admin;
    stage.lose(move |from, to, message| (from, to) == (admin, 0) || is_anti_entropy(message));
    stage.tell_group(admin, record.key(), Action::Write(record));
    assert_eq!(stage.records_on_each(), [0, 1, 1, 1]);
    stage.world.crash(1);
    let found = stage.outcome(reader, Call::Dbqs(Storage::GetObject(name)));
    assert!(matches!(&found, Ok(Answer::Value(Some(it))) if *it == bytes(1)), "{found:?}");
}

#[test]
fn nobody_gets_in_what_a_client_has_signed_outside_its_scopes() {
    let mut stage = Stage::with(4, steady());
    let writer = stage.scoped(Role::Writer, WRITES_EACH);
    stage.policy(&[writer]);
    for (scopes, stored) in [
        (&["read:blob", "read:object", "read:table"][..], 0),
        (&["write:kv", "write:attested", "write:object:objec", "write:table:Strong2"], 0),
        (WRITES_EACH, 3),
    ] {
        stage.write_back_one_of_each(&stage.signer(writer, scopes));
        assert_eq!(stage.records_on_each(), [stored; 4], "{scopes:?}");
    }
}

#[test]
fn a_scoped_credential_counts_for_nothing_until_version_2() {
    let mut stage = Stage::at_version(ClusterVersion::V1, 4, steady());
    let writer = stage.scoped(Role::Writer, &[WRITES_EACH, &["write:kv"]].concat());
    stage.policy(&[writer]);
    let increment = || keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 });
    for call in [increment(), keys::query(0, &Query::Revision), Call::Status] {
        assert_eq!(stage.outcome(writer, call).err(), Some(Failure::Refused(Refusal::NeedsRaise)));
    }
    stage.write_back_one_of_each(&stage.signer(writer, WRITES_EACH));
    assert_eq!(stage.records_on_each(), [0; 4]);

    stage.submit(Grant::Set { serial: 1, settings: vec![Setting::Version(ClusterVersion::V2)] });
    stage.wait();
    stage.outcome(writer, increment()).unwrap();
    stage.write_back_one_of_each(&stage.signer(writer, WRITES_EACH));
    assert_eq!(stage.records_on_each(), [3; 4]);
}

#[test]
fn release_1_reads_a_scoped_writers_blob_and_gets_an_error_for_its_object_or_row() {
    let mut stage = Stage::with(4, steady());
    let (writer, old) =
        (stage.scoped(Role::Writer, WRITES_EACH), stage.world.add_client(Role::Reader).unwrap());
    stage.world.make_old_client(old);
    stage.policy(&[writer]);
    stage.write_back_one_of_each(&stage.signer(writer, WRITES_EACH));
    let tap = stage.lose(|_, _, _| false);

    let found = stage.outcome(old, Call::Dbqs(Storage::GetChunk(rota_dbqs::chunk_key(&bytes(1)))));
    assert!(matches!(&found, Ok(Answer::Value(Some(it))) if *it == bytes(1)), "{found:?}");
    let object = ObjectName::new("object".into(), [stage.world.member(writer).key].into()).unwrap();
    for call in [Storage::GetObject(object), Storage::CopyRow(row(Strong).key())] {
        assert_eq!(
            stage.outcome(old, Call::Dbqs(call)).err(),
            Some(Failure::Refused(Refusal::Unknown))
        );
    }
    // A row whose replicas agree comes without credentials.
    stage.on_row(old, table::Call::get(row(Strong))).unwrap();
    assert_eq!(
        tap.count(|_, to, message| to == old && format!("{message:?}").contains("Scoped")),
        0
    );
}
