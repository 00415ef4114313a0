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

use bytes::Bytes;
use rota_core::{Author, Config, Digest, Group, RingId};

use super::census::Census;
use super::{Call, Failure, Found, Outcome};
use crate::item::{Checker, Provenance, Unsigned};
use crate::message::{Action, Reply};
use crate::{Count, Item, ObjectName, Version, chunk_key};

const NOTHING: Step = Step::Done(Ok(Found::Value(None)));

pub(super) enum Phase {
    FindingChunk {
        absent: usize,
    },
    ReadingObject {
        versions: Vec<Option<Version>>,
        highest: Option<Item>,
    },
    ReadingVersion {
        name: ObjectName,
        value: Option<Bytes>,
        /// Of a value from a backup.
        provenance: Option<Box<Provenance>>,
        versions: Vec<Option<Version>>,
    },
    Listing(Census),
    /// \[S17\] The item is signed once, so a write that is redirected keeps its version.
    Writing {
        item: Item,
        stored: usize,
        is_write_back: bool,
    },
}

pub(super) enum Step {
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
                let (key, item) = Item::chunk(author, chunk);
                (key, Self::writing(item, false))
            }
            Call::GetChunk(key) => (key, Self::FindingChunk { absent: 0 }),
            Call::PutObject(name, value) => {
                (name.key(), Self::ReadingVersion { name, value, provenance: None, versions })
            }
            Call::GetObject(key) | Call::CopyObject(key) => {
                (key, Self::ReadingObject { versions, highest: None })
            }
            Call::RestoreObject(cluster, head, value) => {
                let (name, provenance) = (head.name().clone(), Some(head.provenance(cluster)));
                let value = Item::Object(head, value).value();
                (name.key(), Self::ReadingVersion { name, value, provenance, versions })
            }
            Call::List(span) => (RingId(span.first).first_key(), Self::Listing(Census::of(span))),
        }
    }

    pub fn writing(item: Item, is_write_back: bool) -> Self {
        Self::Writing { item, stored: 0, is_write_back }
    }

    /// Forgets the replies so far.
    pub fn restart(&mut self) {
        match self {
            Self::FindingChunk { absent: count } | Self::Writing { stored: count, .. } => {
                *count = 0
            }
            Self::ReadingObject { versions, highest } => (*versions, *highest) = (Vec::new(), None),
            Self::ReadingVersion { versions, .. } => versions.clear(),
            Self::Listing(census) => *census = Census::of(census.span),
        }
    }

    pub fn action(&self, key: Digest) -> Action {
        match self {
            Self::FindingChunk { .. } | Self::ReadingObject { .. } => Action::Read(key),
            Self::ReadingVersion { .. } => Action::ReadHead(key),
            Self::Writing { item, .. } => Action::Write(item.clone()),
            Self::Listing(census) => Action::List(census.span),
        }
    }

    /// The highest version that a read has seen proved.
    pub fn highest(&self) -> Option<Version> {
        match self {
            Self::ReadingObject { highest, .. } => highest.as_ref()?.version(),
            _ => None,
        }
    }

    pub fn needs_one_reply(&self) -> bool {
        matches!(self, Self::FindingChunk { .. })
    }

    pub fn may_have_large_replies(&self) -> bool {
        matches!(self, Self::FindingChunk { .. } | Self::ReadingObject { .. } | Self::Listing(_))
    }

    /// Whether it needs the object too, if its replies could be versions alone.
    pub fn glance_needs_item(&self) -> Option<bool> {
        match self {
            Self::ReadingObject { .. } => Some(true),
            Self::ReadingVersion { provenance: None, .. } => Some(false),
            _ => None,
        }
    }

    /// A quorum has given this version, and one of them `item`. `None` if that fails to prove itself.
    pub fn conclude_glance(
        &self,
        key: Digest,
        version: Option<Version>,
        item: Option<Item>,
        checker: &mut Checker,
        config: &Config,
    ) -> Option<Step> {
        Some(match (self, item) {
            (Self::ReadingVersion { name, value, .. }, _) => {
                Self::write(name, value, version.as_ref(), config)
            }
            (_, None) => NOTHING,
            (_, Some(item)) => {
                let item = checker.check(item, config).filter(|item| item.key() == key)?;
                Step::Done(Ok(Found::Object(item.into_item())))
            }
        })
    }

    pub fn is_write_back(&self) -> bool {
        matches!(self, Self::Writing { is_write_back: true, .. })
    }

    pub fn changes_something(&self) -> bool {
        matches!(self, Self::Writing { is_write_back: false, .. })
    }

    /// Counts one member's reply, unless it fails to prove itself.
    pub fn take(
        &mut self,
        key: Digest,
        reply: Reply,
        group: &Group,
        author: &Author,
        checker: &mut Checker,
        config: &Config,
    ) -> Step {
        match (&mut *self, reply) {
            (Self::FindingChunk { .. }, Reply::Item(Item::Chunk(_, chunk)))
                if chunk_key(&chunk) == key =>
            {
                return Step::Done(Ok(Found::Value(Some(chunk))));
            }
            // The key may be an object's, which is no chunk either.
            (Self::FindingChunk { absent }, Reply::Absent | Reply::Item(Item::Object(..))) => {
                *absent += 1
            }
            (
                Self::ReadingObject { versions, .. } | Self::ReadingVersion { versions, .. },
                Reply::Absent | Reply::Item(Item::Chunk(..)),
            ) => {
                versions.push(None);
            }
            (Self::ReadingObject { versions, highest }, Reply::Item(Item::Object(head, value))) => {
                let version = Some(head.version);
                // A claim to hold no more than has been proved needs no proof of its own.
                if version > highest.as_ref().and_then(Item::version) {
                    let item = checker.check(Item::Object(head, value), config);
                    let Some(item) = item.filter(|item| item.key() == key) else {
                        return Step::Wait;
                    };
                    *highest = Some(item.into_item());
                }
                versions.push(version);
            }
            (Self::ReadingVersion { versions, .. }, Reply::Head(head)) => {
                let is_covered = versions.iter().any(|&proved| proved >= Some(head.version));
                if is_covered || checker.is_head_of(key, &head, config) {
                    versions.push(Some(head.version));
                }
            }
            (Self::Writing { stored, .. }, Reply::Stored) => *stored += 1,
            (Self::Listing(census), Reply::Keys(list)) => {
                return census.take(list, group).map_or(Step::Wait, |found| Step::Done(Ok(found)));
            }
            _ => {}
        }
        if self.replies() < group.quorums().quorum() {
            Step::Wait
        } else {
            self.conclude(author, config)
        }
    }

    fn replies(&self) -> usize {
        match self {
            Self::FindingChunk { absent: count } | Self::Writing { stored: count, .. } => *count,
            Self::ReadingObject { versions, .. } | Self::ReadingVersion { versions, .. } => {
                versions.len()
            }
            Self::Listing(_) => 0,
        }
    }

    fn conclude(&self, author: &Author, config: &Config) -> Step {
        match self {
            Self::FindingChunk { .. }
            | Self::ReadingObject { highest: None, .. }
            | Self::Writing { is_write_back: false, .. }
            | Self::Listing(_) => NOTHING,
            Self::Writing { item, .. } => Step::Done(Ok(Found::Object(item.clone()))),
            Self::ReadingObject { versions, highest: Some(item) } => {
                if versions.iter().all(|&version| version == item.version()) {
                    Step::Done(Ok(Found::Object(item.clone())))
                } else {
                    Step::Next(Self::writing(item.clone(), true))
                }
            }
            Self::ReadingVersion { name, value, provenance: Some(provenance), versions } => {
                Self::restore(name, value, provenance, versions, author, config)
            }
            Self::ReadingVersion { name, value, provenance: None, versions } => {
                Self::write(name, value, versions.iter().flatten().max(), config)
            }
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
            None if is_same => {
                Step::Next(Self::ReadingObject { versions: Vec::new(), highest: None })
            }
            None => Step::Done(Ok(Found::Kept)),
        }
    }
}
