//! Reads every frame as it leaves a process.
//!
//! A broken rule seldom does harm in the run that breaks it, since that takes a liar who is ready and
//! some luck. So the rules about what a node may say are checked where it says it.
//!
//! - `conduct`: an honest node neither contradicts itself nor speaks too soon.
//! - `secrecy`, with `span`: the liars cannot compute the service key.

mod conduct;
mod secrecy;
mod span;

use std::collections::BTreeMap;

use rota_core::{GroupId, MemberId, Recipient, codec};
use rota_dbft::{Action, Command, GroupMessage};
use rota_node::{Message, Node};

use self::conduct::Conduct;
use self::secrecy::Secrecy;
use crate::Verdict;

pub(crate) struct Sender<'a> {
    pub id: MemberId,
    /// `None` for a client.
    pub node: Option<&'a Node>,
    pub is_liar: bool,
    /// A liar, or a node whose disk lies.
    pub is_faulty: bool,
}

#[derive(Default)]
pub(crate) struct Wiretap {
    conduct: Conduct,
    pub secrecy: Secrecy,
    /// How many requests for a snapshot the clients have signed.
    snapshot_requests: BTreeMap<GroupId, usize>,
}

impl Wiretap {
    /// The error says what the sender has done wrong.
    pub fn hear(&mut self, sender: &Sender, to: &[Recipient], message: &Message) -> Verdict {
        let Some(node) = sender.node else {
            self.hear_client(message);
            return Ok(());
        };
        self.secrecy.hear(sender, message);
        self.conduct.note_root(message);
        if sender.is_faulty { Ok(()) } else { self.conduct.check(sender.id, node, to, message) }
    }

    fn hear_client(&mut self, message: &Message) {
        if let Message::Dbft(rota_dbft::Message { group, body: GroupMessage::Order(command) }) =
            message
            && let Ok(Command::Bundle(bundle)) = codec::unpack(command)
        {
            let requests = bundle.body.requests.iter().filter(|request| {
                matches!(request.action, Action::Snapshot | Action::SnapshotUpTo { .. })
            });
            *self.snapshot_requests.entry(*group).or_default() += requests.count();
        }
    }

    pub fn snapshot_requests(&self, group: GroupId) -> usize {
        self.snapshot_requests.get(&group).copied().unwrap_or(0)
    }
}
