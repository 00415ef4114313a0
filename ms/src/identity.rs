//! A node's identity: what the driver has to supply before the node can find its cluster.

use rota_core::{
    Address, ClusterId, Genesis, Incarnation, MemberId, SecretKey, Support, VerifiedCertificate,
};

/// A node's keys and enrolment, and the addresses at which it first looks for its cluster.
#[derive(Clone)]
pub struct Identity {
    pub cluster: ClusterId,
    pub key: SecretKey,
    /// \[S8\] The random value that names this data directory. A node with a new disk has a new
    /// one.
    pub incarnation: Incarnation,
    /// The genesis, which a founder needs until the cluster has its first Config.
    pub genesis: Option<Genesis>,
    /// The authority's admission, which a joiner needs until it is a member.
    pub admission: Option<VerifiedCertificate>,
    pub seeds: Vec<Address>,
    /// The release of this binary, and the highest cluster version that it supports.
    pub support: Support,
}

impl Identity {
    pub fn member(&self) -> MemberId {
        MemberId { key: self.key.public(), incarnation: self.incarnation }
    }
}
