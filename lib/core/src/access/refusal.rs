//! The reasons for which a node or the committee refuses a peer, a request or a certificate.

use serde::{Deserialize, Serialize};

use crate::Role;

/// A reason for refusing. Each text completes a sentence about what was refused. The order of the
/// variants is the wire format.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error,
)]
pub enum Refusal {
    #[error("it belongs to another cluster")]
    Foreign,
    #[error("it is unknown to this cluster's authority")]
    Unknown,
    #[error("it was signed for an epoch that has not come yet (see `rota status` and --epoch)")]
    NotYetValid,
    #[error("it has expired")]
    Expired,
    #[error("its key has been revoked")]
    Revoked,
    #[error("the node was removed after this admission was signed")]
    Spent,
    #[error("it lacks the role {0}")]
    LacksRole(Role),
    #[error("a newer settings, move or authority certificate has been accepted")]
    Superseded,
    #[error("it would take the cluster past one of its limits")]
    PastLimit,
    #[error("it has used up its storage quota")]
    OverQuota,
    #[error("it was signed by a former authority")]
    FormerAuthority,
    #[error("it names no member")]
    NoMember,
    #[error("the authority has ended this cluster, to recover its data in a new one")]
    Fenced,
    #[error("its key is not one of the table's writers")]
    NotAWriter,
    #[error("its clock is too far from the nodes'")]
    Clock,
    #[error("the row would grow past its limits")]
    RowFull,
    #[error("its settings need {0} members, and the cluster has fewer")]
    TooFewMembers(u16),
    #[error("the registers' settings change only while mobile_model is off")]
    InUse,
    #[error("attested storage cannot be turned off")]
    StaysOn,
    // Release 1 cannot decode those below, and is never sent them.
    #[error("not every active member reports a release that supports that version")]
    Unsupported,
    #[error("a cluster's version never falls")]
    VersionFalls,
    #[error("it needs a later cluster version; raise that with `rota authority set version=N`")]
    NeedsRaise,
    #[error("it needs a newer release of Rota")]
    NeedsNewerRota,
    #[error("the nodes' disks are full")]
    DiskFull,
    #[error("its scopes do not cover the call")]
    OutOfScope,
    #[error(
        "with domains on, every member needs a domain: `rota authority label` gives a member one, \
         and `rota authority admit --domain` a joiner"
    )]
    LacksDomain,
    #[error(
        "it needs more domains that are up: 3f+1 places must be filled with at most f members of \
         each, and likewise for f_ms and any mode, which takes four domains or more"
    )]
    TooFewDomains,
    #[error("domains cannot be turned off")]
    DomainsStayOn,
    #[error("the member is not suspended, or was not yet in the epoch that this is signed for")]
    NotSuspended,
}
