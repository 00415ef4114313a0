//! What state machines send.

use bytes::Bytes;
use rota_core::codec::at_most;
use rota_core::{ClusterVersion, Digest, GroupId};
use rota_hotstuff::{Height, View};
use serde::{Deserialize, Serialize};

use crate::checkpoint::SignedCheckpoint;
use crate::request::{MAX_REQUESTS, Reply, Request, RequestId};

pub(crate) const MAX_FETCHED_NODES: usize = 128;

/// A message to or from the replicas of one group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    pub group: GroupId,
    pub body: GroupMessage,
}

/// Requests and replies, consensus, checkpoints, and state transfer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum GroupMessage {
    /// A client's bundle, or a member's command, to be ordered.
    Order(Bytes),
    /// Read-only requests, as in PBFT's optimisation: answered without being ordered, from the state as it is.
    Read(#[serde(deserialize_with = "at_most::<MAX_REQUESTS, _, _>")] Vec<Request>),
    Replies(#[serde(deserialize_with = "at_most::<MAX_REQUESTS, _, _>")] Vec<Reply>),
    /// `has_ended` is the sender's view of the group.
    Consensus {
        has_ended: bool,
        message: Box<rota_hotstuff::Message>,
    },
    /// The sender's checkpoints, and how far its log has come. If it `asks`, the receiver answers
    /// with its own.
    Attest {
        attestations: Vec<SignedCheckpoint>,
        height: Height,
        asks: bool,
    },
    /// Asks for nodes of a state tree by their digests, and for the source to keep the tree at `root` for a while.
    Fetch {
        id: u64,
        root: Option<Digest>,
        nodes: Vec<Digest>,
    },
    /// Answers the `Fetch` with this `id`.
    Nodes {
        id: u64,
        #[serde(deserialize_with = "at_most::<MAX_FETCHED_NODES, _, _>")]
        nodes: Vec<Bytes>,
    },
    /// These requests have been waiting here for a while, and need not be sent again yet.
    Working(#[serde(deserialize_with = "at_most::<MAX_REQUESTS, _, _>")] Vec<RequestId>),
    /// Asks for a `DryVote` with this number, so that the sender learns how long a round takes.
    DryRun(u64),
    /// `complaint` is the view whose leader the sender finds slow.
    DryVote {
        number: u64,
        complaint: Option<View>,
    },
    /// The replies to a bundle that has asked for tentative ones, from its execution in the block with this hash.
    /// That block need not have committed.
    BlockReplies {
        block: Digest,
        #[serde(deserialize_with = "at_most::<MAX_REQUESTS, _, _>")]
        replies: Vec<Reply>,
    },
}

impl GroupMessage {
    /// The replies in a message of either kind that carries them, with the block that they name.
    pub fn replies(&self) -> Option<(Option<Digest>, &[Reply])> {
        match self {
            Self::Replies(replies) => Some((None, replies)),
            Self::BlockReplies { block, replies } => Some((Some(*block), replies)),
            _ => None,
        }
    }
}

impl Message {
    /// The cluster version that the receiver's Config needs for it to act on this.
    pub fn version(&self) -> ClusterVersion {
        match &self.body {
            GroupMessage::Consensus { message, .. } => message.version(),
            GroupMessage::Attest { attestations, .. } => {
                attestations.iter().map(|it| it.checkpoint.version).max().unwrap_or_default()
            }
            GroupMessage::DryRun(_) | GroupMessage::DryVote { .. } => ClusterVersion::V2,
            GroupMessage::Working(_) | GroupMessage::BlockReplies { .. } => ClusterVersion::V2,
            _ => ClusterVersion::V1,
        }
    }

    /// Whether the message may leave before its sender's writes are durable.
    pub fn promises_nothing(&self) -> bool {
        match &self.body {
            GroupMessage::Consensus { message, .. } => message.promises_nothing(),
            GroupMessage::DryRun(_) => true,
            body => matches!(body, GroupMessage::Working(_)),
        }
    }

    /// Whether the message rests on a Config that has ended the group.
    pub fn follows_the_end(&self) -> bool {
        match &self.body {
            GroupMessage::Consensus { has_ended, .. } => *has_ended,
            GroupMessage::Attest { attestations, .. } => {
                attestations.iter().any(|a| a.checkpoint.is_sealed)
            }
            _ => false,
        }
    }
}
