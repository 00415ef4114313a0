//! The commands that have passed the gate and wait to be ordered, oldest first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, LinkId, PublicKey, Time, codec};

use super::GroupIo;
use super::gate::MAX_COMMAND_BYTES;
use crate::message::GroupMessage;
use crate::request::Command;

/// Past these a command is dropped, and its author sends it again. A member's have room of their
/// own, so clients cannot make the leader drop what its followers hold it to.
const MAX_BYTES_FROM_CLIENTS: usize = 32 << 20;
const MAX_BYTES_PER_SENDER: usize = 16 << 20;
/// How long a command waits before the leader is sent it, in case that never had it.
const FORWARD: Duration = Duration::from_millis(200);

struct Waiting {
    id: Digest,
    command: Bytes,
    sender: PublicKey,
    /// Of the client that waits for the replies.
    link: Option<LinkId>,
    since: Time,
}

#[derive(Default)]
pub(super) struct Pool {
    queue: BTreeMap<u64, Waiting>,
    places: BTreeMap<Digest, u64>,
    arrivals: u64,
    bytes: usize,
    bytes_by_sender: BTreeMap<PublicKey, usize>,
    /// What the leader was last sent and has yet to commit.
    forwarded: BTreeSet<Digest>,
    /// When it last committed all of that. It cannot be blamed for what it had not been sent before.
    excused: Time,
    next_forward: Time,
}

impl Pool {
    pub fn contains(&self, id: Digest) -> bool {
        self.places.contains_key(&id)
    }

    /// Whether the command is here already. If so, it learns of any client that waits for it.
    pub fn attach(&mut self, id: Digest, link: Option<LinkId>) -> bool {
        let waiting = self.places.get(&id).and_then(|place| self.queue.get_mut(place));
        waiting.map(|waiting| waiting.link = link.or(waiting.link)).is_some()
    }

    pub fn insert(&mut self, command: Bytes, sender: PublicKey, link: Option<LinkId>, now: Time) {
        let from_sender = self.bytes_by_sender.get(&sender).copied().unwrap_or(0);
        let has_room = from_sender + command.len() <= MAX_BYTES_PER_SENDER
            && (link.is_none() || self.bytes + command.len() <= MAX_BYTES_FROM_CLIENTS);
        let id = Command::id(&command);
        if has_room && !self.contains(id) {
            self.arrivals += 1;
            self.bytes += command.len();
            self.bytes_by_sender.insert(sender, from_sender + command.len());
            self.places.insert(id, self.arrivals);
            self.queue.insert(self.arrivals, Waiting { id, command, sender, link, since: now });
        }
    }

    pub fn insert_own(&mut self, command: Bytes, me: PublicKey, now: Time) {
        self.insert(command, me, None, now);
    }

    /// Returns the link of the client that waits for it.
    pub fn committed(&mut self, id: Digest, now: Time) -> Option<LinkId> {
        if self.forwarded.remove(&id) && self.forwarded.is_empty() {
            self.excused = now;
        }
        self.remove(id)
    }

    fn remove(&mut self, id: Digest) -> Option<LinkId> {
        let Waiting { command, sender, link, .. } = self.queue.remove(&self.places.remove(&id)?)?;
        self.bytes -= command.len();
        let left = self.bytes_by_sender.remove(&sender).unwrap_or(0) - command.len();
        self.bytes_by_sender.extend((left > 0).then_some((sender, left)));
        link
    }

    pub fn retain(&mut self, mut is_allowed: impl FnMut(&[u8]) -> bool) {
        let refused = self.queue.values().filter(|waiting| !is_allowed(&waiting.command));
        for id in refused.map(|waiting| waiting.id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> + '_ {
        self.queue.values().filter_map(|waiting| waiting.link)
    }

    pub fn waiting_since(&self) -> Option<Time> {
        self.queue.values().next().map(|waiting| waiting.since.max(self.excused))
    }

    pub fn propose(&self, in_flight: &[Bytes]) -> Option<Bytes> {
        self.waiting_since()?;
        let proposed = in_flight.iter().filter_map(|payload| Command::list(payload)).flatten();
        let proposed: BTreeSet<_> = proposed.map(|command| Command::id(&command)).collect();
        let batch =
            one_block(self.queue.values().filter(|waiting| !proposed.contains(&waiting.id)));
        (!batch.is_empty()).then(|| codec::pack(&batch))
    }

    pub fn forward(&mut self, leader: PublicKey, me: PublicKey, io: &mut GroupIo) {
        let Some(oldest) = self.waiting_since() else { return };
        if io.is_due(oldest + FORWARD) && io.every(FORWARD, &mut self.next_forward) {
            let overdue = one_block(
                self.queue.values().take_while(|waiting| io.now >= waiting.since + FORWARD),
            );
            self.forwarded.retain(|id| self.places.contains_key(id));
            if self.forwarded.is_empty() {
                self.forwarded = overdue.iter().map(|command| Command::id(command)).collect();
            }
            for command in overdue.into_iter().filter(|_| leader != me) {
                io.send(leader, GroupMessage::Order(command));
            }
        }
    }
}

/// As many as fit in a block, with the length before each.
fn one_block<'a>(commands: impl Iterator<Item = &'a Waiting>) -> Vec<Bytes> {
    let mut room = MAX_COMMAND_BYTES + 8;
    let fitting = commands.map_while(|waiting| {
        room = room.checked_sub(waiting.command.len() + 8)?;
        Some(waiting.command.clone())
    });
    fitting.collect()
}
