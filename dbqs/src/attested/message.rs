//! What attested storage sends.

use bytes::Bytes;
use rota_core::{
    Certificate, ClusterId, Digest, Epoch, PublicKey, Refusal, ServiceSignature, Signed, Statement,
    codec,
};
use serde::{Deserialize, Serialize};

use super::evidence::{Attestation, Certified, Word};
use crate::{Head, Item, Version};

pub const MAX_REASON_BYTES: usize = 1024;
/// Two from each member of the largest group.
const MAX_WORDS: usize = 98;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    /// Of the group.
    pub birth: Epoch,
    /// A member that has switched says so in every message, so the switch spreads with all that it does.
    pub token: Option<Token>,
    pub body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    /// From a client to its delegate.
    Order {
        salt: [u8; 16],
        order: Order,
    },
    Answer(Box<Answer>),
    /// To a delegate, or from one.
    Refused {
        nonce: Digest,
        reason: Refusal,
    },
    /// What does the member hold? It sends the item unless that has the version `known`.
    Ask {
        nonce: Digest,
        key: Digest,
        known: Option<Version>,
    },
    Store {
        nonce: Digest,
        item: Item,
        certificate: Option<ServiceSignature>,
        is_write_back: bool,
    },
    Word(Box<Signed<Word>>, Option<Item>),
    Sign {
        nonce: Digest,
        plea: Box<Plea>,
    },
    Partial {
        nonce: Digest,
        subject: Digest,
        partial: ServiceSignature,
    },
    /// Says nothing but the token.
    Switched,
    /// The handover and anti-entropy.
    Storage(Box<crate::Message>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Read(Digest),
    Write(Item),
    State,
    /// Without an alarm, because the schedule says so.
    Degrade(Option<Box<(Signed<Alarm>, Certificate)>>),
}

impl Message {
    /// The epoch that the receiver must have reached to make sense of it.
    pub fn epoch(&self) -> Epoch {
        self.birth.max(match &self.body {
            Body::Order { order: Order::Write(item), .. }
            | Body::Store { item, .. }
            | Body::Word(_, Some(item)) => item.epoch(),
            Body::Sign { plea, .. } if let Plea::Certify(head) = &**plea => {
                head.version.count.epoch
            }
            Body::Storage(message) => message.epoch(),
            _ => Epoch::GENESIS,
        })
    }
}

/// Covers the client's key, so that no other can take its place at a delegate.
pub(super) fn nonce(client: PublicKey, salt: [u8; 16]) -> Digest {
    Digest::of("rota errand", &(client, salt))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub attestation: Attestation,
    pub signature: ServiceSignature,
    /// That a read has found.
    pub value: Option<Bytes>,
}

/// An admin's word that the masking state is no longer safe.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Alarm {
    pub period: u64,
    pub reason: String,
}

impl Statement for Alarm {
    const PURPOSE: &'static str = "rota alarm";
}

/// \[S30\] It names its period, so it does nothing after the next recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Switch {
    pub period: u64,
}

impl Statement for Switch {
    const PURPOSE: &'static str = "rota switch";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub switch: Switch,
    pub signature: ServiceSignature,
}

/// What a delegate asks the members to sign, and why they should.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Plea {
    Certify(Box<Head>),
    Switch(Switch, Option<Box<(Signed<Alarm>, Certificate)>>),
    Attest {
        attestation: Box<Attestation>,
        #[serde(deserialize_with = "codec::at_most::<MAX_WORDS, _, _>")]
        words: Vec<Signed<Word>>,
        certificate: Option<ServiceSignature>,
    },
}

impl Plea {
    /// What is signed.
    pub fn subject(&self, cluster: ClusterId) -> Digest {
        match self {
            Self::Certify(head) => Certified(head.name().key(), head.version).digest(cluster),
            Self::Switch(switch, _) => switch.digest(cluster),
            Self::Attest { attestation, .. } => attestation.digest(cluster),
        }
    }
}
