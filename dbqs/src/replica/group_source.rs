//! Which of a Config's groups a replica follows.

use rota_core::{Config, Group, GroupId, Handover, MemberId};

#[derive(Clone, Copy)]
pub(crate) enum GroupSource {
    Ring,
    Attested,
}

impl GroupSource {
    /// The live groups that `me` is in.
    pub(super) fn groups_of(self, me: MemberId, config: &Config) -> Vec<Group> {
        match self {
            Self::Ring => config.groups_of(me).collect(),
            Self::Attested => {
                let groups = config.header().attestors.iter().map(|attestors| attestors.group());
                groups.filter(|group| group.members.contains(&me)).collect()
            }
        }
    }

    pub(super) fn group(self, id: GroupId, config: &Config) -> Option<Group> {
        match self {
            Self::Ring => config.group(id),
            Self::Attested => {
                Some(config.header().attestors.as_ref()?.group()).filter(|group| group.id == id)
            }
        }
    }

    /// Of a live group.
    pub(super) fn handover(self, id: GroupId, config: &Config) -> Option<Handover> {
        match self {
            Self::Ring => config.handover(id).cloned(),
            Self::Attested => config.header().attestors.as_ref()?.handover(),
        }
    }

    pub(super) fn ended_groups(self, config: &Config) -> Vec<&Group> {
        match self {
            Self::Ring => config.ended_groups().collect(),
            Self::Attested => {
                config.header().attestors.iter().flat_map(|it| &it.predecessor).collect()
            }
        }
    }
}
