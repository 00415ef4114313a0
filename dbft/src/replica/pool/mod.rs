//! The mempool: the commands that have passed the gate and wait to be ordered.
//!
//! - **Fair batching.** Each sender has a queue of its own, and a block takes a quantum from each
//!   queue in round robin, so a flooder delays only itself. A command stands in the queue of
//!   everyone who sent it, so nobody can delay another's command by sending it first behind a
//!   backlog.
//! - **Back-pressure.** A sender that has used up its room has further commands dropped, and
//!   retransmits them.
//! - **Censorship resistance.** A follower forwards what is `overdue` to the leader, and times out
//!   if the leader does not commit that.
//! - **Large blocks.** While many clients are busy, the leader is `gathering` their commands.
//! - **Few signature checks.** A bundle from its own author stays `unchecked` until it is passed on.
//!
//! Commands stay in the pool until they commit, so a view change loses none.

mod gathering;
mod overdue;
mod sample;
mod unchecked;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, LinkId, PublicKey, Time, codec};

use self::overdue::Overdue;
pub(super) use self::sample::Sample;
use self::unchecked::Unchecked;
pub use self::unchecked::{Check, Verdicts};
use super::gate::MAX_COMMAND_BYTES;
use crate::command_ids::CommandIds;
use crate::request::{Command, RequestId};

/// The room for clients. A client gets no more than it leaves free, but always one command.
const MAX_BYTES: usize = 32 << 20;
/// Each member's own room. Without it, clients could fill the leader's pool and make it drop a
/// command that a follower has forwarded, and that follower would then blame an honest leader.
const MAX_BYTES_PER_MEMBER: usize = 16 << 20;
/// A sender's part of one block ends with the command that brings it to this many requests.
const QUANTUM: usize = 512;

/// A command in the pool.
pub(super) struct Arrival {
    pub id: Digest,
    pub command: Bytes,
    /// What the command counts for against its sender's quantum.
    pub weight: usize,
    /// Who sent it first.
    pub sender: PublicKey,
    /// The connection of the client that waits for the replies. A member waits for none.
    pub link: Option<LinkId>,
    /// When it arrived.
    pub since: Time,
    /// The ids of a bundle's requests, to acknowledge them if they are slow.
    pub requests: Vec<RequestId>,
}

impl Arrival {
    fn own(command: &Command, me: PublicKey, now: Time) -> Self {
        let (weight, command) = (command.weight_by(|_| 1), codec::pack(command));
        Self {
            id: Command::id(&command),
            command,
            weight,
            sender: me,
            link: None,
            since: now,
            requests: Vec::new(),
        }
    }
}

/// One sender's queue.
struct SenderQueue {
    /// When the queue was created or last served, by `Pool::events`. The lowest goes first.
    turn: u64,
    bytes: usize,
    /// Its commands, as keys of `Pool::queue`.
    places: BTreeSet<u64>,
}

#[derive(Default)]
pub(super) struct Pool {
    /// Every command by its *place*, a number that rises with each arrival.
    queue: BTreeMap<u64, Arrival>,
    /// For each place, the later senders of the same command, in whose queues it stands too.
    later_senders: BTreeMap<u64, Vec<PublicKey>>,
    places: BTreeMap<Digest, u64>,
    /// The places of the commands that a client waits for.
    of_clients: BTreeSet<u64>,
    senders: BTreeMap<PublicKey, SenderQueue>,
    /// A logical clock, which numbers places and turns.
    events: u64,
    /// The sum over all senders' queues, so a command counts once for each of its senders.
    bytes: usize,
    /// How many commands have come since this replica's latest proposal.
    arrivals: usize,
    overdue: Overdue,
    unchecked: Unchecked,
}

impl Pool {
    pub fn contains(&self, id: Digest) -> bool {
        self.places.contains_key(&id)
    }

    /// The connection of the client that waits for a command, if that is known.
    pub fn link_of(&self, id: Digest) -> Option<LinkId> {
        self.queue.get(self.places.get(&id)?)?.link
    }

    /// The encoded command with this id.
    pub fn get(&self, id: Digest) -> Option<&Bytes> {
        Some(&self.queue.get(self.places.get(&id)?)?.command)
    }

    /// Returns whether the command is here already. If so it joins `sender`'s queue too, and `link`
    /// is noted as that of its client.
    pub fn repeat(&mut self, id: Digest, sender: PublicKey, link: Option<LinkId>) -> bool {
        let Some(&place) = self.places.get(&id) else { return false };
        let Some(waiting) = self.queue.get_mut(&place) else { return false };
        waiting.link = link.or(waiting.link);
        self.of_clients.extend(link.map(|_| place));
        let bytes = waiting.command.len();
        let is_queued =
            self.senders.get(&sender).is_some_and(|queued| queued.places.contains(&place));
        if !is_queued && self.has_room(sender, link, bytes) {
            self.later_senders.entry(place).or_default().push(sender);
            self.enqueue(sender, place, bytes);
        }
        true
    }

    /// Adds a command that this replica has made. A faulty member may have sent the same bytes
    /// first, at the end of a long queue, so the command joins this replica's queue in any case.
    pub fn insert_own(&mut self, command: &Command, me: PublicKey, now: Time) {
        let arrival = Arrival::own(command, me, now);
        if !self.repeat(arrival.id, me, None) {
            self.insert(arrival);
        }
    }

    /// Adds a new command, or drops it if its sender has no room.
    pub fn insert(&mut self, arrival: Arrival) {
        let Arrival { id, sender, link, .. } = arrival;
        if !self.contains(id) && self.has_room(sender, link, arrival.command.len()) {
            self.events += 1;
            self.arrivals = self.arrivals.saturating_add(1);
            self.overdue.add(self.events, &arrival, self.bytes);
            self.enqueue(sender, self.events, arrival.command.len());
            self.places.insert(id, self.events);
            self.of_clients.extend(link.map(|_| self.events));
            self.queue.insert(self.events, arrival);
        }
    }

    fn bytes_of(&self, sender: PublicKey) -> usize {
        self.senders.get(&sender).map_or(0, |queued| queued.bytes)
    }

    /// Whether `sender` may add so many `bytes`. A sender with no `link` is a member.
    fn has_room(&self, sender: PublicKey, link: Option<LinkId>, bytes: usize) -> bool {
        match self.bytes_of(sender) {
            0 => true,
            own if link.is_none() => own + bytes <= MAX_BYTES_PER_MEMBER,
            own => own + bytes + self.bytes <= MAX_BYTES,
        }
    }

    fn enqueue(&mut self, sender: PublicKey, place: u64, bytes: usize) {
        let new = || SenderQueue { turn: self.events, bytes: 0, places: BTreeSet::new() };
        let queued = self.senders.entry(sender).or_insert_with(new);
        queued.bytes += bytes;
        queued.places.insert(place);
        self.bytes += bytes;
    }

    /// Takes a command out of all queues. Each queue that it headed has had its turn, and goes to
    /// the back of the round robin.
    fn remove(&mut self, id: Digest) -> Option<Arrival> {
        let place = self.places.remove(&id)?;
        let arrival = self.queue.remove(&place)?;
        self.overdue.remove(place, &arrival);
        self.of_clients.remove(&place);
        self.unchecked.remove(place);
        self.events += 1;
        for sender in
            self.later_senders.remove(&place).into_iter().flatten().chain([arrival.sender])
        {
            let Some(queued) = self.senders.get_mut(&sender) else { continue };
            if queued.places.first() == Some(&place) {
                queued.turn = self.events;
            }
            queued.places.remove(&place);
            queued.bytes -= arrival.command.len();
            self.bytes -= arrival.command.len();
            if queued.places.is_empty() {
                self.senders.remove(&sender);
            }
        }
        // A queue that outlived its commands would hold room for ever.
        assert_eq!(
            self.queue.is_empty(),
            self.senders.is_empty(),
            "senders' queues match the pool"
        );
        Some(arrival)
    }

    /// Removes a command that has committed. Returns its client's connection and when it arrived,
    /// if a client waits for it.
    pub fn committed(&mut self, id: Digest, now: Time) -> Option<(LinkId, Time)> {
        self.overdue.note_commit(id, now);
        self.remove(id).and_then(|arrival| Some((arrival.link?, arrival.since)))
    }

    /// Drops the commands that are no longer allowed.
    pub fn retain(&mut self, mut is_allowed: impl FnMut(&[u8]) -> bool) {
        let refused = self.queue.values().filter(|waiting| !is_allowed(&waiting.command));
        for id in refused.map(|waiting| waiting.id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    /// The connections of the clients that wait.
    pub fn links(&self) -> impl Iterator<Item = LinkId> + '_ {
        self.queue.values().filter_map(|waiting| waiting.link)
    }

    /// When the command that has waited longest arrived.
    pub fn oldest(&self) -> Option<Time> {
        self.queue.values().next().map(|waiting| waiting.since)
    }

    /// The clients' requests that have been here for at least `time`.
    pub fn waiting_for(
        &self,
        time: Duration,
        now: Time,
    ) -> impl Iterator<Item = (LinkId, RequestId)> + '_ {
        let slow = self.queue.values().take_while(move |waiting| waiting.since + time <= now);
        slow.flat_map(|it| it.requests.iter().filter_map(|&request| Some((it.link?, request))))
    }

    /// The payload of the next block, without the commands that the `in_flight` payloads have.
    /// \[S51\] It has only checked bundles, since a follower that got no copy from the client goes by the signature.
    pub fn propose(&self, in_flight: &[Bytes], ids: &mut CommandIds) -> Option<Bytes> {
        self.oldest()?;
        let proposed = in_flight.iter().filter_map(|payload| ids.list(payload)).flatten();
        let proposed: BTreeSet<_> = proposed.map(|(id, _)| id).collect();
        let is_wanted =
            |waiting: &Arrival| !proposed.contains(&waiting.id) && self.is_checked(waiting.id);
        let mut batch = self.one_block(is_wanted).peekable();
        batch.peek()?;
        Some(ids.pack(batch.map(|waiting| (waiting.id, &waiting.command))))
    }

    /// Picks a quantum of wanted commands from each sender in turn, as far as they fit in one
    /// block. Each command is allowed 8 bytes for its encoded length.
    fn one_block(&self, is_wanted: impl Fn(&Arrival) -> bool) -> impl Iterator<Item = &Arrival> {
        let mut senders: Vec<_> = self.senders.values().collect();
        senders.sort_by_key(|queued| queued.turn);
        let (mut block, mut taken, mut room) = (Vec::new(), BTreeSet::new(), MAX_COMMAND_BYTES + 8);
        for queued in senders {
            let waiting = queued.places.iter().filter_map(|place| self.queue.get(place));
            let quantum: Vec<_> =
                one_quantum(waiting.filter(|w| is_wanted(w) && !taken.contains(&w.id))).collect();
            for waiting in quantum {
                let Some(left) = room.checked_sub(waiting.command.len() + 8) else { break };
                room = left;
                taken.insert(waiting.id);
                block.push(waiting);
            }
        }
        block.into_iter()
    }
}

/// The first of `commands`, up to and including the one that fills a quantum.
fn one_quantum<'a>(
    commands: impl Iterator<Item = &'a Arrival>,
) -> impl Iterator<Item = &'a Arrival> {
    commands.scan(0, |weight, waiting| {
        (std::mem::replace(weight, *weight + waiting.weight) < QUANTUM).then_some(waiting)
    })
}

#[cfg(test)]
mod tests;
