//! Kinds of message, for faults that strike one kind alone.

use rota_dbft::GroupMessage;
use rota_dbqs::Message as Dbqs;
use rota_hotstuff::Message as Consensus;
use rota_ms::{ConfigMessage, EpochMessage, Operation};
use rota_node::Message;

use crate::adversary::Venue;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Subject {
    /// Writes of items, and the answers to pulls.
    Items,
    /// To clients.
    Replies,
    Leases,
    Configs,
    Proposals,
    Votes,
    Checkpoints,
    Deals,
    /// Of a deal.
    Acknowledgements,
    /// A dealer's.
    Logs,
    Conclusions,
}

impl Subject {
    pub(super) fn of(message: &Message) -> Option<Self> {
        use rota_ms::Message::{Announce, Config, InEpoch, Lease};
        match Venue::read(message) {
            Some((_, Consensus::Proposal(_))) => return Some(Self::Proposals),
            Some((_, Consensus::Vote { .. })) => return Some(Self::Votes),
            _ => {}
        }
        Some(match message {
            Message::Dbqs(message) if message.writes() => Self::Items,
            Message::Dbqs(Dbqs::Pulled { .. }) => Self::Items,
            Message::Dbqs(Dbqs::Replies(_)) => Self::Replies,
            Message::Dbft(message) => match message.body {
                GroupMessage::Replies(_)
                | GroupMessage::BlockReplies { .. }
                | GroupMessage::Digests(_) => Self::Replies,
                GroupMessage::Outline(_) => Self::Proposals,
                GroupMessage::Attest { .. } => Self::Checkpoints,
                _ => return None,
            },
            Message::Ms(Lease(_)) => Self::Leases,
            Message::Ms(Announce { .. } | Config(ConfigMessage::Update(_))) => Self::Configs,
            Message::Ms(InEpoch(_, message)) => match message {
                EpochMessage::Deal(_) => Self::Deals,
                EpochMessage::Dealt { .. } => Self::Acknowledgements,
                EpochMessage::Submit(it) if matches!(it.body.operation, Operation::Log { .. }) => {
                    Self::Logs
                }
                EpochMessage::Concluded(_) => Self::Conclusions,
                _ => return None,
            },
            _ => return None,
        })
    }
}
