//! The client's side: sends each phase of each call to its group until a quorum has answered.
//!
//! `phase` holds the protocol itself. Whoever drives this calls it only while holding a lease.

mod census;
mod phase;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rota_core::trie::Gap;
use rota_core::{
    Author, ClusterId, Config, Digest, Epoch, Group, Latency, PublicKey, Refusal, Span, Time,
};

use self::phase::{Phase, Step};
use crate::item::{Checker, MAX_SEALED, Unsigned};
use crate::message::{Message, Reply, Request};
use crate::{Head, Io, Item, Keys, ObjectName};

const MAX_SUSPECTS: usize = 1024;

#[derive(Clone, Debug)]
pub enum Call {
    PutChunk(Bytes),
    GetChunk(Digest),
    /// `None` deletes.
    PutObject(ObjectName, Option<Bytes>),
    GetObject(Digest),
    /// As `GetObject`, with its signatures.
    CopyObject(Digest),
    /// An object from a backup of that cluster.
    RestoreObject(ClusterId, Box<Head>, Bytes),
    List(Span),
}

#[derive(Clone, Debug)]
pub enum Found {
    /// A write finds nothing.
    Value(Option<Bytes>),
    Object(Item),
    /// Every key with a completed write in the span, which starts where the call's did, and perhaps
    /// others. `None` if there are too many.
    Keys(Span, Option<Keys>),
    /// A restore has left the object alone, since its writers have given it another value.
    Kept,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Refused(Refusal),
    /// This writer has signed the highest version that the epoch allows.
    Frozen(PublicKey),
}

type Outcome = Result<Found, Failure>;

/// \[S17\] One try at one phase, within one group. Replies to another try carry another id.
struct Round {
    id: u64,
    group: Group,
    /// Those not asked yet, the next one last.
    reserve: Vec<PublicKey>,
    answered: BTreeSet<PublicKey>,
    refusals: Vec<Refusal>,
    started: Time,
    resends: u32,
    next_send: Time,
}

impl Round {
    /// Counts a refusal, and says whether an honest member has given that very reason.
    fn believes(&mut self, reason: Refusal) -> bool {
        self.refusals.push(reason);
        let agreeing = self.refusals.iter().filter(|&&other| other == reason).count();
        agreeing >= self.group.quorums().witnesses()
    }
}

struct Operation {
    key: Digest,
    phase: Phase,
    round: Option<Round>,
    has_written: bool,
    wants_signatures: bool,
    /// Of the highest version that a read has found.
    supplier: Option<PublicKey>,
    /// Those whose versions could not be written back, since their writer is over its quota. A liar
    /// may be alone in holding such a version, so the read is tried without them for a while.
    shunned: Vec<PublicKey>,
}

pub struct Client {
    author: Author,
    checker: Checker,
    operations: BTreeMap<u64, Operation>,
    /// From a round's id to its call's.
    rounds: BTreeMap<u64, u64>,
    next_round: u64,
    /// Calls whose phase has no round yet.
    unstarted: Vec<u64>,
    /// Calls whose next phase waits for a signature.
    unsigned: BTreeMap<u64, Unsigned>,
    /// No round is due before this time, or under this epoch.
    quiet: Option<(Time, Epoch)>,
    latency: Latency,
    /// A part of the Config that a call has needed.
    gap: Option<Gap>,
    /// Members that left a chunk's read unanswered. They are asked last until they answer again.
    suspects: BTreeSet<PublicKey>,
}

impl Client {
    pub fn new(author: Author) -> Self {
        Self {
            author,
            checker: Checker::default(),
            operations: BTreeMap::new(),
            rounds: BTreeMap::new(),
            next_round: 0,
            unstarted: Vec::new(),
            unsigned: BTreeMap::new(),
            quiet: None,
            latency: Latency::default(),
            gap: None,
            suspects: BTreeSet::new(),
        }
    }

    pub fn start(&mut self, id: u64, call: Call) {
        let wants_signatures = matches!(call, Call::CopyObject(_));
        let (key, phase) = Phase::first(call, &self.author);
        let (round, supplier, shunned) = (None, None, Vec::new());
        self.operations.insert(
            id,
            Operation {
                key,
                phase,
                round,
                has_written: false,
                wants_signatures,
                supplier,
                shunned,
            },
        );
        self.unstarted.push(id);
    }

    /// Whether the call may have changed something.
    pub fn cancel(&mut self, id: u64) -> bool {
        self.unsigned.remove(&id);
        self.end_round(id);
        self.operations.remove(&id).is_some_and(|operation| operation.has_written)
    }

    fn end_round(&mut self, id: u64) -> Option<Round> {
        let round = self.operations.get_mut(&id)?.round.take()?;
        self.rounds.remove(&round.id);
        Some(round)
    }

    /// Returns a part of the Config that a call waits for.
    pub fn advance(&mut self, config: &Config, io: &mut Io) -> Option<Gap> {
        self.sign();
        let mut calls = std::mem::take(&mut self.unstarted);
        let mut quiet =
            self.quiet.filter(|&(until, epoch)| io.now < until && epoch == config.epoch());
        if quiet.is_none() {
            calls = self.operations.keys().copied().collect();
        }
        for id in calls {
            if let Some(next) = self.advance_call(id, config, io) {
                quiet = Some((quiet.map_or(next, |(until, _)| until.min(next)), config.epoch()));
            }
        }
        self.quiet = quiet;
        if let Some((until, _)) = quiet {
            io.wake_at(until);
        }
        self.gap.take()
    }

    fn sign(&mut self) {
        while !self.unsigned.is_empty() {
            let batch = std::iter::from_fn(|| self.unsigned.pop_first()).take(MAX_SEALED);
            let (ids, writes): (Vec<_>, _) = batch.unzip();
            let items = Item::objects(&self.author, writes, &mut self.checker.seals);
            for (id, item) in ids.into_iter().zip(items) {
                if let Some(operation) = self.operations.get_mut(&id) {
                    operation.phase = Phase::writing(item, false);
                    self.unstarted.push(id);
                }
            }
        }
    }

    /// Returns when the call next needs attention.
    fn advance_call(&mut self, id: u64, config: &Config, io: &mut Io) -> Option<Time> {
        let operation = self.operations.get(&id)?;
        if let Some(gap) = config.gap_at(operation.key) {
            self.gap = Some(gap);
            self.unstarted.push(id);
            return None;
        }
        let group = config.group_for(operation.key)?;
        if operation.round.as_ref().is_none_or(|round| round.group.id != group.id) {
            self.start_round(id, group, io.now);
        }
        let operation = self.operations.get_mut(&id)?;
        let round = operation.round.as_mut()?;
        if io.now < round.next_send {
            return Some(round.next_send);
        }
        let mut to: Vec<_> =
            round.group.keys().filter(|key| !round.answered.contains(key)).collect();
        if let Some(next) = round.reserve.pop() {
            to.retain(|key| *key != next && !round.reserve.contains(key));
            if self.suspects.len() < MAX_SUSPECTS {
                self.suspects.extend(to);
            }
            to = vec![next];
        }
        let wait = if round.reserve.is_empty() {
            round.resends += 1;
            self.latency.resend(round.resends)
        } else {
            self.latency.hedge()
        };
        round.next_send = io.now + wait;
        operation.has_written |= operation.phase.changes_something();
        let action = operation.phase.action(operation.key);
        io.broadcast(to, Message::Request(Request { id: round.id, group: round.group.id, action }));
        Some(round.next_send)
    }

    fn start_round(&mut self, id: u64, group: Group, now: Time) {
        self.end_round(id);
        let Some(operation) = self.operations.get_mut(&id) else { return };
        operation.phase.restart();
        let mut reserve = Vec::new();
        if operation.phase.needs_one_reply() {
            reserve.extend(group.keys());
            reserve.rotate_left(usize::from(operation.key.0[31]) % group.members.len());
            reserve.sort_by_key(|key| !self.suspects.contains(key));
        }
        self.next_round += 1;
        self.rounds.insert(self.next_round, id);
        operation.round = Some(Round {
            id: self.next_round,
            group,
            reserve,
            answered: BTreeSet::new(),
            refusals: Vec::new(),
            started: now,
            resends: 0,
            next_send: Time::ZERO,
        });
    }

    /// Returns the call that `message` completes, if any.
    pub fn handle(
        &mut self,
        config: &Config,
        from: PublicKey,
        message: Message,
        now: Time,
    ) -> Option<(u64, Outcome)> {
        let Message::Reply { id: round, reply } = message else { return None };
        self.suspects.remove(&from);
        let id = *self.rounds.get(&round)?;
        let operation = self.operations.get_mut(&id)?;
        let round = operation.round.as_mut()?;
        // [S16] The lease may be newer than the round, and vouches for no group that has ended.
        let is_live = config.group(round.group.id).is_some();
        let gap = reply.gap_in(config);
        if reply.is_ahead_of(config) || gap.is_some() {
            self.gap = self.gap.or(gap);
            // By then the Config will have come.
            round.next_send = round.next_send.min(now + self.latency.hedge());
            self.unstarted.push(id);
            return None;
        }
        let is_shunned = round.resends <= 1 && operation.shunned.contains(&from);
        // [S2] A quorum counts distinct members.
        if !is_live || is_shunned || !round.group.has_key(from) || !round.answered.insert(from) {
            return None;
        }
        let (key, quorums, highest) =
            (operation.key, round.group.quorums(), operation.phase.highest());

        let step = match reply {
            Reply::Refused(reason) if !round.believes(reason) => Step::Wait,
            Reply::Refused(Refusal::OverQuota) if operation.phase.is_write_back() => {
                operation.shunned.extend(operation.supplier);
                operation.shunned.drain(..operation.shunned.len().saturating_sub(quorums.faults()));
                Step::Next(Phase::first(Call::GetObject(key), &self.author).1)
            }
            Reply::Refused(reason) => Step::Done(Err(Failure::Refused(reason))),
            _ => operation.phase.take(
                key,
                reply,
                &round.group,
                &self.author,
                &mut self.checker,
                config,
            ),
        };
        if operation.phase.highest() > highest {
            operation.supplier = Some(from);
        }
        match step {
            // The member that was asked does not have the chunk, so the rest are asked at once.
            Step::Wait if !round.reserve.is_empty() => {
                (round.reserve, round.next_send) = (Vec::new(), Time::ZERO);
                self.unstarted.push(id);
            }
            Step::Wait => {}
            Step::Next(phase) => {
                operation.phase = phase;
                self.finish_round(id, now);
                self.unstarted.push(id);
            }
            Step::Sign(write) => {
                self.finish_round(id, now);
                self.unsigned.insert(id, write);
            }
            Step::Done(outcome) => {
                let outcome = outcome.map(|found| match found {
                    Found::Object(item) if !operation.wants_signatures => {
                        Found::Value(item.value())
                    }
                    found => found,
                });
                self.finish_round(id, now);
                self.operations.remove(&id);
                return Some((id, outcome));
            }
        }
        None
    }

    fn finish_round(&mut self, id: u64, now: Time) {
        if let Some(round) = self.end_round(id) {
            self.latency.observe(now - round.started);
        }
    }
}
