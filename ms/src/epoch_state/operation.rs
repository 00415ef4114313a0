//! The commands of the replicated `EpochState`, and the stages in which each can take effect.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{
    Certificate, ClusterId, ClusterVersion, Config, Digest, Epoch, GroupId, Incarnation, PublicKey,
    SecretKey, ServiceSignature, Stamp, Statement, Verified,
};
use rota_threshold::DealerLog;
use serde::{Deserialize, Serialize};

use super::AdminRequest;
use crate::evidence::Evidence;

/// An operation as it is signed and ordered. It names its epoch, so it cannot be replayed in
/// another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub epoch: Epoch,
    pub operation: Operation,
}

impl Statement for Request {
    const PURPOSE: &'static str = "rota membership request";
}

impl Request {
    /// Signs `operation` for the committee of `config`.
    pub fn sign(operation: Operation, key: &SecretKey, config: &Config) -> Verified<Self> {
        Verified::sign(key, Self::scope(config), Self { epoch: config.epoch(), operation })
    }

    /// \[S33\] The cluster id that a request's signature covers. It depends on the version, so
    /// nothing that an outdated binary signs counts.
    pub(crate) fn scope(config: &Config) -> ClusterId {
        config.cluster().at(config.version())
    }
}

/// One command of the epoch state, on behalf of the request's signer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// The signer asks to become a member.
    Join { admission: Certificate, incarnation: Incarnation },
    /// A certificate that an admin has submitted.
    Certificate(Certificate),
    /// An order that an admin has signed.
    AdminRequest(Box<AdminRequest>),
    /// The signer's log as a dealer of the attestors' key.
    AttestorsLog(DealerLog),
    /// The signer has lost its disk, and asks to be a member under its new incarnation.
    Replace { old: Incarnation, new: Incarnation },
    /// The signer has finished the state transfer of these groups' arcs.
    Holds { incarnation: Incarnation, groups: Vec<GroupId> },
    /// The signer, a seat, vouches for a claim.
    Witness(Claim),
    /// The signer's probe database: how long each silent member has been silent.
    Silence(BTreeMap<PublicKey, Duration>),
    /// The signer's log as a dealer of the service key.
    Log { attempt: u8, log: DealerLog },
    /// Proof that a member has equivocated. Any node may bring it.
    Evidence(Box<Evidence>),
}

/// A fact that a deterministic machine cannot check, since it rests on a clock, a probe or a
/// pairing. A claim takes effect once f_ms+1 seats have each submitted it, which includes an honest
/// one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Claim {
    /// This member has been silent for too long.
    Inactive(PublicKey),
    /// This member answers again.
    Reconnect(PublicKey),
    /// The schedule of proactive recovery has come to this date.
    RefreshDue(Stamp),
    /// The epoch should end.
    Stop,
    /// This is the attempt's common coin.
    Coin { attempt: u8, coin: ServiceSignature },
    /// The committee that this attempt drew does not answer.
    Redraw { attempt: u8 },
    /// This member has lied over its own connection to the signer, which cannot prove that.
    Lied(PublicKey),
}

/// How far an epoch has come. It only rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Open,
    Surveying,
    Attempt(u8, Step),
    Concluded,
}

/// The two halves of an attempt: drawing a committee, and resharing the key to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Tossing,
    Dealing,
}

impl Operation {
    /// The one stage in which the operation can take effect. \[S13\] That is how opening an attempt
    /// voids the earlier ones, and why none opens once the last log has been executed.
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
                certificate.version()
            }
            Self::AdminRequest(admin_request) => admin_request.credential.version(),
            Self::Evidence(_) | Self::Witness(Claim::Lied(_)) => ClusterVersion::V2,
            Self::AttestorsLog(_)
            | Self::Replace { .. }
            | Self::Holds { .. }
            | Self::Witness(_)
            | Self::Silence(_)
            | Self::Log { .. } => ClusterVersion::V1,
        }
    }

    /// The operation's key in the mempool. Two operations of one signer with the same slot are as
    /// good as each other, so a signer cannot fill the pool with variants of its log, its database
    /// or a coin.
    pub fn slot(&self) -> Digest {
        match self {
            Self::Silence(_) => Digest::of("rota slot: silence", &()),
            Self::AttestorsLog(_) => Digest::of("rota slot: attestors' log", &()),
            Self::Log { attempt, .. } => Digest::of("rota slot: log", attempt),
            Self::Witness(Claim::Coin { attempt, .. }) => Digest::of("rota slot: coin", attempt),
            Self::Evidence(evidence) => Digest::of("rota slot: evidence", &evidence.accused()),
            other => Digest::of("rota slot", other),
        }
    }
}

/// The statement whose service signature is the common coin. There is exactly one such signature,
/// so nobody can bias it.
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
