//! What the membership service sends.

use rota_core::{
    Absence, Certificate, ClusterVersion, Commitment, Delta, Digest, Endorsement, Epoch, Excerpt,
    Focus, Incarnation, Origin, Point, Refusal, RingId, Seat, ServiceSignature, Signature, Signed,
    SignedHeader,
};
use serde::{Deserialize, Serialize};

use crate::epoch_state::{AdminRequest, Request};
use crate::lease::{Grant, Nonce};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Config(ConfigMessage),
    /// A new Config on its way down the multicast tree of one seat.
    Announce {
        tree: Seat,
        update: Box<Update>,
    },
    Probe,
    Alive(Incarnation),
    AskLease(Nonce),
    Lease(Box<Grant>),
    /// Means something only to a peer whose Config is of this epoch.
    InEpoch(Epoch, EpochMessage),
}

/// All that a stranger may send or be sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ConfigMessage {
    /// Says nothing but the sender's epoch, which every frame carries.
    Hint,
    FetchOrigin,
    Origin(Box<Origin>),
    Fetch {
        have: Option<Epoch>,
        /// Whether the asker holds only a part of that Config, and so can use no delta.
        is_partial: bool,
    },
    /// A peer that no longer has this epoch's Config answers from its latest.
    FetchPart {
        epoch: Epoch,
        focus: Focus,
    },
    Update(Box<Update>),
    Refused {
        reason: Refusal,
        absence: Option<Box<(SignedHeader, Absence)>>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub signed: SignedHeader,
    pub content: Content,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Content {
    /// From the body of this epoch.
    Delta(Epoch, Delta),
    Excerpt(Excerpt),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum EpochMessage {
    Consensus(Box<rota_hotstuff::Message>),
    Submit(Box<Signed<Request>>),
    Ask {
        id: u64,
        question: Question,
    },
    Tell {
        id: u64,
        answer: Answer,
    },
    CoinShare {
        attempt: u8,
        partial: ServiceSignature,
    },
    Deal(Deal),
    Dealt {
        attempt: u8,
        receiver: Seat,
        signature: Signature,
    },
    Concluded(Box<Concluded>),
    SignLease {
        root: Digest,
    },
    LeaseShare {
        root: Digest,
        partial: ServiceSignature,
    },
    /// Has the epoch's last log been executed? Only those who can say no answer, with `Open`.
    IsOpen {
        round: Nonce,
    },
    Open {
        round: Nonce,
    },
    /// From a helper: the members of its share that the committee should probe itself.
    Suspects {
        share: u32,
        members: Vec<RingId>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deal {
    pub attempt: u8,
    pub receiver: Seat,
    pub commitment: Commitment,
    pub point: Point,
}

/// The sender has executed the epoch's last log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Concluded {
    /// On the next Config, once a quorum has said the same.
    pub partial: Option<ServiceSignature>,
    /// At the genesis.
    pub endorsement: Option<Signed<Endorsement>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// A revocation, or a change of settings, of an address or of the authority.
    Submit(Box<Certificate>),
    AdminRequest(Box<AdminRequest>),
    HasChanges,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Accepted,
    Refused(Refusal),
    /// Whether the committee has accepted something that the next Config will show.
    HasChanges(bool),
}

impl Message {
    /// The epoch that the receiver must have reached to make sense of it.
    pub fn epoch(&self) -> Option<Epoch> {
        match self {
            Self::InEpoch(epoch, _) => Some(*epoch),
            _ => None,
        }
    }

    /// The lowest cluster version whose binaries can decode it.
    pub fn version(&self) -> ClusterVersion {
        match self {
            Self::Config(ConfigMessage::Origin(origin)) => origin.genesis.version,
            Self::InEpoch(_, EpochMessage::Submit(request)) => request.body.operation.version(),
            Self::InEpoch(_, EpochMessage::Ask { question: Question::Submit(it), .. }) => {
                it.body.grant.version()
            }
            _ => ClusterVersion::V1,
        }
    }

    /// Whether it is a seat's promise, which only its disk keeps it to.
    pub fn is_promise(&self) -> bool {
        use EpochMessage::{Concluded, Consensus, Deal, Open};
        matches!(self, Self::InEpoch(_, Consensus(_) | Deal(_) | Open { .. } | Concluded(_)))
    }

    /// Whether it brings its receiver up to date, whoever sends it.
    pub fn is_about_configs(&self) -> bool {
        matches!(self, Self::Config(_) | Self::Announce { .. })
    }
}

impl From<ConfigMessage> for Message {
    fn from(message: ConfigMessage) -> Self {
        Self::Config(message)
    }
}
