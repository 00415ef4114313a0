//! Reads every frame as it leaves a process, and as it arrives.
//!
//! A broken rule seldom does harm in the run that breaks it, since that takes a liar who is ready and
//! some luck. So the rules about what a node may say are checked where it says it.
//!
//! - `conduct`: an honest node never contradicts itself.
//! - `standing`: it speaks only as the member that it is, and for the version that it is at.
//! - `conclusion`: a seat signs a lease or a Config only once it has heard from a quorum.
//! - `handover`: nor does a new group's member answer or report before that.
//! - `surveys`: nor does a replica raise its horizon.
//! - `blocks`: nobody votes for what has no rightful origin.
//! - `callers`: a client believes only a quorum, and only under a lease.
//! - `requests`: the committee does only what it was asked to.
//! - `scopes`: a scoped client is sent nothing, and changes nothing, outside its scopes.
//! - `secrecy`, with `span`: the liars cannot compute the service key.

mod blocks;
mod callers;
mod conclusion;
mod conduct;
mod handover;
mod requests;
mod scopes;
mod secrecy;
mod span;
mod standing;
mod surveys;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rota_core::{Config, GroupId, MemberId, PublicKey, Recipient, codec};
use rota_dbft::{Action, Command, GroupMessage, RequestId};
use rota_hotstuff::Height;
use rota_node::{Envelope, Message, Node};

use self::blocks::Blocks;
pub(crate) use self::blocks::is_rightful;
use self::callers::Callers;
use self::conclusion::Conclusions;
use self::conduct::Conduct;
use self::handover::Handovers;
use self::requests::Requests;
use self::scopes::ScopedClients;
use self::secrecy::Secrecy;
use self::standing::Standings;
use self::surveys::Surveys;
use crate::{Host, Verdict};

/// A node that sends or receives a frame.
pub(crate) struct Party<'a> {
    pub host: Host,
    pub id: MemberId,
    pub node: &'a Node,
    pub is_liar: bool,
    /// A liar, or a node whose disk lies.
    pub is_faulty: bool,
}

impl Party<'_> {
    fn config(&self) -> Option<&Config> {
        self.node.config().map(Arc::as_ref)
    }
}

#[derive(Default)]
pub(crate) struct Wiretap {
    conduct: Conduct,
    pub standings: Standings,
    conclusions: Conclusions,
    handovers: Handovers,
    pub surveys: Surveys,
    pub blocks: Blocks,
    pub callers: Callers,
    pub requests: Requests,
    pub scopes: ScopedClients,
    pub secrecy: Secrecy,
    /// The requests for a snapshot that the clients have signed, each with the count that it names.
    snapshot_requests: BTreeMap<GroupId, BTreeSet<(RequestId, u64)>>,
    /// The checkpoints after which an honest member has found its group idle.
    idle_after: BTreeSet<(GroupId, Height)>,
}

impl Wiretap {
    /// The error says what the sender has done wrong.
    pub fn sent(&mut self, sender: &Party, to: &[Recipient], envelope: &Envelope) -> Verdict {
        let message = &envelope.message;
        self.secrecy.hear(sender, message);
        self.conclusions.note_root(message);
        self.requests.note(message);
        self.surveys.sent(sender.host, message);
        if !sender.is_liar {
            if let Some(Command::Idle(idle)) = command_in(message) {
                self.idle_after.insert((idle.body.group, idle.body.checkpoint));
            }
            self.standings.check_start(sender, message)?;
        }
        if sender.is_faulty {
            return Ok(());
        }
        if !self.conduct.may_repeat(sender.id, message) {
            standing::check_voice(sender, envelope)?;
        }
        self.conduct.check(sender.id, sender.node, to, message)?;
        self.conclusions.check(sender, message)?;
        self.handovers.check(sender, to, envelope)?;
        self.blocks.check(sender, message)
    }

    /// The node's own code is about to see this.
    pub fn delivered(&mut self, receiver: &Party, from: (Host, PublicKey), message: &Message) {
        self.requests.note(message);
        self.conduct.note(receiver.id, message);
        self.standings.note(receiver, from.1, message);
        self.conclusions.note(receiver, from.1, message);
        self.handovers.note(receiver, from, message);
        self.blocks.note(receiver, message);
        self.scopes.note(from.0, message);
    }

    pub fn restart(&mut self, host: Host, id: MemberId) {
        self.conduct.restart(id);
        self.standings.restart(host);
    }

    pub fn note_snapshot_requests(&mut self, from_client: &Message) {
        if let Some(Command::Bundle(bundle)) = command_in(from_client) {
            let requests = bundle.body.requests.iter().filter_map(|request| match request.action {
                Action::SnapshotUpTo { taken, .. } => Some((request.id, taken)),
                _ => None,
            });
            self.snapshot_requests.entry(bundle.body.group).or_default().extend(requests);
        }
    }

    /// How many checkpoints ahead of the schedule admins and honest members have asked the group for.
    pub fn requests_for_checkpoints(&self, group: GroupId) -> usize {
        self.snapshot_requests.get(&group).map_or(0, BTreeSet::len)
            + self.idle_after.iter().filter(|(of, _)| *of == group).count()
    }
}

/// What the message asks to have ordered.
pub(crate) fn command_in(message: &Message) -> Option<Command> {
    match message {
        Message::Dbft(rota_dbft::Message { body: GroupMessage::Order(command), .. }) => {
            codec::unpack(command).ok()
        }
        _ => None,
    }
}
