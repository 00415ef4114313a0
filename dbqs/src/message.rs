//! What quorum storage sends.
//!
//! There is no redirect: a replica whose Config has ended the group says nothing, and the epoch on
//! the hint that its node sends makes the client fetch the Config.

use rota_core::trie::Gap;
use rota_core::{Config, Digest, Epoch, GroupId, Refusal, Span, codec};
use serde::{Deserialize, Serialize};

use crate::{Head, Item, Version};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Request(Request),
    Reply {
        id: u64,
        reply: Reply,
    },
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
    Write(Item),
    /// An admin asks for the keys in as much of the span as the group has.
    List(Span),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Item(Item),
    Head(Box<Head>),
    Absent,
    Stored,
    Refused(Refusal),
    /// `None` if there are more than `MAX_LISTED_KEYS`.
    Keys(Option<Keys>),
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

impl Reply {
    /// What is missing of the revocations to judge it.
    pub(crate) fn gap_in(&self, config: &Config) -> Option<Gap> {
        let (Self::Item(Item::Object(head, _)) | Self::Head(head)) = self else { return None };
        head.signers().iter().find_map(|key| config.body().revoked.search(key).err())
    }

    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        matches!(self, Self::Item(Item::Object(head, _)) | Self::Head(head) if head.is_ahead_of(config))
    }
}

impl Message {
    /// The epoch that the receiver must have reached to make sense of it.
    pub fn epoch(&self) -> Epoch {
        let of =
            |item: &Item| item.version().map(|version| version.count.epoch).unwrap_or_default();
        match self {
            Self::Request(Request { group, action: Action::Write(item), .. }) => {
                group.birth.max(of(item))
            }
            Self::Request(Request { group, .. }) | Self::Pull { group, .. } => group.birth,
            Self::Pulled { part: Part::Item(Some(item)), .. } => of(item),
            Self::Reply { .. } | Self::Pulled { .. } => Epoch::GENESIS,
        }
    }
}
