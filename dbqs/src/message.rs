//! What quorum storage sends.
//!
//! There is no redirect: a replica whose Config has ended the group says nothing, and the epoch on
//! the hint that its node sends makes the client fetch the Config.

use rota_core::trie::Gap;
use rota_core::{Config, Digest, Epoch, GroupId, Refusal, Span, Stamp, codec};
use serde::{Deserialize, Serialize};

use crate::table::{Columns, Row};
use crate::{Head, Record, VersionTag};

/// Of the requests in one message, and of their values or their replies'. One alone may be larger.
pub(crate) const MAX_TOGETHER: usize = 256;
pub(crate) const TOGETHER_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Requests(#[serde(deserialize_with = "codec::at_most::<MAX_TOGETHER, _, _>")] Vec<Request>),
    /// Each with its request's id.
    Replies(#[serde(deserialize_with = "codec::at_most::<MAX_TOGETHER, _, _>")] Vec<(u64, Reply)>),
    /// A member of `group` asks a member of `source`, which is a predecessor or `group` itself.
    Pull {
        id: u64,
        group: GroupId,
        source: GroupId,
        want: Want,
    },
    Pulled {
        id: u64,
        group: GroupId,
        source: GroupId,
        /// For all that the question covers.
        horizon: Stamp,
        part: Part,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub id: u64,
    pub group: GroupId,
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Read(Digest),
    ReadHead(Digest),
    ReadVersionTag(Digest),
    ReadColumns(Digest),
    Write(Record),
    /// Columns that a read has found on too few members.
    Repair(Box<Row>),
    /// An admin asks for the keys in as much of the span as the group has.
    List(Span),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// A chunk or an object.
    Record(Record),
    /// With the replica's horizon, as `Absent` is.
    Row(Box<Row>, Stamp),
    Head(Box<Head>),
    /// It has no proof, so it counts only if all who were asked agree. Nor have `Columns`.
    VersionTag(VersionTag),
    Columns(Columns),
    Absent(Stamp),
    Stored,
    Refused(Refusal),
    /// `None` if there are more than `MAX_LISTED_KEYS`.
    Keys(Option<Keys>),
    /// The replies before it have filled the message, so the request has to be sent alone.
    Crowded,
}

pub(crate) const MAX_LISTED_KEYS: usize = 2048;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keys {
    #[serde(deserialize_with = "codec::at_most::<MAX_LISTED_KEYS, _, _>")]
    pub objects: Vec<Digest>,
    #[serde(deserialize_with = "codec::at_most::<MAX_LISTED_KEYS, _, _>")]
    pub rows: Vec<Digest>,
    #[serde(deserialize_with = "codec::at_most::<MAX_LISTED_KEYS, _, _>")]
    pub chunks: Vec<Digest>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Want {
    Survey(Span),
    Record(Digest),
    /// The record, unless it is of the version tag with this digest.
    Unless(Digest, Digest),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Part {
    /// All that a span holds, if that is little.
    Listings(Vec<Listing>),
    /// Otherwise the digests of its parts. `None` is one that was too much work for now.
    Digests(#[serde(deserialize_with = "codec::at_most::<16, _, _>")] Vec<Option<Digest>>),
    Record(Option<Record>),
    Same,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub key: Digest,
    /// `None` for a chunk.
    pub version_tag: Option<VersionTag>,
    pub bytes: u32,
}

impl Keys {
    pub fn count(&self) -> usize {
        self.objects.len() + self.rows.len() + self.chunks.len()
    }
}

impl Want {
    pub(crate) fn span(self) -> Span {
        match self {
            Self::Survey(span) => span,
            Self::Record(key) | Self::Unless(key, _) => Span::at(key),
        }
    }
}

impl Request {
    /// What counts against `TOGETHER_BYTES`.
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
    /// What counts against `TOGETHER_BYTES`.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Record(record) => record.size(),
            Self::Row(row, _) => row.size(),
            Self::Columns(columns) => columns.size(),
            Self::Keys(_) => TOGETHER_BYTES,
            _ => 0,
        }
    }

    /// What is missing of the Config to judge it.
    pub(crate) fn gap_in(&self, config: &Config) -> Option<Gap> {
        match self {
            Self::Record(Record::Object(head, _)) | Self::Head(head) => {
                head.signers().iter().find_map(|key| config.body().revoked.search(key).err())
            }
            Self::Row(row, _) => row.gap_in(config),
            _ => None,
        }
    }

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
    /// Whether a proxy should keep it for a member that is down.
    pub fn writes_a_row(&self) -> bool {
        let is_one = |request: &Request| matches!(request.action, Action::Write(Record::Row(_)));
        matches!(self, Self::Requests(requests) if requests.iter().any(is_one))
    }

    /// Whether it has anything that a replica takes only under a lease.
    pub fn writes(&self) -> bool {
        let is_one =
            |request: &Request| matches!(request.action, Action::Write(_) | Action::Repair(_));
        matches!(self, Self::Requests(requests) if requests.iter().any(is_one))
    }

    /// The epoch that the receiver must have reached to make sense of it.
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
