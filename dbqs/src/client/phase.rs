//! The read and write protocols.
//!
//! | call | first phase | second phase |
//! | --- | --- | --- |
//! | put a chunk | write it to a quorum | |
//! | get a chunk | find one copy, or a quorum without | |
//! | put an object | read a quorum's highest version | write the next version to a quorum |
//! | get an object | read a quorum's highest version | write it back, unless the quorum agreed |

use bytes::Bytes;
use rota_core::{Author, Config, Digest, Quorums};

use super::{Call, Failure, Outcome};
use crate::item::Checker;
use crate::message::{Action, Reply};
use crate::{Item, ObjectName, Version, chunk_key};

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
        versions: Vec<Option<Version>>,
    },
    /// \[S17\] The item is signed once, so a write that is redirected keeps its version.
    Writing {
        item: Item,
        stored: usize,
        is_write_back: bool,
    },
}

pub(super) enum Step {
    Wait,
    Next(Phase),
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
                (name.key(), Self::ReadingVersion { name, value, versions })
            }
            Call::GetObject(key) => (key, Self::ReadingObject { versions, highest: None }),
        }
    }

    fn writing(item: Item, is_write_back: bool) -> Self {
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
        }
    }

    pub fn action(&self, key: Digest) -> Action {
        match self {
            Self::FindingChunk { .. } | Self::ReadingObject { .. } => Action::Read(key),
            Self::ReadingVersion { .. } => Action::ReadHead(key),
            Self::Writing { item, .. } => Action::Write(item.clone()),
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
        quorums: Quorums,
        author: &Author,
        checker: &mut Checker,
        config: &Config,
    ) -> Step {
        match (&mut *self, reply) {
            (Self::FindingChunk { .. }, Reply::Item(Item::Chunk(_, chunk)))
                if chunk_key(&chunk) == key =>
            {
                return Step::Done(Ok(Some(chunk)));
            }
            // The key may be an object's, which is no chunk either.
            (Self::FindingChunk { absent }, Reply::Absent | Reply::Item(Item::Object(..))) => {
                *absent += 1
            }
            (
                Self::ReadingObject { versions, .. } | Self::ReadingVersion { versions, .. },
                Reply::Absent,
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
            _ => {}
        }
        if self.replies() < quorums.quorum() { Step::Wait } else { self.conclude(author, config) }
    }

    fn replies(&self) -> usize {
        match self {
            Self::FindingChunk { absent: count } | Self::Writing { stored: count, .. } => *count,
            Self::ReadingObject { versions, .. } | Self::ReadingVersion { versions, .. } => {
                versions.len()
            }
        }
    }

    fn conclude(&self, author: &Author, config: &Config) -> Step {
        match self {
            Self::FindingChunk { .. }
            | Self::ReadingObject { highest: None, .. }
            | Self::Writing { is_write_back: false, .. } => Step::Done(Ok(None)),
            Self::Writing { item, .. } => Step::Done(Ok(value_of(item))),
            Self::ReadingObject { versions, highest: Some(item) } => {
                if versions.iter().all(|&version| version == item.version()) {
                    Step::Done(Ok(value_of(item)))
                } else {
                    Step::Next(Self::writing(item.clone(), true))
                }
            }
            Self::ReadingVersion { name, value, versions } => {
                let highest = versions.iter().flatten().max();
                let count = highest.map(|version| version.count).unwrap_or_default();
                match (count.next(name, config.epoch()), highest) {
                    (None, Some(version)) => Step::Done(Err(Failure::Frozen(version.writer))),
                    (next, _) => {
                        let count = next.unwrap_or_default();
                        let item = Item::object(author, name.clone(), count, value.clone());
                        Step::Next(Self::writing(item, false))
                    }
                }
            }
        }
    }
}

/// `None` for a tombstone.
fn value_of(item: &Item) -> Option<Bytes> {
    item.version()?.value.map(|_| item.bytes().clone())
}
