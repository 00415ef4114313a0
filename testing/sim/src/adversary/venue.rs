//! The committee and the groups run the same consensus, so one lie serves for both.

use rota_core::{Config, Epoch, GroupId};
use rota_dbft::GroupMessage;
use rota_hotstuff::{Instance, Position};
use rota_ms::EpochMessage;
use rota_node::Message;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Venue {
    Committee(Epoch),
    Group(GroupId),
}

impl Venue {
    pub fn of(message: &mut Message) -> Option<(Self, &mut rota_hotstuff::Message)> {
        match message {
            Message::Ms(rota_ms::Message::InEpoch(epoch, EpochMessage::Consensus(message))) => {
                Some((Self::Committee(*epoch), message))
            }
            Message::Dbft(rota_dbft::Message {
                group,
                body: GroupMessage::Consensus { message, .. },
            }) => Some((Self::Group(*group), message)),
            _ => None,
        }
    }

    /// As [`Venue::of`], for a message that is not to be changed.
    pub fn read(message: &Message) -> Option<(Self, &rota_hotstuff::Message)> {
        match message {
            Message::Ms(rota_ms::Message::InEpoch(epoch, EpochMessage::Consensus(message))) => {
                Some((Self::Committee(*epoch), message))
            }
            Message::Dbft(rota_dbft::Message {
                group,
                body: GroupMessage::Consensus { message, .. },
            }) => Some((Self::Group(*group), message)),
            _ => None,
        }
    }

    /// The position that `message` proposes a block for, whole or in outline.
    pub fn proposal(message: &Message) -> Option<(Self, Position)> {
        match (message, Self::read(message)) {
            (_, Some((venue, rota_hotstuff::Message::Proposal(it)))) => Some((venue, it.position)),
            (Message::Dbft(rota_dbft::Message { group, body: GroupMessage::Outline(it) }), _) => {
                Some((Self::Group(*group), it.position))
            }
            _ => None,
        }
    }

    pub fn wrap(self, message: rota_hotstuff::Message) -> Message {
        let message = Box::new(message);
        match self {
            Self::Committee(epoch) => {
                Message::Ms(rota_ms::Message::InEpoch(epoch, EpochMessage::Consensus(message)))
            }
            Self::Group(group) => {
                let body = GroupMessage::Consensus { has_ended: false, message };
                Message::Dbft(rota_dbft::Message { group, body })
            }
        }
    }

    /// `None` if `config` does not list it.
    pub fn instance(self, config: &Config) -> Option<Instance> {
        let cluster = config.cluster();
        let (id, members) = match self {
            Self::Committee(epoch) if epoch != config.epoch() => return None,
            Self::Committee(_) => {
                (rota_ms::instance_id(config), config.header().committee_keys().collect())
            }
            Self::Group(id) => {
                let ended = || config.ended_groups().find(|group| group.id == id).cloned();
                let group = config.group(id).or_else(ended)?;
                (rota_dbft::instance_id(cluster, id), group.keys().collect())
            }
        };
        let birth = match self {
            Self::Committee(epoch) => epoch,
            Self::Group(id) => id.birth,
        };
        let mut instance = Instance::new(cluster, id, members, config.version_at(birth));
        instance.raise(config.version());
        Some(instance)
    }
}
