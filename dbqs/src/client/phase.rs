//! The read and write protocols.
//!
//! | call | first phase | second phase |
//! | --- | --- | --- |
//! | put a chunk | write it to a quorum | |
//! | get a chunk | find one copy, or a quorum without | |
//! | put an object | read a quorum's highest version | write the next version to a quorum |
//! | get an object | read a quorum's highest version | write it back, unless the quorum agreed |
//! | restore an object | read a quorum's highest version | write the next, unless its writers have written it here |
//! | list a span | unite a quorum's lists | |
//!
//! [`table`] has those on rows.

use bytes::Bytes;
use rota_core::{Author, Config, Consistency, Digest, Group, PublicKey, RingId, Stamp};

use super::census::Census;
use super::latest::{self, Latest};
use super::{Call, Failure, Found, Outcome};
use crate::message::{Action, Reply};
use crate::record::{Checker, Provenance, Unsigned};
use crate::{Count, ObjectName, Record, Version, VersionTag, chunk_key, table};

const NOTHING: Step = Step::Done(Ok(Found::Value(None)));

pub(crate) enum Phase {
    FindingChunk {
        absent: usize,
    },
    ReadingObject(Latest),
    ReadingVersion {
        name: ObjectName,
        value: Option<Bytes>,
        /// Of a value from a backup.
        provenance: Option<Box<Provenance>>,
        versions: Vec<Option<Version>>,
    },
    Listing(Census),
    /// \[S17\] The record is signed once, so a write that is redirected keeps its version.
    Writing {
        record: Record,
        stored: usize,
        /// Of a write-back: who gave the version.
        supplier: Option<PublicKey>,
    },
    /// A call on a row, until its table's policy is known.
    Opening(table::Call),
    Table(table::Phase),
}

/// All that a phase is judged by.
pub(crate) struct Context<'a> {
    pub key: Digest,
    pub group: &'a Group,
    pub consistency: Consistency,
    pub author: &'a Author,
    pub checker: &'a mut Checker,
    pub config: &'a Config,
    pub date: Stamp,
}

pub(crate) enum Step {
    Wait,
    /// Start the phase afresh.
    Again,
    Next(Phase),
    /// Together with others, and then write it.
    Sign(Unsigned),
    Done(Outcome),
}

impl Phase {
    pub fn first(call: Call, author: &Author) -> (Digest, Self) {
        let versions = Vec::new();
        match call {
            Call::PutChunk(chunk) => {
                (chunk.key(), Self::writing(Record::chunk(author, chunk), None))
            }
            Call::GetChunk(key) => (key, Self::FindingChunk { absent: 0 }),
            Call::PutObject(name, value) => {
                (name.key(), Self::ReadingVersion { name, value, provenance: None, versions })
            }
            Call::GetObject(key) | Call::CopyObject(key) => {
                (key, Self::ReadingObject(Latest::default()))
            }
            Call::RestoreObject(cluster, head, value) => {
                let (name, provenance) = (head.name().clone(), Some(head.provenance(cluster)));
                let value = Record::Object(head, value).value();
                (name.key(), Self::ReadingVersion { name, value, provenance, versions })
            }
            Call::Row(call) => (call.name().key(), Self::Opening(call)),
            Call::CopyRow(key) => (key, Self::Table(table::Phase::reading(true))),
            Call::List(span) => (RingId(span.first).first_key(), Self::Listing(Census::of(span))),
        }
    }

    pub fn writing(record: Record, supplier: Option<PublicKey>) -> Self {
        Self::Writing { record, stored: 0, supplier }
    }

    /// Forgets the replies so far.
    pub fn restart(&mut self) {
        match self {
            Self::FindingChunk { absent: count } | Self::Writing { stored: count, .. } => {
                *count = 0
            }
            Self::ReadingObject(latest) => *latest = Latest::default(),
            Self::Table(phase) => phase.restart(),
            Self::Opening(_) => {}
            Self::ReadingVersion { versions, .. } => versions.clear(),
            Self::Listing(census) => *census = Census::of(census.span),
        }
    }

    pub fn action(&self, key: Digest) -> Action {
        match self {
            Self::FindingChunk { .. } | Self::ReadingObject(_) | Self::Opening(_) => {
                Action::Read(key)
            }
            Self::Table(phase) => phase.action(key),
            Self::ReadingVersion { .. } => Action::ReadHead(key),
            Self::Writing { record, .. } => Action::Write(record.clone()),
            Self::Listing(census) => Action::List(census.span),
        }
    }

    pub fn needs_one_reply(&self) -> bool {
        matches!(self, Self::FindingChunk { .. })
    }

    pub fn may_have_large_replies(&self) -> bool {
        matches!(
            self,
            Self::FindingChunk { .. }
                | Self::ReadingObject(_)
                | Self::Listing(_)
                | Self::Table(table::Phase::Reading { .. })
        )
    }

    /// `None` unless version tags could do for replies. Otherwise what one member is asked for besides.
    pub fn digest_read(&self, key: Digest) -> Option<Option<Action>> {
        match self {
            Self::ReadingObject(_) => Some(Some(Action::Read(key))),
            Self::ReadingVersion { provenance: None, .. } => Some(None),
            Self::Table(table::Phase::Reading { wants_name: false, .. }) => {
                Some(Some(Action::ReadColumns(key)))
            }
            _ => None,
        }
    }

    /// All who were asked have this version tag, and one has `supplied` it. `None` if that fails to prove
    /// itself.
    pub fn conclude_digest_read(
        &self,
        version_tag: Option<VersionTag>,
        supplied: Option<Reply>,
        context: Context,
    ) -> Option<Step> {
        let Context { key, checker, config, .. } = context;
        let found = match (self, version_tag, supplied) {
            (Self::ReadingVersion { name, value, .. }, None, _) => {
                return Some(Self::write(name, value, None, config));
            }
            (Self::ReadingVersion { name, value, .. }, Some(VersionTag::Object(version)), _) => {
                return Some(Self::write(name, value, Some(&version), config));
            }
            (Self::Table(_), None, _) => Found::Columns(table::Columns::default()),
            (Self::Table(_), _, Some(Reply::Columns(columns))) => Found::Columns(columns),
            (Self::ReadingObject(_), None, _) => Found::Value(None),
            (Self::ReadingObject(_), _, Some(Reply::Record(record))) => Found::Object(
                checker.check(record, config).filter(|record| record.key() == key)?.into_record(),
            ),
            _ => return None,
        };
        Some(Step::Done(Ok(found)))
    }

    /// The read to try again if this write-back cannot be stored, and whom to try it without.
    pub fn retreat(&self) -> Option<(Self, PublicKey)> {
        match self {
            Self::Writing { supplier, .. } => {
                Some((Self::ReadingObject(Latest::default()), (*supplier)?))
            }
            Self::Table(phase) => {
                phase.retreat().map(|(phase, supplier)| (Self::Table(phase), supplier))
            }
            _ => None,
        }
    }

    pub fn changes_something(&self) -> bool {
        matches!(
            self,
            Self::Writing { supplier: None, .. }
                | Self::Table(table::Phase::Writing { repair: None, .. })
        )
    }

    /// Counts one member's reply, unless it fails to prove itself.
    pub fn take(&mut self, from: PublicKey, reply: Reply, context: Context) -> Step {
        let Context { key, group, author, config, .. } = context;
        // A key may be that of another kind of record.
        let is_absent = matches!(reply, Reply::Absent(_) | Reply::Record(_) | Reply::Row(..));
        match (&mut *self, reply) {
            (Self::Table(phase), reply) => return phase.take(from, reply, context),
            (Self::FindingChunk { .. }, Reply::Record(Record::Chunk(_, chunk))) => {
                let is_genuine = chunk_key(&chunk) == key;
                return if is_genuine {
                    Step::Done(Ok(Found::Value(Some(chunk))))
                } else {
                    Step::Wait
                };
            }
            (Self::FindingChunk { absent }, _) if is_absent => *absent += 1,
            (Self::ReadingObject(latest), reply) if is_absent => {
                match reply {
                    Reply::Record(object @ Record::Object(..)) => {
                        latest.add(from, Some(object), Stamp::default())
                    }
                    Reply::Absent(horizon) => latest.add(from, None, horizon),
                    _ => latest.add(from, None, Stamp::default()),
                }
                return latest.conclude(context).map_or(Step::Wait, Self::after_reading);
            }
            (Self::ReadingVersion { versions, .. }, Reply::Absent(_)) => versions.push(None),
            (Self::ReadingVersion { versions, .. }, Reply::Head(head)) => {
                let is_covered = versions.iter().any(|&proved| proved >= Some(head.version));
                if is_covered || context.checker.is_head_of(key, &head, config) {
                    versions.push(Some(head.version));
                }
            }
            (Self::Writing { stored, .. }, Reply::Stored) => *stored += 1,
            (Self::Listing(census), Reply::Keys(list)) => {
                return census.take(list, group).map_or(Step::Wait, |found| Step::Done(Ok(found)));
            }
            _ => {}
        }
        self.conclude(group.quorums().quorum(), author, config)
    }

    fn after_reading(found: Option<latest::Found>) -> Step {
        match found {
            None => NOTHING,
            Some(found) if found.is_everywhere => Step::Done(Ok(Found::Object(found.object))),
            Some(found) => Step::Next(Self::writing(found.object, Some(found.supplier))),
        }
    }

    fn conclude(&self, quorum: usize, author: &Author, config: &Config) -> Step {
        match self {
            Self::FindingChunk { absent: count }
            | Self::Writing { stored: count, supplier: None, .. }
                if *count >= quorum =>
            {
                NOTHING
            }
            Self::Writing { record, stored, .. } if *stored >= quorum => {
                Step::Done(Ok(Found::Object(record.clone())))
            }
            Self::ReadingVersion { name, value, provenance, versions }
                if versions.len() >= quorum =>
            {
                match provenance {
                    Some(provenance) => {
                        Self::restore(name, value, provenance, versions, author, config)
                    }
                    None => Self::write(name, value, versions.iter().flatten().max(), config),
                }
            }
            _ => Step::Wait,
        }
    }

    fn write(
        name: &ObjectName,
        value: &Option<Bytes>,
        highest: Option<&Version>,
        config: &Config,
    ) -> Step {
        let count = highest.map(|version| version.count).unwrap_or_default();
        match (count.next(name, config.epoch()), highest) {
            (None, Some(version)) => Step::Done(Err(Failure::Frozen(version.writer))),
            (next, _) => Step::Sign(Unsigned {
                name: name.clone(),
                count: next.unwrap_or_default(),
                value: value.clone(),
                provenance: None,
            }),
        }
    }

    /// Once its writers have written an object in this cluster, they alone can change it.
    fn restore(
        name: &ObjectName,
        value: &Option<Bytes>,
        provenance: &Provenance,
        versions: &[Option<Version>],
        author: &Author,
        config: &Config,
    ) -> Step {
        let highest = versions.iter().flatten().max();
        let is_same = highest.is_some_and(|highest| highest.value == provenance.value());
        if is_same && versions.iter().all(|version| version.as_ref() == highest) {
            return NOTHING;
        }
        let count = highest.map(|version| version.count).unwrap_or_default();
        match count.counter.checked_add(1).filter(|_| count.is_restored()) {
            Some(counter) => Step::Sign(Unsigned {
                name: name.clone(),
                count: Count { counter, ..count },
                value: value.clone(),
                provenance: Some(Box::new(provenance.clone())),
            }),
            None if name.has_writer(author.key.public()) => {
                Self::write(name, value, highest, config)
            }
            // A read writes it back to those that lack it.
            None if is_same => Step::Next(Self::ReadingObject(Latest::default())),
            None => Step::Done(Ok(Found::Kept)),
        }
    }
}
