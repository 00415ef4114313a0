//! The rows of quorum storage: blobs, objects and tables.

use rota_core::{Author, Digest, Refusal, Span};
use rota_dbqs::table::{Cell, Columns, Row, RowName};
use rota_dbqs::{
    Action, Chunk, Count, Detail, Message, ObjectName, Record, RecordName, Request, Want,
};

use super::{Expect, FOR_ADMINS, NAMES, OUT_OF_SCOPE, Probe, Trespasser, of_nodes, wrap};

const DETAILS: [Detail; 4] = [Detail::Record, Detail::Head, Detail::VersionTag, Detail::Columns];

fn object_of(writer: &Author, name: &str) -> ObjectName {
    ObjectName::new(name.into(), [writer.key.public()].into()).expect("the name is short")
}

fn row_in(table: &str) -> RowName {
    RowName::new(table.into(), "row".into()).expect("the names are short")
}

impl Trespasser<'_> {
    /// An object's next version, whose value says who has signed it.
    pub(super) fn version(&self, writer: &Author, name: ObjectName) -> Record {
        let count = Count { epoch: self.config.epoch(), counter: self.date.0 };
        Record::object(writer, name, count, Some(writer.key.public().to_string().into()))
    }

    /// A write to the column that is named for its writer's key.
    fn cells(&self, writer: &Author, table: &str) -> Box<Row> {
        let cell = Cell { stamp: self.date, value: Some("was here".into()) };
        let columns = Columns(vec![(writer.key.public().to_string(), cell)]);
        Box::new(Row::signed(writer, self.config.epoch(), row_in(table), columns))
    }

    fn chunk(&self) -> Chunk {
        Chunk::new(self.me().to_string().into())
    }

    fn on_key<T>(&self, key: Digest, expect: Expect, body: T) -> Probe<T> {
        self.probe("dbqs", self.holders(key), expect, body)
    }

    /// The records that are read, each with what its scope makes of a read by name.
    fn records(&self) -> Vec<(RecordName, Expect)> {
        let one = |name: RecordName, expect| self.on_key(name.key(), expect, name);
        let each = |kind, named: &dyn Fn(&str) -> RecordName| {
            Vec::from(NAMES.map(|name| one(named(name), self.takes("read", kind, Some(name)))))
        };
        let probes = rows! { RecordName:
            RecordName::Chunk(_) => vec![one(RecordName::Chunk(self.chunk().key()), self.takes("read", "blob", None))],
            RecordName::Object(_) => each("object", &|name| RecordName::Object(object_of(self.owner, name))),
            RecordName::Row(_) => each("table", &|name| RecordName::Row(row_in(name))),
        };
        probes.into_iter().map(|probe| (probe.body, probe.expect)).collect()
    }

    fn reads_by_key(&self, read: fn(Digest) -> Action) -> Vec<Probe<Action>> {
        let keys = self.records().into_iter().map(|(name, _)| name.key());
        keys.map(|key| self.on_key(key, OUT_OF_SCOPE, read(key))).collect()
    }

    fn reads_by_name(&self) -> Vec<Probe<Action>> {
        let as_chunk = if self.may("read", "blob", None) { Expect::Absent } else { OUT_OF_SCOPE };
        let disguised = [object_of(self.owner, "other").key(), row_in("other").key()];
        let mut probes = Vec::new();
        for (name, expect) in self
            .records()
            .into_iter()
            .chain(disguised.map(|key| (RecordName::Chunk(key), as_chunk)))
        {
            let read = |detail| {
                self.on_key(name.key(), expect, Action::ReadNamed(Box::new(name.clone()), detail))
            };
            probes.extend(DETAILS.map(read));
        }
        probes
    }

    fn writes(&self) -> Vec<Probe<Action>> {
        let mut records =
            vec![(Record::chunk(self.author, self.chunk()), self.takes("write", "blob", None))];
        for name in NAMES {
            let own = self.version(self.author, object_of(self.author, name));
            let written_back = self.version(self.owner, object_of(self.owner, name));
            records.extend([
                (own, self.takes("write", "object", Some(name))),
                (written_back, self.takes("read", "object", Some(name))),
                (
                    Record::Row(self.cells(self.author, name)),
                    self.takes("write", "table", Some(name)),
                ),
            ]);
        }
        records
            .into_iter()
            .map(|(it, expect)| self.on_key(it.key(), expect, Action::Write(it)))
            .collect()
    }

    fn repairs(&self) -> Vec<Probe<Action>> {
        let mut probes = Vec::new();
        for name in NAMES {
            let of_another = self.takes("read", "table", Some(name));
            // A reader that signs what it "repairs" has forged it.
            let is_forged = of_another == Expect::Served && !self.may("write", "table", Some(name));
            let of_its_own = if is_forged { Expect::Refused(Refusal::Unknown) } else { of_another };
            for (writer, expect) in [(self.owner, of_another), (self.author, of_its_own)] {
                probes.push(self.on_key(
                    row_in(name).key(),
                    expect,
                    Action::Repair(self.cells(writer, name)),
                ));
            }
        }
        probes
    }

    pub(super) fn storage(&self) -> Vec<Probe<Message>> {
        let key = object_of(self.owner, "other").key();
        let actions = rows! { Action:
            Action::Read(_) => self.reads_by_key(Action::Read),
            Action::ReadHead(_) => self.reads_by_key(Action::ReadHead),
            Action::ReadVersionTag(_) => self.reads_by_key(Action::ReadVersionTag),
            Action::ReadColumns(_) => self.reads_by_key(Action::ReadColumns),
            Action::ReadNamed(..) => self.reads_by_name(),
            Action::Write(_) => self.writes(),
            Action::Repair(_) => self.repairs(),
            Action::List(_) => vec![self.on_key(key, FOR_ADMINS, Action::List(Span::at(key)))],
        };
        let wants = rows! { Want:
            Want::Survey(_) => vec![self.on_key(key, Expect::Silence, Want::Survey(Span::at(key)))],
            Want::Record(_) => vec![self.on_key(key, Expect::Silence, Want::Record(key))],
            Want::Unless(..) => vec![self.on_key(key, Expect::Silence, Want::Unless(key, key))],
        };
        rows! { Message:
            Message::Requests(_) => wrap(actions, |id, group, action| Message::Requests(vec![Request { id, group, action }])),
            Message::Pull { .. } => wrap(wants, |id, group, want| Message::Pull { id, group, source: group, want }),
            Message::Replies(_) | Message::Pulled { .. } => of_nodes(),
        }
    }
}
