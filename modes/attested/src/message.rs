//! What attested storage sends.

use bytes::Bytes;
use rota_core::{
    Certificate, ClusterId, Digest, Epoch, PublicKey, Refusal, ServiceSignature, Signed, Statement,
    codec,
};
use serde::{Deserialize, Serialize};

use super::evidence::{Attestation, Certified, Vote};
use rota_dbqs::{Head, ObjectName, Record, Version};

pub const MAX_REASON_BYTES: usize = 1024;
/// Two from each member of the largest group.
const MAX_VOTES: usize = 98;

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
    /// What does the member hold? It sends the record unless that has the version `known`.
    Ask {
        nonce: Digest,
        key: Digest,
        known: Option<Version>,
    },
    Store {
        nonce: Digest,
        record: Record,
        certificate: Option<ServiceSignature>,
        is_write_back: bool,
    },
    Vote(Box<Signed<Vote>>, Option<Record>),
    Sign {
        nonce: Digest,
        sign_request: Box<SignRequest>,
    },
    Partial {
        nonce: Digest,
        subject: Digest,
        partial: ServiceSignature,
    },
    /// Says nothing but the token.
    Switched,
    /// The handover and anti-entropy.
    Storage(Box<rota_dbqs::Message>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Read(Digest),
    Write(Record),
    State,
    /// Without an alarm, because the schedule says so.
    Degrade(Option<Box<(Signed<Alarm>, Certificate)>>),
    /// A scoped client's `Read`. Its delegate checks the name, and goes on with the key.
    ReadNamed(ObjectName),
}

impl Message {
    /// The epoch that the receiver must have reached to make sense of it.
    pub fn epoch(&self) -> Epoch {
        self.birth.max(match &self.body {
            Body::Order { order: Order::Write(record), .. }
            | Body::Store { record, .. }
            | Body::Vote(_, Some(record)) => record.epoch(),
            Body::Sign { sign_request, .. } if let SignRequest::Certify(head) = &**sign_request => {
                head.version.count.epoch
            }
            Body::Storage(message) => message.epoch(),
            _ => Epoch::GENESIS,
        })
    }
}

/// Covers the client's key, so that no other can take its place at a delegate.
pub(crate) fn nonce(client: PublicKey, salt: [u8; 16]) -> Digest {
    Digest::of("rota errand", &(client, salt))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub attestation: Attestation,
    pub signature: ServiceSignature,
    /// That a read has found.
    pub value: Option<Bytes>,
}

/// An admin's vote that the masking state is no longer safe.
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
pub enum SignRequest {
    Certify(Box<Head>),
    Switch(Switch, Option<Box<(Signed<Alarm>, Certificate)>>),
    Attest {
        attestation: Box<Attestation>,
        #[serde(deserialize_with = "codec::at_most::<MAX_VOTES, _, _>")]
        votes: Vec<Signed<Vote>>,
        certificate: Option<ServiceSignature>,
    },
}

impl SignRequest {
    /// What is signed.
    pub fn subject(&self, cluster: ClusterId) -> Digest {
        match self {
            Self::Certify(head) => Certified(head.name().key(), head.version).digest(cluster),
            Self::Switch(switch, _) => switch.digest(cluster),
            Self::Attest { attestation, .. } => attestation.digest(cluster),
        }
    }
}
