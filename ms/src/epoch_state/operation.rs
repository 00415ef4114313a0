//! What can be asked of the epoch state.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{
    Certificate, ClusterId, ClusterVersion, Config, Digest, Epoch, GroupId, Incarnation, PublicKey,
    SecretKey, ServiceSignature, Stamp, Statement, Verified,
};
use rota_threshold::DealerLog;
use serde::{Deserialize, Serialize};

use super::AdminRequest;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub epoch: Epoch,
    pub operation: Operation,
}

impl Statement for Request {
    const PURPOSE: &'static str = "rota membership request";
}

impl Request {
    /// For the committee of `config`.
    pub fn sign(operation: Operation, key: &SecretKey, config: &Config) -> Verified<Self> {
        Verified::sign(key, Self::scope(config), Self { epoch: config.epoch(), operation })
    }

    /// \[S33\] What its signature covers: a report or a claim counts only at the version that it was made for.
    pub(crate) fn scope(config: &Config) -> ClusterId {
        config.cluster().at(config.version())
    }
}

/// "Its" is the signer's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Join {
        admission: Certificate,
        incarnation: Incarnation,
    },
    /// A certificate that an admin has submitted.
    Certificate(Certificate),
    AdminRequest(Box<AdminRequest>),
    /// Its dealing of the attestors' key.
    AttestorsLog(DealerLog),
    /// It has lost its disk.
    Replace {
        old: Incarnation,
        new: Incarnation,
    },
    /// It holds all of these groups' arcs.
    Holds {
        incarnation: Incarnation,
        groups: Vec<GroupId>,
    },
    Witness(Claim),
    /// Its probe database: how long each silent member has been so.
    Silence(BTreeMap<PublicKey, Duration>),
    Log {
        attempt: u8,
        log: DealerLog,
    },
}

/// Takes effect once enough committee members have each submitted it to include an honest one. This
/// is how clocks, probes and pairings enter a deterministic machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Claim {
    Inactive(PublicKey),
    Reconnect(PublicKey),
    /// The schedule of proactive recovery has come to this date.
    RefreshDue(Stamp),
    Stop,
    Coin {
        attempt: u8,
        coin: ServiceSignature,
    },
    /// The committee that this attempt drew does not answer.
    Redraw {
        attempt: u8,
    },
}

/// How far an epoch has come. It only rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Open,
    Surveying,
    Attempt(u8, Step),
    Concluded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Tossing,
    Dealing,
}

impl Operation {
    /// The one stage in which it can take effect. \[S13\] That is how opening an attempt voids the
    /// earlier ones, and why none opens once the last log has been executed.
    pub fn stage(&self) -> Stage {
        match *self {
            Self::Silence(_) => Stage::Surveying,
            Self::Witness(Claim::Coin { attempt, .. }) => Stage::Attempt(attempt, Step::Tossing),
            Self::Witness(Claim::Redraw { attempt }) | Self::Log { attempt, .. } => {
                Stage::Attempt(attempt, Step::Dealing)
            }
            _ => Stage::Open,
        }
    }

    /// The lowest cluster version whose binaries can read it and do what it says.
    pub fn version(&self) -> ClusterVersion {
        match self {
            Self::Join { admission: certificate, .. } | Self::Certificate(certificate) => {
                certificate.body.grant.version()
            }
            Self::AdminRequest(admin_request) => admin_request.credential.body.grant.version(),
            Self::AttestorsLog(_)
            | Self::Replace { .. }
            | Self::Holds { .. }
            | Self::Witness(_)
            | Self::Silence(_)
            | Self::Log { .. } => ClusterVersion::V1,
        }
    }

    /// Two operations of one signer with the same slot are as good as each other.
    pub fn slot(&self) -> Digest {
        match self {
            Self::Silence(_) => Digest::of("rota slot: silence", &()),
            Self::AttestorsLog(_) => Digest::of("rota slot: attestors' log", &()),
            Self::Log { attempt, .. } => Digest::of("rota slot: log", attempt),
            Self::Witness(Claim::Coin { attempt, .. }) => Digest::of("rota slot: coin", attempt),
            other => Digest::of("rota slot", other),
        }
    }
}

/// The service signature on this is the coin. There is exactly one, so nobody can bias it.
#[derive(Serialize)]
pub struct Toss {
    pub epoch: Epoch,
    pub attempt: u8,
}

impl Statement for Toss {
    const PURPOSE: &'static str = "rota coin";
}

impl Toss {
    pub fn message(cluster: ClusterId, epoch: Epoch, attempt: u8) -> Digest {
        Self { epoch, attempt }.digest(cluster)
    }
}
