//! Who waits for which reply. All of this may be forgotten: a client that hears nothing asks again.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rota_core::{Digest, FairQueue, FairQuota, Group, LinkId, Peer, PublicKey, Recipient, Time};

use super::GroupIo;
use crate::message::GroupMessage;
use crate::request::{Outcome, Reply, Request, RequestId};

/// More than fit in the blocks of one turn of execution.
const MAX_AWAITED: usize = 1 << 16;
const MAX_UNCLAIMED: usize = 1024;
const MAX_KEPT_REPLY_BYTES: usize = 16 << 10;
/// For the reads that wait for the replica, and again for those that wait for their item.
const MAX_READS_BYTES: usize = 16 << 20;
/// A caller whose read cost more than a turn rests for about twice as long as that took, and its reads
/// are held meanwhile. So no caller can have most of a node's time.
const REST_PER_BYTE: Duration = Duration::from_nanos(60);
/// Of one turn of reading, after which other work gets a turn.
const READS_AT_ONCE: usize = 1024;
/// A query that waits for its item is dropped unless its client repeats it within this time.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// Replies are let out this much at a time, and put into messages of this size.
const REPLY_BYTES: usize = 1 << 20;

struct Read {
    link: LinkId,
    caller: PublicKey,
    request: Request,
    expires: Time,
}

struct Rest {
    since: Time,
    until: Time,
    /// They keep their room among the `reads`. A repeat is dropped.
    held: BTreeMap<(LinkId, RequestId), Read>,
}

#[derive(Default)]
pub(super) struct Callers {
    /// The commands that have committed and whose clients wait for them to be executed.
    awaited: BTreeMap<Digest, LinkId>,
    /// The latest that the leader's copy brought before the client's, with their replies if any.
    unclaimed: BTreeMap<Digest, Option<Vec<Reply>>>,
    order: VecDeque<Digest>,
    reads: FairQueue<PublicKey, Read>,
    reads_room: FairQuota<PublicKey, MAX_READS_BYTES>,
    /// The queries that answered "not yet", by item.
    sleeping: BTreeMap<Digest, BTreeMap<(LinkId, RequestId), Read>>,
    sleeping_room: FairQuota<PublicKey, MAX_READS_BYTES>,
    next_expiry: Time,
    resting: BTreeMap<PublicKey, Rest>,
}

impl Callers {
    /// Of all who wait.
    pub fn links(&self) -> impl Iterator<Item = LinkId> + '_ {
        let reads = self.reads.iter().chain(self.sleeping.values().flat_map(BTreeMap::values));
        let held = self.held().map(|(link, _)| link);
        self.awaited.values().copied().chain(reads.map(|read| read.link)).chain(held)
    }

    /// The reads of callers that rest.
    pub fn held(&self) -> impl Iterator<Item = (LinkId, RequestId)> + '_ {
        self.resting.values().flat_map(|rest| rest.held.keys().copied())
    }

    pub fn oldest_held(&self) -> Option<Time> {
        self.resting.values().filter(|rest| !rest.held.is_empty()).map(|rest| rest.since).min()
    }

    pub fn committed(&mut self, command: Digest, link: Option<LinkId>) {
        if let Some(link) = link {
            return self.wait(command, link);
        }
        self.unclaimed.entry(command).or_insert_with(|| {
            self.order.push_back(command);
            None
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

    /// Whether a client's command has committed already. If so, the client gets its replies.
    pub fn has_overtaken(&mut self, command: Digest, link: LinkId, io: &mut GroupIo) -> bool {
        match self.unclaimed.get(&command) {
            Some(Some(replies)) => send(link, replies.clone(), io),
            Some(None) => self.wait(command, link),
            None => return self.awaited.contains_key(&command),
        }
        true
    }

    pub fn answer(&mut self, command: Digest, replies: Vec<Reply>, io: &mut GroupIo) {
        let is_short = replies.iter().map(|reply| reply.outcome.bytes()).sum::<usize>()
            <= MAX_KEPT_REPLY_BYTES;
        let was_unclaimed = self.unclaimed.remove(&command).is_some();
        match self.awaited.remove(&command) {
            Some(link) => send(link, replies, io),
            None if was_unclaimed && is_short => {
                drop(self.unclaimed.insert(command, Some(replies)))
            }
            None => {}
        }
    }

    pub fn handle_reads(&mut self, peer: &Peer, requests: Vec<Request>, group: &Group, now: Time) {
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
                request,
                expires: now + LONGEST_WAIT,
            });
        }
    }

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

    /// Has the queries that wait for these items asked again.
    pub fn stir(&mut self, items: BTreeSet<Digest>, now: Time) {
        let stirred: Vec<_> = items.iter().filter_map(|item| self.sleeping.remove(item)).collect();
        for read in stirred.into_iter().flat_map(BTreeMap::into_values) {
            self.sleeping_room.give_back(read.caller, read.request.bytes());
            if now < read.expires {
                self.enqueue(read);
            }
        }
    }

    pub fn serve(
        &mut self,
        answer: impl Fn(PublicKey, &Request, &GroupIo) -> (Reply, usize),
        io: &mut GroupIo,
    ) {
        if !self.sleeping.is_empty() && io.every(LONGEST_WAIT, &mut self.next_expiry) {
            let is_stale =
                |reads: &BTreeMap<_, Read>| reads.values().any(|read| io.now >= read.expires);
            let stale =
                self.sleeping.iter().filter(|(_, reads)| is_stale(reads)).map(|(&item, _)| item);
            self.stir(stale.collect(), io.now);
        }
        let (mut replies, mut bytes) = (BTreeMap::<LinkId, Vec<Reply>>::new(), 0);
        for (caller, rest) in self.resting.extract_if(.., |_, rest| io.is_due(rest.until)) {
            rest.held.into_values().for_each(|it| self.reads.push(caller, it.request.bytes(), it));
        }
        for _ in 0..if io.is_congested { 0 } else { READS_AT_ONCE } {
            let Some(read) = (bytes < REPLY_BYTES).then(|| self.dequeue()).flatten() else { break };
            if let Some(rest) = self.resting.get_mut(&read.caller) {
                let (caller, bytes) = (read.caller, read.request.bytes());
                if let Entry::Vacant(place) = rest.held.entry((read.link, read.request.id))
                    && self.reads_room.take(caller, bytes)
                {
                    place.insert(read);
                    io.wake_at(rest.until);
                }
                continue;
            }
            let (reply, cost) = answer(read.caller, &read.request, io);
            bytes += cost;
            self.reads.charge(read.caller, cost);
            if let work @ REPLY_BYTES.. = cost - reply.outcome.bytes() {
                let (since, until) = (io.now, io.now + REST_PER_BYTE * work as u32);
                self.resting.insert(read.caller, Rest { since, until, held: BTreeMap::new() });
            }
            if reply.outcome == Outcome::NotYet {
                self.put_to_sleep(read);
            } else {
                replies.entry(read.link).or_default().push(reply);
            }
        }
        replies.into_iter().for_each(|(link, replies)| send(link, replies, io));
        if !self.reads.is_empty() {
            let soon = io.now + Duration::from_millis(1);
            io.wake_at(soon);
        }
    }

    fn put_to_sleep(&mut self, read: Read) {
        if self.sleeping_room.take(read.caller, read.request.bytes()) {
            let reads = self.sleeping.entry(read.request.key()).or_default();
            if let Some(repeated) = reads.insert((read.link, read.request.id), read) {
                self.sleeping_room.give_back(repeated.caller, repeated.request.bytes());
            }
        }
    }
}

fn send(link: LinkId, replies: Vec<Reply>, io: &mut GroupIo) {
    for replies in crate::request::in_batches(replies, REPLY_BYTES, |reply| reply.outcome.bytes()) {
        io.send(Recipient::Link(link), GroupMessage::Replies(replies));
    }
}
