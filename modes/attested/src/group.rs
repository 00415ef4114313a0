//! The one group that keeps attested storage, as quorum storage's handover and anti-entropy see it.

use rota_core::{Config, Group, GroupId, Handover, MemberId, StoreKind};
use rota_dbqs::GroupSource;

pub(crate) struct AttestorGroup;

fn live(config: &Config) -> Option<Group> {
    Some(config.header().attestors.as_ref()?.group())
}

impl GroupSource for AttestorGroup {
    fn groups_of(&self, me: MemberId, config: &Config) -> Vec<Group> {
        live(config).filter(|group| group.members.contains(&me)).into_iter().collect()
    }

    fn group(&self, id: GroupId, config: &Config) -> Option<Group> {
        live(config).filter(|group| group.id == id)
    }

    fn handover(&self, _: GroupId, config: &Config) -> Option<Handover> {
        config.header().attestors.as_ref()?.handover()
    }

    fn ended_groups<'a>(&self, config: &'a Config) -> Vec<&'a Group> {
        config.header().attestors.iter().flat_map(|it| &it.predecessor).collect()
    }

    fn store_kind(&self) -> Option<StoreKind> {
        Some(StoreKind::Attested)
    }
}
