//! The membership service's messages. The order of variants and fields is the wire format.

use bytes::Bytes;
use rota_core::{
    Absence, Body, Certificate, ClusterVersion, Commitment, Delta, Digest, Endorsement, Epoch,
    Excerpt, Focus, Incarnation, LabelDelta, Labels, Origin, Point, Refusal, RingId, Seat,
    ServiceSignature, Signature, Signed, SignedHeader,
};
use serde::{Deserialize, Serialize};

use crate::epoch_state::{AdminRequest, Request};
use crate::lease_terms::{Grant, Nonce};

/// Any message of the membership service.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Config(ConfigMessage),
    /// A new Config on its way down the multicast tree of one seat.
    Announce {
        tree: Seat,
        update: Box<Update>,
    },
    /// The failure detector's authenticated probe.
    Probe,
    /// The answer to a probe, with the incarnation that gives it.
    Alive(Incarnation),
    /// From a holder to any node: get me a lease on this nonce.
    AskLease(Nonce),
    Lease(Box<Grant>),
    /// A message that means something only to a peer whose Config is of this epoch.
    InEpoch(Epoch, EpochMessage),
    /// Asks for the proof behind a suspension, by its digest. A node that has it answers with `Proof`.
    FetchProof(Digest),
    Proof(Bytes),
}

/// The messages that spread Configs. They are all that a stranger may send or be sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ConfigMessage {
    /// Says nothing but the sender's epoch, which every frame carries.
    Hint,
    /// Asks for the proof of the service key.
    FetchOrigin,
    Origin(Box<Origin>),
    /// Asks for a Config later than that of the epoch `have`.
    Fetch {
        have: Option<Epoch>,
        /// Whether the asker holds only a part of that Config, and so can use no delta.
        is_partial: bool,
    },
    /// Asks for an excerpt. A peer that no longer has this epoch's Config answers from its latest.
    FetchPart {
        epoch: Epoch,
        focus: Focus,
    },
    Update(Box<Update>),
    /// The answer to a stranger, with a proof that the Config does not list it.
    Refused {
        reason: Refusal,
        absence: Option<Box<(SignedHeader, Absence)>>,
    },
}

/// A signed header, with the means to build its body or a part of that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub signed: SignedHeader,
    pub content: Content,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Content {
    /// The difference from the body of this epoch.
    Delta(Epoch, Delta),
    Excerpt(Excerpt),
    /// As `Delta`, if the labels have changed too. Release 1 can decode neither this nor the next.
    LabelledDelta(Epoch, Delta, LabelDelta),
    /// As `Excerpt`, of a body that has labels.
    LabelledExcerpt(Excerpt, Labels),
}

impl Content {
    /// What turns `old`, the body of `epoch`, into `new`; `None` if that is too much for one frame.
    pub fn delta(epoch: Epoch, old: &Body, new: &Body) -> Option<Self> {
        let delta = Delta::between(old, new)?;
        Some(match LabelDelta::between(&old.labels(), &new.labels())? {
            labels if labels.is_empty() => Self::Delta(epoch, delta),
            labels => Self::LabelledDelta(epoch, delta, labels),
        })
    }

    pub fn excerpt(body: &Body, focus: Focus) -> Self {
        match body.labels().excerpt(focus) {
            labels if labels.is_empty() => Self::Excerpt(body.excerpt(focus)),
            labels => Self::LabelledExcerpt(body.excerpt(focus), labels),
        }
    }

    /// The form for a client of release 1, which has no use for labels while it is still served.
    pub fn without_labels(self) -> Self {
        match self {
            Self::LabelledDelta(epoch, delta, _) => Self::Delta(epoch, delta),
            Self::LabelledExcerpt(excerpt, _) => Self::Excerpt(excerpt),
            plain => plain,
        }
    }

    /// The epoch of the body that a delta applies to; `None` for an excerpt.
    pub fn base(&self) -> Option<Epoch> {
        match self {
            Self::Delta(epoch, _) | Self::LabelledDelta(epoch, ..) => Some(*epoch),
            Self::Excerpt(_) | Self::LabelledExcerpt(..) => None,
        }
    }

    /// The body or the part that results, unchecked; `None` if this is a delta and there is no `base`.
    pub fn into_body(self, base: Option<&Body>) -> Option<Body> {
        Some(match self {
            Self::Delta(_, delta) => delta.apply(base?),
            Self::LabelledDelta(_, delta, labels) => {
                delta.apply(base?).with_labels(labels.apply(base?.labels()))
            }
            Self::Excerpt(excerpt) => excerpt.into(),
            Self::LabelledExcerpt(excerpt, labels) => Body::from(excerpt).with_labels(labels),
        })
    }

    fn version(&self) -> ClusterVersion {
        match self {
            Self::Delta(..) | Self::Excerpt(_) => ClusterVersion::V1,
            Self::LabelledDelta(..) | Self::LabelledExcerpt(..) => ClusterVersion::V2,
        }
    }
}

/// The messages to and from one epoch's committee.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum EpochMessage {
    Consensus(Box<rota_hotstuff::Message>),
    /// A request for the committee to order.
    Submit(Box<Signed<Request>>),
    /// A client's question to each seat. `Tell` answers it.
    Ask {
        id: u64,
        question: Question,
    },
    Tell {
        id: u64,
        answer: Answer,
    },
    /// A seat's share of the common coin.
    CoinShare {
        attempt: u8,
        partial: ServiceSignature,
    },
    Deal(Deal),
    /// A receiver's acknowledgement of a `Deal`.
    Dealt {
        attempt: u8,
        receiver: Seat,
        signature: Signature,
    },
    Concluded(Box<Concluded>),
    /// From an aggregator to each seat: sign a lease on this root of nonces. `LeaseShare` answers
    /// it.
    SignLease {
        root: Digest,
    },
    LeaseShare {
        root: Digest,
        partial: ServiceSignature,
    },
    /// \[S15\] From seat to seat: is the epoch still open to leases? A seat that has not executed
    /// the epoch's last log answers with `Open`, and any other stays silent.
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

/// One receiver's point of a dealer's polynomial. The point is secret, and rests on the
/// connection's encryption.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deal {
    pub attempt: u8,
    pub receiver: Seat,
    pub commitment: Commitment,
    pub point: Point,
}

/// A seat's statement that it has executed the epoch's last log, and so will vouch for no more
/// leases.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Concluded {
    /// The seat's partial signature on the next Config, once a quorum has concluded.
    pub partial: Option<ServiceSignature>,
    /// At the genesis, the seat's own signature on the first header, since nobody trusts the
    /// service key yet.
    pub endorsement: Option<Signed<Endorsement>>,
}

/// What a client can ask of the committee.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// A revocation, or a change of settings, of an address or of the authority.
    Submit(Box<Certificate>),
    AdminRequest(Box<AdminRequest>),
    /// Whether the next Config will differ from this one.
    HasChanges,
}

/// One seat's answer to a [`Question`].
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
            Self::Config(ConfigMessage::Update(update)) | Self::Announce { update, .. } => {
                update.content.version()
            }
            Self::InEpoch(_, EpochMessage::Submit(request)) => request.body.operation.version(),
            Self::InEpoch(_, EpochMessage::Ask { question: Question::Submit(it), .. }) => {
                it.version()
            }
            Self::FetchProof(_) | Self::Proof(_) => ClusterVersion::V2,
            _ => ClusterVersion::V1,
        }
    }

    /// Whether the message commits a seat to something that only its disk makes it remember. A node
    /// that may have been rolled back must not send one.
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
