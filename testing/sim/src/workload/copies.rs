//! What the honest members' disks must show of an item's last acknowledged write. A read goes wrong only
//! if a liar then seizes its chance, so these find a fault in far fewer seeds.

use rota_core::{Digest, Disk, Epoch, Span, Stamp, Table};
use rota_dbqs::Record;

use super::aging::value_of;
use crate::checks::ensure;
use crate::{Host, Verdict, World};

/// An acknowledged write that no other can have replaced.
pub(super) struct LastWrite {
    pub key: Digest,
    /// `None` for a delete.
    pub value: Option<u64>,
    /// Its stamp lies between these.
    pub earliest: Stamp,
    pub latest: Stamp,
    /// No later epoch had begun when it was seen to have ended.
    pub epoch: Epoch,
}

/// What one member has durably.
struct Holder {
    /// `Some(None)` for a tombstone.
    held: Option<Option<u64>>,
    horizon: Stamp,
}

impl Holder {
    fn on(host: Host, key: Digest, world: &World) -> Self {
        let disk = Disk::new(world.store(host));
        let horizon = world.horizons(host).into_iter().find(|(span, _)| span.covers(Span::at(key)));
        let held = disk.get(Table::Values, &key.0).map(|item| match item {
            Record::Row(row) => row.into_columns().values().next().map(|(_, value)| value),
            item => item.value(),
        });
        Self {
            held: held.map(|it| it.map(value_of)),
            horizon: horizon.map_or(Stamp(0), |(_, it)| it),
        }
    }
}

impl LastWrite {
    pub fn check(&self, world: &World) -> Verdict {
        let Some(config) = world.latest() else { return Ok(()) };
        let Some(group) = config.group_for(self.key) else { return Ok(()) };
        let honest = group.members.iter().filter_map(|&member| {
            let host = world.host_of(member.key)?;
            (world.member(host) == member && !world.is_faulty(host)).then_some(host)
        });
        let mut witnesses = 0;
        for host in honest {
            let Holder { held, horizon } = Holder::on(host, self.key, world);
            let is_collected = self.value.is_none() && held.is_none() && horizon > self.earliest;
            let knows = held == Some(self.value) || is_collected;
            // [S40] With a liar's denial it would be erased.
            ensure(knows || horizon <= self.latest, || {
                format!("node {host} has a horizon past it, and lacks it")
            })?;
            // [S19] [S40] Its group can settle on this member's word.
            let has_reported =
                world.wiretap().requests.has_reported(group.id, world.member(host).key);
            ensure(knows || !has_reported || group.id.birth <= self.epoch, || {
                format!("node {host} has reported its handover, and knows nothing of it")
            })?;
            witnesses += usize::from(knows);
        }
        // [S19] Otherwise some quorum has only liars and members that know nothing of it.
        let is_settled = config.handover(group.id).is_none();
        ensure(!is_settled || witnesses >= group.quorums().witnesses(), || {
            format!("only {witnesses} honest members of a settled group know of it")
        })
    }
}
