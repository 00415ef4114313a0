//! The Byzantine quorum protocols for chunks and objects, as phases of one round trip each.
//!
//! A group has 3f+1 members and a quorum is 2f+1, so any two quorums share an honest member. The
//! data is self-verifying, which makes this a dissemination quorum system: a faulty member can
//! withhold a value or return a stale one, and cannot forge one.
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
//! The write-back is what makes an object an atomic (linearizable) register, as in ABD. Without it,
//! one read could return a write that has reached a single member, and a later read could miss that
//! member and return the older value.
//!
//! `row_phase` has the phases of calls on rows.

use bytes::Bytes;
use rota_core::{Author, Config, Digest, PublicKey, RingId, Stamp};

use super::call::{Call, Failure, Found, Outcome};
use super::context::Context;
use super::list_read::ListRead;
use super::object_read::{Conclusion, ObjectRead};
use super::row_phase::{Returns, RowPhase, RowStep};
use crate::message::{Action, Reply};
use crate::record::{Provenance, Unsigned};
use crate::{Count, ObjectName, Record, Version, VersionTag, chunk_key, table};

/// Ends a write, or a read that has found no value.
const NOTHING: Step = Step::Done(Ok(Found::Value(None)));

/// Where a call stands, with the replies that its current round has counted.
pub(super) enum Phase {
    /// Looks for one genuine copy of a chunk.
    FindingChunk {
        /// How many members have said that they lack the chunk.
        absent: usize,
    },
    /// The first phase of an object's read.
    ReadingObject(ObjectRead),
    /// The first phase of an object's write, which finds the version to outrank.
    ReadingVersion {
        name: ObjectName,
        value: Option<Bytes>,
        /// The original writer's signature, if the value is being restored from a backup.
        provenance: Option<Box<Provenance>>,
        /// One for each member that has answered; `None` if it lacks the object.
        versions: Vec<Option<Version>>,
    },
    Listing(ListRead),
    /// \[S17\] The record is signed once, so a write that is redirected keeps its version.
    Writing {
        record: Record,
        /// How many members have acknowledged the write.
        stored: usize,
        /// For a write-back, the member that gave the version; `None` for the caller's own write.
        supplier: Option<PublicKey>,
    },
    /// A call on a row, until its table's policy is known.
    Opening(table::Call),
    Row(RowPhase),
}

/// What follows from one reply.
pub(super) enum Step {
    /// More replies are needed.
    Wait,
    /// The digest read has failed, so the same phase starts again in a new round.
    Again,
    Next(Phase),
    /// This version is to be signed in the turn's batch, and then written.
    Sign(Unsigned),
    Done(Outcome),
}

/// Whether a phase can begin with a digest read, and of which kind.
pub(super) enum Shortcut {
    None,
    /// The version is all that the phase needs.
    TagsOnly,
    /// One member is sent this request for the record, and the others are asked for its version tag.
    TagsAnd(Action),
}

impl Phase {
    /// The key that a call concerns, and the call's first phase.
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
            Call::GetObject(name) => (name.key(), Self::ReadingObject(ObjectRead::default())),
            Call::CopyObject(key) => (key, Self::ReadingObject(ObjectRead::default())),
            Call::RestoreObject(cluster, head, value) => {
                let (name, provenance) = (head.name().clone(), Some(head.provenance(cluster)));
                let value = Record::Object(head, value).value();
                (name.key(), Self::ReadingVersion { name, value, provenance, versions })
            }
            Call::Row(call) => (call.name().key(), Self::Opening(call)),
            Call::CopyRow(key) => (key, Self::Row(RowPhase::reading(Returns::NameAndColumns))),
            Call::List(span) => (RingId(span.first).first_key(), Self::Listing(ListRead::of(span))),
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
            Self::ReadingObject(read) => *read = ObjectRead::default(),
            Self::Row(phase) => phase.restart(),
            Self::Opening(_) => {}
            Self::ReadingVersion { versions, .. } => versions.clear(),
            Self::Listing(list) => *list = ListRead::of(list.span),
        }
    }

    /// The request that this phase sends to each member.
    pub fn action(&self, key: Digest) -> Action {
        match self {
            Self::FindingChunk { .. } | Self::ReadingObject(_) | Self::Opening(_) => {
                Action::Read(key)
            }
            Self::Row(phase) => phase.action(key),
            Self::ReadingVersion { .. } => Action::ReadHead(key),
            Self::Writing { record, .. } => Action::Write(record.clone()),
            Self::Listing(list) => Action::List(list.span),
        }
    }

    /// Whether one good reply ends the phase, so that members are best asked one at a time.
    pub fn needs_one_reply(&self) -> bool {
        matches!(self, Self::FindingChunk { .. })
    }

    /// Whether an honest member may answer [`Reply::Crowded`].
    pub fn may_have_large_replies(&self) -> bool {
        matches!(
            self,
            Self::FindingChunk { .. }
                | Self::ReadingObject(_)
                | Self::Listing(_)
                | Self::Row(RowPhase::Reading { .. })
        )
    }

    /// The digest read that could stand in for this phase.
    pub fn shortcut(&self, key: Digest) -> Shortcut {
        match self {
            Self::ReadingObject(_) => Shortcut::TagsAnd(Action::Read(key)),
            Self::ReadingVersion { provenance: None, .. } => Shortcut::TagsOnly,
            Self::Row(RowPhase::Reading { returns: Returns::Columns, .. }) => {
                Shortcut::TagsAnd(Action::ReadColumns(key))
            }
            _ => Shortcut::None,
        }
    }

    /// Ends the phase after a digest read in which all members gave `tag`. Returns `None` if the
    /// `supplied` record is forged.
    ///
    /// A write needs no signature on the tag, and a row none on its columns: an honest member is
    /// among those that agree, and checked them when it stored the record.
    pub fn conclude_digest_read(
        &self,
        tag: Option<VersionTag>,
        supplied: Option<Reply>,
        context: Context,
    ) -> Option<Step> {
        let Context { key, checker, config, .. } = context;
        let found = match (self, tag, supplied) {
            (Self::ReadingVersion { name, value, .. }, None, _) => {
                return Some(Self::write(name, value, None, config));
            }
            (Self::ReadingVersion { name, value, .. }, Some(VersionTag::Object(version)), _) => {
                return Some(Self::write(name, value, Some(&version), config));
            }
            (Self::Row(_), None, _) => Found::Columns(table::Columns::default()),
            (Self::Row(_), _, Some(Reply::Columns(columns))) => Found::Columns(columns),
            (Self::ReadingObject(_), None, _) => Found::Value(None),
            (Self::ReadingObject(_), _, Some(Reply::Record(record))) => Found::Object(
                checker.check(record, config).filter(|record| record.key() == key)?.into_record(),
            ),
            _ => return None,
        };
        Some(Step::Done(Ok(found)))
    }

    /// For a write-back: the read to try again if it cannot be stored, and the member to leave out.
    pub fn fallback(&self) -> Option<(Self, PublicKey)> {
        match self {
            Self::Writing { supplier, .. } => {
                Some((Self::ReadingObject(ObjectRead::default()), (*supplier)?))
            }
            Self::Row(phase) => {
                phase.fallback().map(|(phase, supplier)| (Self::Row(phase), supplier))
            }
            _ => None,
        }
    }

    /// Whether the phase sends the caller's own write, as opposed to a read or a write-back.
    pub fn changes_something(&self) -> bool {
        matches!(
            self,
            Self::Writing { supplier: None, .. }
                | Self::Row(RowPhase::Writing { repair: None, .. })
        )
    }

    /// Counts one member's reply, unless it is forged or of the wrong kind.
    pub fn take(&mut self, from: PublicKey, reply: Reply, context: Context) -> Step {
        let Context { key, group, author, config, .. } = context;
        // The key may be that of another kind of record, and then the kind that is asked for is
        // absent. The arms below pick out the records of the right kind first.
        let is_absent = matches!(reply, Reply::Absent(_) | Reply::Record(_) | Reply::Row(..));
        match (&mut *self, reply) {
            (Self::Row(phase), reply) => {
                return match phase.take(from, reply, context) {
                    RowStep::Wait => Step::Wait,
                    RowStep::Next(phase) => Step::Next(Self::Row(phase)),
                    RowStep::Done(found) => Step::Done(Ok(found)),
                };
            }
            (Self::FindingChunk { .. }, Reply::Record(Record::Chunk(_, chunk))) => {
                let is_genuine = chunk_key(&chunk) == key;
                return if is_genuine {
                    Step::Done(Ok(Found::Value(Some(chunk))))
                } else {
                    Step::Wait
                };
            }
            (Self::FindingChunk { absent }, _) if is_absent => *absent += 1,
            (Self::ReadingObject(read), reply) if is_absent => {
                match reply {
                    Reply::Record(object @ Record::Object(..)) => {
                        read.add(from, Some(object), Stamp::default())
                    }
                    Reply::Absent(horizon) => read.add(from, None, horizon),
                    _ => read.add(from, None, Stamp::default()),
                }
                return Self::after_reading(read.conclude(context));
            }
            (Self::ReadingVersion { versions, .. }, Reply::Absent(_)) => versions.push(None),
            (Self::ReadingVersion { versions, .. }, Reply::Head(head)) => {
                // A version that would become the highest must be signed, or a liar could make this
                // writer skip to the end of the counter. A lower one changes nothing, so its check
                // is saved.
                let is_covered = versions.iter().any(|&proved| proved >= Some(head.version));
                if is_covered || context.checker.is_head_of(key, &head, config) {
                    versions.push(Some(head.version));
                }
            }
            (Self::Writing { stored, .. }, Reply::Stored) => *stored += 1,
            (Self::Listing(list), Reply::Keys(keys)) => {
                return list.take(keys, group).map_or(Step::Wait, |found| Step::Done(Ok(found)));
            }
            _ => {}
        }
        self.conclude(group.quorums().quorum(), author, config)
    }

    /// Ends an object's read, or moves on to its write-back.
    fn after_reading(conclusion: Conclusion) -> Step {
        match conclusion {
            Conclusion::Open => Step::Wait,
            Conclusion::Absent => NOTHING,
            Conclusion::Unanimous(object) => Step::Done(Ok(Found::Object(object))),
            Conclusion::NeedsWriteBack { object, supplier } => {
                Step::Next(Self::writing(object, Some(supplier)))
            }
        }
    }

    /// Ends a phase that only counts replies, once a quorum has given them.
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

    /// Chooses the version after `highest` for the caller's value.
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

    /// Chooses how to restore a value from a backup, given a quorum's `versions`.
    ///
    /// An admin may restore an object that it cannot write, but only in epoch 0, which every
    /// ordinary write outranks. So once the object's writers have written it in this cluster, they
    /// alone can change it.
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
            // Some members lack the value, and a read writes it back to them.
            None if is_same => Step::Next(Self::ReadingObject(ObjectRead::default())),
            None => Step::Done(Ok(Found::Kept)),
        }
    }
}
