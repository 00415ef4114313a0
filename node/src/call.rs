//! What a client is asked, and what comes of it.

use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Certificate, Config, Digest, Epoch, Need, PublicKey, Refusal, Time};
use rota_dbft::backup::Snapshot;

use crate::Roll;

/// A call about the membership itself. Each is answered with [`Answer::Membership`].
#[derive(Clone, Copy, Debug)]
pub enum MembershipCall {
    /// The whole Config, under a lease.
    Whole,
    /// The same, once it is of a later epoch than this, or else after a second.
    After(Epoch),
    /// A Config that has the group for this key, under a lease.
    Locate(Digest),
    /// What is needed to judge this epoch. The lease in the answer may have run out.
    CheckLease(Epoch),
}

#[derive(Clone, Debug)]
pub enum Call {
    Dbqs(rota_dbqs::Call),
    Dbft(rota_dbft::Call),
    Submit(Box<Certificate>),
    Order(rota_ms::Order),
    #[cfg(feature = "attested")]
    Attested(rota_attested::Call),
    #[cfg(feature = "registers")]
    Registers(rota_registers::Call),
    /// A Config that was the latest during the call, with the part that has this table's policy.
    TablePolicy(String),
    Status,
    RollCall,
    Membership(MembershipCall),
    /// Some of a snapshot's nodes, for a [`Walk`](rota_dbft::backup::Walk).
    Download(Snapshot, Vec<Digest>),
    /// Why this member is suspended.
    Evidence(PublicKey),
}

impl Call {
    /// The scope that the call takes. `None` if it is open to every client, or to admins alone.
    pub fn need(&self) -> Option<Need<'_>> {
        match self {
            Self::Dbqs(call) => call.need(),
            Self::Dbft(call) => call.need(),
            #[cfg(feature = "attested")]
            Self::Attested(call) => call.need(),
            #[cfg(feature = "registers")]
            Self::Registers(call) => Some(call.need()),
            Self::Submit(_)
            | Self::Order(_)
            | Self::TablePolicy(_)
            | Self::Status
            | Self::RollCall
            | Self::Membership(_)
            | Self::Evidence(_)
            | Self::Download(..) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Answer {
    /// What a read found. A write finds nothing.
    Value(Option<Bytes>),
    /// A row, or what only a backup or a restore finds.
    Found(rota_dbqs::Found),
    Response(rota_dbft::Response),
    Nodes(Vec<Bytes>),
    Config(Arc<Config>),
    #[cfg(feature = "attested")]
    Receipt(Box<rota_attested::Receipt>),
    Roll(Roll),
    /// `None` if the member was not suspended at some moment during the call.
    Evidence(Option<rota_ms::EvidenceFile>),
    /// The client's Config, and when its lease runs out or ran out.
    Membership {
        config: Arc<Config>,
        lease_end: Time,
    },
    /// A Config that was the latest during the call, and whether its successor will differ.
    Status {
        config: Arc<Config>,
        has_changes: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// `had_lease` tells a cluster that could not be reached from a group that did not answer.
    TimedOut {
        may_have_happened: bool,
        had_lease: bool,
    },
    /// The client's own credential.
    Refused(Refusal),
    /// The certificate that it submitted.
    BadCertificate(Refusal),
    /// This writer of the object has signed the highest version that the epoch allows.
    Frozen(PublicKey),
    /// By a service, which changed nothing.
    Rejected(String),
    /// The operation may have run, but its item no longer remembers.
    OutcomeUnknown,
    /// The item is half restored, and nothing was changed.
    Restoring,
    NoTable,
    /// The mode that the call is for is off.
    Off,
    /// Too few of a register's servers answered within its bounds, or agreed.
    Unconfirmed {
        is_write: bool,
    },
}

impl From<rota_dbqs::Found> for Answer {
    fn from(found: rota_dbqs::Found) -> Self {
        match found {
            rota_dbqs::Found::Value(value) => Self::Value(value),
            found => Self::Found(found),
        }
    }
}

impl From<rota_dbqs::Failure> for Failure {
    fn from(failure: rota_dbqs::Failure) -> Self {
        match failure {
            rota_dbqs::Failure::Refused(reason) => Self::Refused(reason),
            rota_dbqs::Failure::Frozen(writer) => Self::Frozen(writer),
            rota_dbqs::Failure::NoTable => Self::NoTable,
        }
    }
}

impl From<rota_dbft::Failure> for Failure {
    fn from(failure: rota_dbft::Failure) -> Self {
        match failure {
            rota_dbft::Failure::Refused(reason) => Self::Refused(reason),
            rota_dbft::Failure::Rejected(message) => Self::Rejected(message),
            rota_dbft::Failure::OutcomeUnknown => Self::OutcomeUnknown,
            rota_dbft::Failure::Restoring => Self::Restoring,
        }
    }
}
