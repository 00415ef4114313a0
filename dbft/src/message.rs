//! What state machines send.

use bytes::Bytes;
use rota_core::codec::{self, at_most};
use rota_core::{ClusterVersion, Digest, GroupId};
use rota_hotstuff::{Height, Position, Qc, View};
use serde::{Deserialize, Serialize};

use crate::checkpoint::SignedCheckpoint;
use crate::request::{MAX_COMMANDS, MAX_REQUESTS, Outcome, Reply, Request, RequestId};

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
    Order(#[serde(deserialize_with = "codec::shared")] Bytes),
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
    /// From the leader, in place of a proposal with large commands.
    Outline(Box<Outline>),
    /// To the leader: the sender lacks these parts of the outline at `position`. The indices rise.
    Lacks {
        position: Position,
        #[serde(deserialize_with = "at_most::<MAX_COMMANDS, _, _>")]
        indices: Vec<u16>,
    },
    /// Answers `Lacks`.
    Commands {
        position: Position,
        #[serde(deserialize_with = "at_most::<MAX_COMMANDS, _, _>")]
        commands: Vec<Bytes>,
    },
    /// As `Read`, but a large reply is to come as its digest, since another member is asked for the bytes.
    DigestRead(#[serde(deserialize_with = "at_most::<MAX_REQUESTS, _, _>")] Vec<Request>),
    Digests(#[serde(deserialize_with = "at_most::<MAX_REQUESTS, _, _>")] Vec<ReplyDigest>),
    /// To the other followers: the leader seems to leave the sender out, so pass certified blocks on to it.
    FeedMe,
}

/// A [`Reply`] whose outcome is `Done`, with the hash of its bytes in their place.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReplyDigest {
    pub id: RequestId,
    pub sequence: u64,
    pub stamp: u64,
    pub digest: Digest,
}

impl ReplyDigest {
    /// A shorter reply costs less to send than to hash at both ends.
    const MIN_BYTES: usize = 4 << 10;

    pub fn hash(reply: &[u8]) -> Digest {
        Digest::of_bytes("rota reply", reply)
    }

    /// `None` for a reply that goes whole to every caller.
    pub(crate) fn of(&Reply { id, sequence, stamp, ref outcome }: &Reply) -> Option<Self> {
        let Outcome::Done(bytes) = outcome else { return None };
        (bytes.len() >= Self::MIN_BYTES).then(|| Self {
            id,
            sequence,
            stamp,
            digest: Self::hash(bytes),
        })
    }
}

/// A proposed block whose large commands are left out, since its receivers have them from their clients.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outline {
    pub position: Position,
    pub height: Height,
    pub justify: Qc,
    /// The block's commands, in order.
    #[serde(deserialize_with = "at_most::<MAX_COMMANDS, _, _>")]
    pub parts: Vec<Part>,
}

/// One command of an [`Outline`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Part {
    Whole(Bytes),
    /// By its [id](crate::Command::id).
    Named(Digest),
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
            GroupMessage::DryRun(_) | GroupMessage::DryVote { .. } | GroupMessage::FeedMe => {
                ClusterVersion::V2
            }
            GroupMessage::Outline(it) => it.position.view.version().max(ClusterVersion::V2),
            GroupMessage::Working(_)
            | GroupMessage::Lacks { .. }
            | GroupMessage::Commands { .. }
            | GroupMessage::DigestRead(_)
            | GroupMessage::Digests(_)
            | GroupMessage::BlockReplies { .. } => ClusterVersion::V2,
            _ => ClusterVersion::V1,
        }
    }

    /// Whether the message may leave before its sender's writes are durable.
    pub fn promises_nothing(&self) -> bool {
        match &self.body {
            GroupMessage::Consensus { message, .. } => message.promises_nothing(),
            GroupMessage::Working(_)
            | GroupMessage::DryRun(_)
            | GroupMessage::FeedMe
            | GroupMessage::Outline(_)
            | GroupMessage::Lacks { .. }
            | GroupMessage::Commands { .. } => true,
            _ => false,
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
