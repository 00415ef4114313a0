//! The clients that wait for replies. All of this is soft state: a client that hears nothing asks
//! again.
//!
//! **Ordered commands.** A client sends its command to every replica, and needs replies from a
//! quorum. The leader's block can reach a replica before the client's own copy does, so the latest
//! commands that committed with no known client are remembered for a while, with their replies.
//!
//! **Read-only requests** skip consensus, as in PBFT, and are answered from the current state. They
//! wait in a fair queue with a quota for each caller. A caller whose read was expensive is
//! throttled, and a query that answers "not yet", such as a watch, joins the `sleepers`. A read that would
//! wait for the device is `parked`, and comes back to the queue when a job has fetched its nodes.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{
    Config, Digest, FairQueue, FairQuota, Group, LinkId, Misses, Peer, PublicKey, Recipient,
    Ticket, Time,
};

use super::GroupIo;
use super::parked::Parked;
use super::sleepers::{LONGEST_WAIT, MAX_READS_BYTES, Read, Sleepers};
use crate::executor::{Answer, Cost, Effects};
use crate::message::{GroupMessage, ReplyDigest};
use crate::request::{Outcome, Reply, Request, RequestId};

/// The most committed commands whose clients are remembered until execution. It is more than fit in
/// the blocks of one turn of execution.
const MAX_AWAITED: usize = 1 << 16;
/// The most commands that are remembered in case their client's copy is still to come.
const MAX_UNCLAIMED: usize = 1024;
/// Longer replies to an unclaimed command are not kept. Its client's copy is then ordered again.
const MAX_KEPT_REPLY_BYTES: usize = 16 << 10;
/// A caller whose read cost more than a turn is throttled for about twice as long as the read took,
/// so that no caller can have most of a node's time.
const THROTTLE_PER_BYTE: Duration = Duration::from_nanos(60);
/// The most reads in one turn, after which other work gets a turn.
const READS_AT_ONCE: usize = 1024;
/// The most that one turn of reads may cost, and the size of one message of replies.
const REPLY_BYTES: usize = 1 << 20;

/// The pause of a caller that has made an expensive read.
struct Throttle {
    since: Time,
    until: Time,
    /// The caller's reads that came up during the pause. They keep their share of `reads_room`, and
    /// a retransmission of one is dropped.
    held: BTreeMap<(LinkId, RequestId), Read>,
}

/// A command that has committed before its client's own copy of it arrived.
enum Unclaimed {
    Committed,
    /// With the block that the replies name, if their bundle has asked for that.
    Executed(Option<Digest>, Vec<Reply>),
}

/// The clients that wait for one instance's replies.
#[derive(Default)]
pub(super) struct Callers {
    /// The commands that have committed and whose clients wait for them to be executed.
    awaited: BTreeMap<Digest, LinkId>,
    /// The latest commands that committed before their client's own copy arrived.
    unclaimed: BTreeMap<Digest, Unclaimed>,
    /// The keys of `unclaimed`, oldest first, for eviction.
    order: VecDeque<Digest>,
    reads: FairQueue<PublicKey, Read>,
    reads_room: FairQuota<PublicKey, MAX_READS_BYTES>,
    sleepers: Sleepers,
    throttled: BTreeMap<PublicKey, Throttle>,
    /// The reads that wait for a tentative block to be decided. They keep their share of `reads_room`.
    blocked: BTreeMap<(LinkId, RequestId), Read>,
    /// When the first of them came.
    blocked_since: Option<Time>,
    /// These too keep their share of `reads_room`.
    parked: Parked,
}

impl Callers {
    /// The connections of the clients that wait for anything here.
    pub fn links(&self) -> impl Iterator<Item = LinkId> + '_ {
        let reads = self.reads.iter().chain(self.sleepers.reads());
        let held = self.held().chain(self.blocked.keys().copied()).map(|(link, _)| link);
        self.awaited.values().copied().chain(reads.map(|read| read.link)).chain(held)
    }

    /// The reads of throttled callers, and those that wait for the device.
    pub fn held(&self) -> impl Iterator<Item = (LinkId, RequestId)> + '_ {
        self.throttled
            .values()
            .flat_map(|throttle| throttle.held.keys().copied())
            .chain(self.parked.ids())
    }

    /// When the oldest wait of those reads began.
    pub fn oldest_held(&self) -> Option<Time> {
        self.throttled
            .values()
            .filter(|throttle| !throttle.held.is_empty())
            .map(|throttle| throttle.since)
            .chain(self.parked.oldest())
            .min()
    }

    /// Notes that `command` has committed. `link` is its client's connection, if the pool knew of
    /// one.
    pub fn committed(&mut self, command: Digest, link: Option<LinkId>) {
        if let Some(link) = link {
            return self.wait(command, link);
        }
        self.unclaimed.entry(command).or_insert_with(|| {
            self.order.push_back(command);
            Unclaimed::Committed
        });
        if self.order.len() > MAX_UNCLAIMED {
            self.order.pop_front().and_then(|oldest| self.unclaimed.remove(&oldest));
        }
    }

    fn wait(&mut self, command: Digest, link: LinkId) {
        if self.awaited.len() >= MAX_AWAITED {
            // Only a replica without a state gets here, and the others have answered long ago.
            self.awaited.clear();
        }
        self.awaited.insert(command, link);
    }

    /// Whether a command committed before this copy of it came from its client. If so, the client
    /// gets the replies, now or after execution, and the command need not be ordered again.
    pub fn has_overtaken(&mut self, command: Digest, link: LinkId, io: &mut GroupIo) -> bool {
        match self.unclaimed.get(&command) {
            Some(Unclaimed::Executed(block, replies)) => send(link, *block, replies.clone(), io),
            Some(Unclaimed::Committed) => self.wait(command, link),
            None => return self.awaited.contains_key(&command),
        }
        true
    }

    /// Sends the replies to an executed command, or keeps them if its client has yet to show up.
    pub fn answer(
        &mut self,
        command: Digest,
        block: Option<Digest>,
        replies: Vec<Reply>,
        io: &mut GroupIo,
    ) {
        let is_short = replies.iter().map(|reply| reply.outcome.bytes()).sum::<usize>()
            <= MAX_KEPT_REPLY_BYTES;
        let was_unclaimed = self.unclaimed.remove(&command).is_some();
        match self.awaited.remove(&command) {
            Some(link) => send(link, block, replies, io),
            None if was_unclaimed && is_short => {
                drop(self.unclaimed.insert(command, Unclaimed::Executed(block, replies)))
            }
            None => {}
        }
    }

    /// Drops a committed command whose replies have been sent tentatively.
    pub fn forget(&mut self, command: Digest) {
        self.awaited.remove(&command);
        self.unclaimed.remove(&command);
    }

    pub fn has_queued_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    /// How many reads wait for a tentative block.
    pub fn blocked_reads(&self) -> usize {
        self.blocked.len()
    }

    pub fn blocked_since(&self) -> Option<Time> {
        self.blocked_since
    }

    /// Queues the blocked reads again, after a committed block has been applied.
    pub fn unblock_reads(&mut self) {
        self.blocked_since = None;
        for read in std::mem::take(&mut self.blocked).into_values() {
            self.reads.push(read.caller, read.request.bytes(), read);
        }
    }

    /// Queues the parked reads again whose nodes have been fetched, and returns whether there are any.
    pub fn unpark_reads(&mut self, tickets: &[Ticket]) -> bool {
        let reads = tickets.iter().filter_map(|&ticket| self.parked.take(ticket));
        reads.map(|read| self.reads.push(read.caller, read.request.bytes(), read)).count() > 0
    }

    /// A retransmission of a blocked read is dropped.
    fn block(&mut self, read: Read, now: Time) {
        if let Entry::Vacant(place) = self.blocked.entry((read.link, read.request.id))
            && self.reads_room.take(read.caller, read.request.bytes())
        {
            place.insert(read);
            self.blocked_since.get_or_insert(now);
        }
    }

    /// Queues the requests that are within limits and for items in this group's arc.
    pub fn handle_reads(
        &mut self,
        peer: &Peer,
        requests: Vec<Request>,
        wants_digest: bool,
        group: &Group,
        now: Time,
    ) {
        let mut ours = None;
        // A run of reads of one item has its name hashed once.
        let is_ours = |request: &Request| {
            if ours.as_ref() != Some(&request.name) {
                ours = group.arc.contains(request.key()).then(|| request.name.clone());
            }
            ours.is_some()
        };
        for request in requests.into_iter().filter(Request::is_within_limits).filter(is_ours) {
            self.enqueue(Read {
                link: peer.link,
                caller: peer.key,
                credential: peer.credential_id(),
                request,
                wants_digest,
                expires: now + LONGEST_WAIT,
                attempts: 0,
            });
        }
    }

    /// Drops the read if its caller's quota is used up.
    fn enqueue(&mut self, read: Read) {
        if self.reads_room.take(read.caller, read.request.bytes()) {
            self.reads.push(read.caller, read.request.bytes(), read);
        }
    }

    fn dequeue(&mut self) -> Option<Read> {
        self.reads
            .pop()
            .inspect(|read| self.reads_room.give_back(read.caller, read.request.bytes()))
    }

    /// Queues again the sleeping queries that a committed block may concern, but for those that have expired.
    pub fn wake_queries(&mut self, effects: &mut Effects, now: Time) {
        let mut woken = Vec::new();
        for item in std::mem::take(&mut effects.changed) {
            woken.append(&mut self.sleepers.wake_all(item));
        }
        for (item, written) in std::mem::take(&mut effects.written) {
            woken.append(&mut self.sleepers.wake_for(item, written));
        }
        woken.into_iter().filter(|read| now < read.expires).for_each(|read| self.enqueue(read));
    }

    /// Runs one turn of reads. If `answer` has added to the misses, it gives only what it has cost.
    pub fn serve(
        &mut self,
        config: &Config,
        is_blocked: impl Fn(&Request) -> bool,
        answer: impl Fn(PublicKey, &Request, Option<&mut Misses>, &GroupIo) -> Result<Answer, Cost>,
        io: &mut GroupIo,
    ) {
        self.sleepers.expire(io);
        let (mut replies, mut bytes) = (BTreeMap::<LinkId, Vec<Reply>>::new(), 0);
        let mut digests = BTreeMap::<LinkId, Vec<ReplyDigest>>::new();
        for (caller, throttle) in
            self.throttled.extract_if(.., |_, throttle| io.is_due(throttle.until))
        {
            throttle
                .held
                .into_values()
                .for_each(|it| self.reads.push(caller, it.request.bytes(), it));
        }
        // Back-pressure: while replies pile up unsent, no more are made.
        for _ in 0..if io.is_congested { 0 } else { READS_AT_ONCE } {
            let Some(mut read) = (bytes < REPLY_BYTES).then(|| self.dequeue()).flatten() else {
                break;
            };
            // [S39] A watch may have slept, or any read have waited, since before its caller's revocation.
            // [S66] Or since before a rotation that has ended its credential.
            let has_ended = read.credential.is_some_and(|id| config.has_ended(id));
            if (config.body().revoked.contains_key(&read.caller) || has_ended)
                && !config.lists(read.caller)
            {
                continue;
            }
            if let Some(throttle) = self.throttled.get_mut(&read.caller) {
                let (caller, bytes) = (read.caller, read.request.bytes());
                if let Entry::Vacant(place) = throttle.held.entry((read.link, read.request.id))
                    && self.reads_room.take(caller, bytes)
                {
                    place.insert(read);
                    io.wake_at(throttle.until);
                }
                continue;
            }
            if is_blocked(&read.request) {
                self.block(read, io.now);
                continue;
            }
            // A retransmission of a parked read is dropped.
            if self.parked.contains(&read) {
                continue;
            }
            let mut misses = Misses::after(read.attempts);
            let answer = answer(read.caller, &read.request, misses.as_mut(), io);
            let Cost { total, work } = answer.as_ref().map_or_else(|&cost| cost, Answer::costs);
            bytes += total;
            self.reads.charge(read.caller, total);
            // Only the work beyond the reply counts. The network charges for a reply that is sent.
            if work >= REPLY_BYTES {
                let (since, until) = (io.now, io.now + THROTTLE_PER_BYTE * work as u32);
                self.throttled
                    .insert(read.caller, Throttle { since, until, held: BTreeMap::new() });
            }
            let Ok(Answer { reply, interest, .. }) = answer else {
                if self.reads_room.take(read.caller, read.request.bytes()) {
                    self.parked.add(read, misses.unwrap_or_default(), io);
                }
                continue;
            };
            read.attempts = 0;
            if reply.outcome == Outcome::NotYet {
                self.sleepers.add(read, interest);
            } else if let Some(digest) =
                read.wants_digest.then(|| ReplyDigest::of(&reply)).flatten()
            {
                digests.entry(read.link).or_default().push(digest);
            } else {
                replies.entry(read.link).or_default().push(reply);
            }
        }
        for (link, digests) in digests {
            io.send(Recipient::Link(link), GroupMessage::Digests(digests));
        }
        replies.into_iter().for_each(|(link, replies)| send(link, None, replies, io));
        if !self.reads.is_empty() {
            let soon = io.now + Duration::from_millis(1);
            io.wake_at(soon);
        }
    }
}

/// Sends replies, with the `block` that they come from if their client compares blocks.
pub(super) fn send(link: LinkId, block: Option<Digest>, replies: Vec<Reply>, io: &mut GroupIo) {
    for replies in crate::request::in_batches(replies, REPLY_BYTES, |reply| reply.outcome.bytes()) {
        let message = match block {
            Some(block) => GroupMessage::BlockReplies { block, replies },
            None => GroupMessage::Replies(replies),
        };
        io.send(Recipient::Link(link), message);
    }
}
