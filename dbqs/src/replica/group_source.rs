//! Which of a Config's groups a replica follows.

use rota_core::{Config, Group, GroupId, Handover, MemberId, StoreKind};

/// Finds a replica's groups in a Config. Quorum storage follows the ring's; a mode that keeps records on a
/// group of its own names that group, and gets handover and anti-entropy with it.
pub trait GroupSource: Sync {
    /// The live groups that `me` is in.
    fn groups_of(&self, me: MemberId, config: &Config) -> Vec<Group>;

    /// The live group with this id.
    fn group(&self, id: GroupId, config: &Config) -> Option<Group>;

    /// The handover into a live group, until that group has settled.
    fn handover(&self, id: GroupId, config: &Config) -> Option<Handover>;

    /// The groups that have ended, and whose members must keep their data for a successor.
    fn ended_groups<'a>(&self, config: &'a Config) -> Vec<&'a Group>;

    /// The kind of scope that writing to these groups takes; `None` if that follows from the record.
    fn store_kind(&self) -> Option<StoreKind>;
}

/// The groups that hold the ring's arcs.
pub(super) struct RingGroups;

impl GroupSource for RingGroups {
    fn groups_of(&self, me: MemberId, config: &Config) -> Vec<Group> {
        config.groups_of(me).collect()
    }

    fn group(&self, id: GroupId, config: &Config) -> Option<Group> {
        config.group(id)
    }

    fn handover(&self, id: GroupId, config: &Config) -> Option<Handover> {
        config.handover(id).cloned()
    }

    fn ended_groups<'a>(&self, config: &'a Config) -> Vec<&'a Group> {
        config.ended_groups().collect()
    }

    fn store_kind(&self) -> Option<StoreKind> {
        None
    }
}
