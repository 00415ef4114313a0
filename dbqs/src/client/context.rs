//! What a client needs at hand to judge a reply.

use rota_core::{Author, Config, Consistency, Digest, Group, Stamp};

use crate::record::Checker;

/// Everything besides its own state that a phase consults when it counts a reply.
pub(super) struct Context<'a> {
    pub key: Digest,
    /// The group that the round asked, whose size sets the quorum.
    pub group: &'a Group,
    pub consistency: Consistency,
    pub author: &'a Author,
    pub checker: &'a mut Checker,
    pub config: &'a Config,
    /// The client's wall clock, by which the age of a write is judged.
    pub date: Stamp,
}
