//! The bound on how much state transfer one Config may have under way.
//!
//! A Config lists the predecessors of every group that has not settled, and that list travels in
//! one frame. Changes that would make it too long wait for a later epoch.

use std::collections::BTreeMap;

use rota_core::{Config, Group, GroupId};

/// The limit on the members of all the predecessors that a Config lists.
const MAX_HANDED_OVER: usize = 1 << 16;

/// Whether the cluster is small enough to end all of its groups at once, as a change of `f` does.
pub(super) fn may_end_all_groups(config: &Config) -> bool {
    config.size() * config.settings().group().size() <= MAX_HANDED_OVER
}

/// How many changes of members the next Config has room for. Each starts a few more groups than a
/// group has members, and each of those is allowed two predecessors.
pub(super) fn room_for_changes(config: &Config, unsettled: &BTreeMap<GroupId, Group>) -> usize {
    let size = config.settings().group().size();
    let staying = config.body().handovers.iter().filter(|h| unsettled.contains_key(&h.group));
    let listed: usize = staying.flat_map(|h| &h.predecessors).map(|g| g.members.len()).sum();
    MAX_HANDED_OVER.saturating_sub(listed) / (2 * size * (size + 1))
}
