//! Frames.

use bytes::Bytes;
use rota_core::codec::{self, DecodeError};
use rota_core::{Config, Epoch, Recipient};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// Of the sender's Config; 0 if it has none.
    pub epoch: Epoch,
    pub message: Message,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Ms(rota_ms::Message),
    Dbqs(rota_dbqs::Message),
    Dbft(rota_dbft::Message),
}

impl Envelope {
    pub fn decode(frame: &[u8]) -> Result<Self, DecodeError> {
        codec::unpack(frame)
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
    /// The membership service's traffic, which must not wait behind stored data.
    pub is_urgent: bool,
    pub frame: Bytes,
}

impl Transmit {
    pub(crate) fn new(to: Vec<Recipient>, envelope: &Envelope, config: Option<&Config>) -> Self {
        let addressed = |recipient| match recipient {
            Recipient::Member(key) => match config.and_then(|config| config.address(key)) {
                Some(address) => Recipient::Node(key, address.clone()),
                None => recipient,
            },
            other => other,
        };
        Self {
            to: to.into_iter().map(addressed).collect(),
            is_urgent: matches!(envelope.message, Message::Ms(_)),
            frame: envelope.encode(),
        }
    }
}
