//! The wire format: the envelope that every message travels in, and how each kind of message is to
//! be sent.
//!
//! The order of the variants of [`Message`] is part of the format.

pub(crate) mod modes;

use bytes::Bytes;
use rota_core::codec::{self, DecodeError};
use rota_core::{ClusterVersion, Config, Epoch, Extension, Recipient};
use serde::{Deserialize, Serialize};

use crate::{FenceMessage, MarkMessage, RelayMessage};

/// The content of one frame.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// The epoch of the sender's Config; 0 if it has none. Whoever is behind fetches the Config
    /// from the other, so reconfigurations spread with ordinary traffic.
    pub epoch: Epoch,
    pub message: Message,
}

/// A message of any protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Ms(rota_ms::Message),
    Dbqs(rota_dbqs::Message),
    Dbft(rota_dbft::Message),
    /// Rollback detection.
    Mark(MarkMessage),
    Fence(FenceMessage),
    Relay(RelayMessage),
    Attested(modes::AttestedMessage),
    Registers(modes::RegistersMessage),
    /// A kind of message that came after version 2. Any message may be lost, so each may be ignored.
    Extension(Extension),
}

impl Message {
    /// The lowest cluster version whose binaries can make sense of the message.
    pub fn version(&self) -> ClusterVersion {
        match self {
            Self::Ms(message) => message.version(),
            Self::Dbft(message) => message.version(),
            Self::Extension(_) => ClusterVersion::V2,
            _ => ClusterVersion::V1,
        }
    }

    /// Whether the message goes even to a node whose binary is too old for the cluster. A probe
    /// shows which binary that is, and the fence ends the cluster for everyone.
    fn reaches_outdated_nodes(&self) -> bool {
        matches!(self, Self::Ms(rota_ms::Message::Probe) | Self::Fence(_))
    }

    /// Whether the message travels in the urgent lane, where it never waits behind stored data.
    pub fn is_urgent(&self) -> bool {
        matches!(self, Self::Ms(_) | Self::Mark(_) | Self::Fence(_))
            || modes::handling(self).is_some_and(|it| it.is_urgent)
    }

    /// \[S1\] Whether the message has to wait until the writes that were made before it are
    /// durable. A group's proposals and certificates need not, since they promise nothing. A
    /// committee's proposals do, since they may hold a dealer's log.
    pub(crate) fn waits_for_the_disk(&self) -> bool {
        match self {
            Self::Dbft(message) => !message.promises_nothing(),
            Self::Relay(message) => message.is_an_answer(),
            _ => true,
        }
    }

    /// Whether the message is true only if its sender's disk has lost nothing. After a start, such
    /// a message waits for rollback detection.
    pub(crate) fn rests_on_the_disk(&self) -> bool {
        match self {
            Self::Ms(message) => message.is_promise(),
            Self::Dbqs(_) | Self::Dbft(_) => true,
            Self::Relay(message) => message.is_an_answer(),
            Self::Mark(_) | Self::Fence(_) | Self::Extension(_) => false,
            Self::Attested(_) | Self::Registers(_) => {
                modes::handling(self).is_some_and(|it| it.rests_on_the_disk)
            }
        }
    }
}

impl Envelope {
    pub fn decode(frame: &Bytes) -> Result<Self, DecodeError> {
        codec::unpack_shared(frame, frame)
    }

    pub fn encode(&self) -> Bytes {
        codec::pack(self)
    }
}

/// One frame for the network to deliver, or to lose.
#[derive(Clone, Debug)]
pub struct Transmit {
    /// A [`Recipient::Member`] here has no known address, and is reached only if it is connected.
    pub to: Vec<Recipient>,
    /// See [`Message::is_urgent`].
    pub is_urgent: bool,
    /// The frame is lost for a recipient whose binary does not support this version.
    pub version: ClusterVersion,
    pub frame: Bytes,
}

impl Transmit {
    /// Encodes `envelope` once for all its recipients, and looks up their addresses in `config`.
    pub fn new(to: Vec<Recipient>, envelope: &Envelope, config: Option<&Config>) -> Self {
        let addressed = |recipient| match recipient {
            Recipient::Member(key) => match config.and_then(|config| config.address(key)) {
                Some(address) => Recipient::Node(key, address.clone()),
                None => recipient,
            },
            other => other,
        };
        Self {
            to: to.into_iter().map(addressed).collect(),
            is_urgent: envelope.message.is_urgent(),
            version: envelope.message.version(),
            frame: envelope.encode(),
        }
    }

    /// \[S33\] Keeps the frame from nodes that do not support the version `in_force`. A frame that
    /// goes back along a link is exempt: it is an answer, which a client of any release may have.
    /// An outdated node has no answer coming, since nobody hears it.
    pub(crate) fn keep_from_outdated(
        mut self,
        message: &Message,
        in_force: ClusterVersion,
    ) -> Self {
        let is_an_answer = self.to.iter().all(|to| matches!(to, Recipient::Link(_)));
        if !is_an_answer && !message.reaches_outdated_nodes() {
            self.version = self.version.max(in_force);
        }
        self
    }
}
