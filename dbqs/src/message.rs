//! The messages of quorum storage: a client's requests and their replies, and the pulls by which
//! replicas do state transfer and anti-entropy.
//!
//! There is no redirect. A replica whose Config has ended the group says nothing, and the epoch on
//! the hint that its node sends makes the client fetch the Config.
//!
//! These types are wire formats: the order of their variants and fields must not change.

use rota_core::trie::Gap;
use rota_core::{Config, Digest, Epoch, GroupId, Refusal, Span, Stamp, codec};
use serde::{Deserialize, Serialize};

use crate::table::{Columns, Row};
use crate::{Head, Record, RecordName, VersionTag};

/// The most requests or replies in one message.
pub(crate) const MAX_TOGETHER: usize = 256;
/// The size of the values at which a batch of requests or replies is full. A single value may be
/// larger.
pub(crate) const TOGETHER_BYTES: usize = 256 << 10;

/// One frame of quorum storage.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// A batch of a client's requests.
    Requests(#[serde(deserialize_with = "codec::at_most::<MAX_TOGETHER, _, _>")] Vec<Request>),
    /// A batch of a replica's replies, each with its request's id.
    Replies(#[serde(deserialize_with = "codec::at_most::<MAX_TOGETHER, _, _>")] Vec<(u64, Reply)>),
    /// A member of `group` asks a member of `source`: a predecessor for state transfer, or `group`
    /// itself for anti-entropy.
    Pull { id: u64, group: GroupId, source: GroupId, want: Want },
    /// The answer to the `Pull` with this `id`.
    Pulled {
        id: u64,
        group: GroupId,
        source: GroupId,
        /// The sender's tombstone horizon: the lowest in the span that was asked about.
        horizon: Stamp,
        part: Part,
    },
}

/// One request from a client to one member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// The id of the client's round, which the reply repeats.
    pub id: u64,
    /// The group that the client is gathering a quorum of. Only a member of that very group
    /// answers.
    pub group: GroupId,
    pub action: Action,
}

/// What a client asks a replica to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    /// Asks for the whole record, with its signatures.
    Read(Digest),
    /// Asks for an object's signed version, without its value.
    ReadHead(Digest),
    /// Asks for the version tag alone, in a digest read.
    ReadVersionTag(Digest),
    /// Asks for a row's columns without their signatures, in a digest read.
    ReadColumns(Digest),
    /// Stores a write, or the write-back of an object.
    Write(Record),
    /// Read repair: stores columns that a read has found on too few members.
    Repair(Box<Row>),
    /// An admin asks for the keys in as much of the span as the group has.
    List(Span),
    /// A scoped client's form of the four reads. Such a client exists only from version 2 on.
    ReadNamed(Box<RecordName>, Detail),
}

/// How much of a record a read asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Detail {
    Record,
    Head,
    VersionTag,
    Columns,
}

impl Action {
    /// The key that the action reads, and how much of its record; `None` for a write or a listing.
    pub fn read(&self) -> Option<(Digest, Detail)> {
        match *self {
            Self::Read(key) => Some((key, Detail::Record)),
            Self::ReadHead(key) => Some((key, Detail::Head)),
            Self::ReadVersionTag(key) => Some((key, Detail::VersionTag)),
            Self::ReadColumns(key) => Some((key, Detail::Columns)),
            Self::ReadNamed(ref name, detail) => Some((name.key(), detail)),
            Self::Write(_) | Self::Repair(_) | Self::List(_) => None,
        }
    }
}

/// A replica's answer to an [`Action`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// A chunk or an object.
    Record(Record),
    /// A row with its signatures, and the replica's tombstone horizon.
    Row(Box<Row>, Stamp),
    Head(Box<Head>),
    /// Unsigned, so it counts only if all who were asked agree.
    VersionTag(VersionTag),
    /// Unsigned, so they count only if the tags of all others who were asked agree.
    Columns(Columns),
    /// The replica has no such record, and this is its tombstone horizon.
    Absent(Stamp),
    /// The replica durably holds this write, or one that replaces it.
    Stored,
    Refused(Refusal),
    /// The keys in a span; `None` if there are more than `MAX_LISTED_KEYS`.
    Keys(Option<Keys>),
    /// The replies before it have filled the message, so the request has to be sent alone.
    Crowded,
}

/// The most keys in one reply to [`Action::List`].
pub(crate) const MAX_LISTED_KEYS: usize = 2048;

/// The keys in a span of the ring, by kind of record.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keys {
    #[serde(deserialize_with = "codec::at_most::<MAX_LISTED_KEYS, _, _>")]
    pub objects: Vec<Digest>,
    #[serde(deserialize_with = "codec::at_most::<MAX_LISTED_KEYS, _, _>")]
    pub rows: Vec<Digest>,
    #[serde(deserialize_with = "codec::at_most::<MAX_LISTED_KEYS, _, _>")]
    pub chunks: Vec<Digest>,
}

/// What one replica pulls from another.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Want {
    /// One node of the peer's Merkle tree: the span's listings, or the digests of its parts.
    Survey(Span),
    Record(Digest),
    /// The record with the first digest as its key, unless the second is the digest of its version
    /// tag. It spares a poll the transfer of a copy that the asker has.
    Unless(Digest, Digest),
}

/// The answer to a [`Want`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Part {
    /// Every record in the surveyed span, if there are few.
    Listings(Vec<Listing>),
    /// The digests of a fuller span's parts. `None` stands for one that was too much work for now.
    Digests(#[serde(deserialize_with = "codec::at_most::<16, _, _>")] Vec<Option<Digest>>),
    Record(Option<Record>),
    /// The record has the version tag that [`Want::Unless`] named.
    Same,
}

/// One record in a leaf of the Merkle tree: enough to tell whether to fetch it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub key: Digest,
    /// `None` for a chunk.
    pub version_tag: Option<VersionTag>,
    /// The record's size, by which the fetcher fills its window.
    pub bytes: u32,
}

impl Keys {
    pub fn count(&self) -> usize {
        self.objects.len() + self.rows.len() + self.chunks.len()
    }
}

impl Want {
    /// The part of the ring that the question is about.
    pub(crate) fn span(self) -> Span {
        match self {
            Self::Survey(span) => span,
            Self::Record(key) | Self::Unless(key, _) => Span::at(key),
        }
    }
}

impl Request {
    /// The size that counts against `TOGETHER_BYTES`.
    pub(crate) fn bytes(&self) -> usize {
        match &self.action {
            Action::Write(record) => record.size(),
            Action::Repair(row) => row.size(),
            _ => 0,
        }
    }

    fn epoch(&self) -> Epoch {
        match &self.action {
            Action::Write(record) => self.group.birth.max(record.epoch()),
            Action::Repair(row) => self.group.birth.max(row.epoch()),
            _ => self.group.birth,
        }
    }
}

impl Reply {
    /// The size that counts against `TOGETHER_BYTES`.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Record(record) => record.size(),
            Self::Row(row, _) => row.size(),
            Self::Columns(columns) => columns.size(),
            Self::Keys(_) => TOGETHER_BYTES,
            _ => 0,
        }
    }

    /// \[S36\] The reply as release 1 can decode it. A scoped writer's credential would make it drop the
    /// whole message, so it gets an error for that object or row.
    pub(crate) fn for_release_1(self) -> Self {
        let is_unreadable = match &self {
            Self::Record(Record::Object(head, _)) | Self::Head(head) => {
                head.credential.body.scopes().is_some()
            }
            Self::Record(Record::Row(row)) | Self::Row(row, _) => {
                row.credentials().iter().any(|it| it.body.scopes().is_some())
            }
            _ => false,
        };
        if is_unreadable { Self::Refused(Refusal::Unknown) } else { self }
    }

    /// A part of the Config that a client must fetch before it can judge this reply.
    pub(crate) fn gap_in(&self, config: &Config) -> Option<Gap> {
        match self {
            Self::Record(Record::Object(head, _)) | Self::Head(head) => {
                config.revocations(head.version.writer, &head.credential).err()
            }
            Self::Row(row, _) => row.gap_in(config),
            _ => None,
        }
    }

    /// Whether only a later Config, or a later date, can tell if this reply is genuine.
    pub(crate) fn is_ahead_of(&self, config: &Config, date: Stamp) -> bool {
        match self {
            Self::Record(Record::Object(head, _)) | Self::Head(head) => head.is_ahead_of(config),
            Self::Row(row, _) => row.is_ahead_of(config) || row.is_after(date),
            Self::VersionTag(VersionTag::Object(version)) => version.count.epoch > config.epoch(),
            _ => false,
        }
    }
}

impl Message {
    /// Whether the message writes a row, which a proxy keeps for a member that is down (hinted
    /// handoff).
    pub fn writes_a_row(&self) -> bool {
        let is_one = |request: &Request| matches!(request.action, Action::Write(Record::Row(_)));
        matches!(self, Self::Requests(requests) if requests.iter().any(is_one))
    }

    /// Whether the message has a write, which a replica takes only under a lease.
    pub fn writes(&self) -> bool {
        let is_one =
            |request: &Request| matches!(request.action, Action::Write(_) | Action::Repair(_));
        matches!(self, Self::Requests(requests) if requests.iter().any(is_one))
    }

    /// The epoch that the receiver must have reached to make sense of the message.
    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Requests(requests) => {
                requests.iter().map(Request::epoch).max().unwrap_or_default()
            }
            Self::Pull { group, .. } => group.birth,
            Self::Pulled { part: Part::Record(Some(record)), .. } => record.epoch(),
            Self::Replies(_) | Self::Pulled { .. } => Epoch::GENESIS,
        }
    }
}
