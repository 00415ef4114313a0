//! What quorum storage sends.
//!
//! There is no redirect: a replica whose Config has ended the group says nothing, and the epoch on
//! the hint that its node sends makes the client fetch the Config.

use rota_core::trie::Gap;
use rota_core::{Config, Digest, Epoch, GroupId, Refusal, Span, codec};
use serde::{Deserialize, Serialize};

use crate::{Head, Item, Version};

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
    ReadVersion(Digest),
    Write(Item),
    /// An admin asks for the keys in as much of the span as the group has.
    List(Span),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Item(Item),
    Head(Box<Head>),
    /// It has no proof, so it counts only if a quorum gives it.
    Version(Version),
    Absent,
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
    pub chunks: Vec<Digest>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Want {
    Survey(Span),
    Item(Digest),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Part {
    /// All that a span holds, if that is little.
    Listings(Vec<Listing>),
    /// Otherwise the digests of its parts. `None` is one that was too much work for now.
    Digests(#[serde(deserialize_with = "codec::at_most::<16, _, _>")] Vec<Option<Digest>>),
    Item(Option<Item>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub key: Digest,
    /// `None` for a chunk.
    pub version: Option<Version>,
    pub bytes: u32,
}

impl Request {
    /// What counts against `TOGETHER_BYTES`.
    pub(crate) fn bytes(&self) -> usize {
        match &self.action {
            Action::Write(item) => item.bytes().len(),
            _ => 0,
        }
    }

    fn epoch(&self) -> Epoch {
        match &self.action {
            Action::Write(item) => self.group.birth.max(item.epoch()),
            _ => self.group.birth,
        }
    }
}

impl Reply {
    /// What counts against `TOGETHER_BYTES`.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Item(item) => item.bytes().len(),
            Self::Keys(_) => TOGETHER_BYTES,
            _ => 0,
        }
    }

    /// What is missing of the revocations to judge it.
    pub(crate) fn gap_in(&self, config: &Config) -> Option<Gap> {
        let (Self::Item(Item::Object(head, _)) | Self::Head(head)) = self else { return None };
        head.signers().iter().find_map(|key| config.body().revoked.search(key).err())
    }

    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        match self {
            Self::Item(Item::Object(head, _)) | Self::Head(head) => head.is_ahead_of(config),
            Self::Version(version) => version.count.epoch > config.epoch(),
            _ => false,
        }
    }
}

impl Message {
    /// The epoch that the receiver must have reached to make sense of it.
    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Requests(requests) => {
                requests.iter().map(Request::epoch).max().unwrap_or_default()
            }
            Self::Pull { group, .. } => group.birth,
            Self::Pulled { part: Part::Item(Some(item)), .. } => item.epoch(),
            Self::Replies(_) | Self::Pulled { .. } => Epoch::GENESIS,
        }
    }
}
