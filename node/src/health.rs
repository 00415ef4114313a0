//! A node's readiness: whether it serves, and otherwise what it is waiting for.

use std::fmt;

use rota_core::Refusal;

/// Where a node stands. Its `Display` tells an operator what each state means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// The node has a lease, its Config names its incarnation, its groups have settled, and it
    /// holds its arcs and any share of the service key.
    Ready,
    /// It has the genesis, and no Config after that.
    Founding,
    /// It has no Config.
    Searching,
    /// Its Config does not list it yet.
    Joining,
    Refused(Refusal),
    /// Its Config lists its key with another incarnation.
    Replacing,
    Unleased,
    LacksShare,
    /// One of its groups is in a handover.
    Settling,
    /// It has yet to reconcile with its groups since it started.
    CatchingUp,
    /// It is no longer a member, and is still needed or still has data.
    Leaving,
    Left,
    Fenced,
}

impl Health {
    /// All that [`Health::name`] returns.
    pub const NAMES: [&str; 13] = [
        "ready",
        "founding",
        "searching",
        "joining",
        "refused",
        "replacing",
        "unleased",
        "lacks_share",
        "settling",
        "catching_up",
        "leaving",
        "left",
        "fenced",
    ];

    /// The state's name for programs, as in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Founding => "founding",
            Self::Searching => "searching",
            Self::Joining => "joining",
            Self::Refused(_) => "refused",
            Self::Replacing => "replacing",
            Self::Unleased => "unleased",
            Self::LacksShare => "lacks_share",
            Self::Settling => "settling",
            Self::CatchingUp => "catching_up",
            Self::Leaving => "leaving",
            Self::Left => "left",
            Self::Fenced => "fenced",
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Ready => "ready",
            Self::Founding => "looking for the cluster, or founding it with the other founders",
            Self::Searching => "looking for the cluster",
            Self::Joining => "waiting to be admitted",
            Self::Refused(reason) => return write!(f, "the cluster refuses this node: {reason}"),
            Self::Replacing => "its data directory is new; waiting to rejoin as a new incarnation",
            Self::Unleased => "waiting for a lease from the committee",
            Self::LacksShare => "on the committee without its share, until the next epoch",
            Self::Settling => "waiting for its groups to settle",
            Self::CatchingUp => "reconciling its arcs with their groups",
            Self::Leaving => "leaving: keep it running until its data has been handed over",
            Self::Fenced => "fenced off: the authority has ended this cluster, and this node \
                 keeps its data for `rota node salvage`",
Self::Left => {
                "this node has left the cluster and holds no data; it can be switched off. To return it \
 needs a new admission and, if it was revoked, a new key"
            }
        })
    }
}
