//! The client's side: sends each phase of each call to its group until a quorum has answered.
//!
//! `phase` holds the protocol itself, `glance` a shortcut through its reads, and `round` one try at
//! either. Whoever drives this calls it only while holding a lease.

mod census;
mod glance;
mod phase;
mod round;

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::trie::Gap;
use rota_core::{
    Author, ClusterId, Config, Digest, Epoch, Latency, Panels, PublicKey, Refusal, Span, Time,
};

use self::glance::Glance;
use self::phase::{Phase, Step};
use self::round::{Post, Round};
use crate::item::{Checker, MAX_SEALED, Unsigned};
use crate::message::{Message, Reply};
use crate::{Head, Io, Item, Keys, ObjectName};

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

struct Operation {
    key: Digest,
    phase: Phase,
    round: Option<Round>,
    /// Until its first round.
    may_glance: bool,
    /// Its reply may fill a message.
    goes_alone: bool,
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
    operations: BTreeMap<u64, Box<Operation>>,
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
    panels: Panels,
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
            panels: Panels::default(),
        }
    }

    pub fn start(&mut self, id: u64, call: Call) {
        let wants_signatures = matches!(call, Call::CopyObject(_));
        let (key, phase) = Phase::first(call, &self.author);
        let operation = Operation {
            key,
            round: None,
            may_glance: true,
            goes_alone: phase.needs_one_reply(),
            phase,
            has_written: false,
            wants_signatures,
            supplier: None,
            shunned: Vec::new(),
        };
        self.operations.insert(id, Box::new(operation));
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
        self.panels.begin_turn(io.now);
        let mut calls = std::mem::take(&mut self.unstarted);
        let (is_busy, mut post) = (calls.len() > 1, Post::default());
        let mut quiet =
            self.quiet.filter(|&(until, epoch)| io.now < until && epoch == config.epoch());
        if quiet.is_none() {
            calls = self.operations.keys().copied().collect();
        }
        for id in calls {
            if let Some(next) = self.advance_call(id, is_busy, config, &mut post, io) {
                quiet = Some((quiet.map_or(next, |(until, _)| until.min(next)), config.epoch()));
            }
        }
        post.send(io);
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
    fn advance_call(
        &mut self,
        id: u64,
        is_busy: bool,
        config: &Config,
        post: &mut Post,
        io: &mut Io,
    ) -> Option<Time> {
        let operation = self.operations.get_mut(&id)?;
        if let Some(gap) = config.gap_at(operation.key) {
            self.gap = Some(gap);
            self.unstarted.push(id);
            return None;
        }
        let panel = self.panels.of(operation.key, config)?;
        let mut round = operation.round.take();
        let is_over = |round: &mut Round| {
            let is_let_down = round.is_let_down(io.now);
            if is_let_down {
                self.panels.suspect(round.silent(), io.now);
            }
            round.panel.group.id != panel.group.id || round.glance.is_some() && is_let_down
        };
        round.take_if(is_over).inspect(|over| _ = self.rounds.remove(&over.id));
        let round = operation.round.insert(round.unwrap_or_else(|| {
            operation.phase.restart();
            self.next_round += 1;
            self.rounds.insert(self.next_round, id);
            let mut round = Round::new(self.next_round, panel, config.epoch(), io.now);
            if operation.phase.needs_one_reply() {
                round.ask_one_at_a_time(operation.key, &self.panels);
            } else if std::mem::take(&mut operation.may_glance) && is_busy {
                let glance = round.panel.quorum.as_ref().zip(operation.phase.glance_needs_item());
                round.glance =
                    glance.map(|(quorum, needs_item)| Glance::new(quorum, needs_item, io.now));
            }
            round
        }));
        if io.now >= round.next_send {
            operation.has_written |= operation.phase.changes_something();
            round.send(operation.key, &operation.phase, &self.latency, io.now, |to, request| {
                match operation.goes_alone {
                    true => io.broadcast(to.iter().copied(), Message::Requests(vec![request])),
                    false => post.add(to, request),
                }
            });
        }
        Some(round.next_send)
    }

    /// Returns the calls that `message` completes.
    pub fn handle(
        &mut self,
        config: &Config,
        from: PublicKey,
        message: Message,
        now: Time,
    ) -> Vec<(u64, Outcome)> {
        let Message::Replies(replies) = message else { return Vec::new() };
        let take = |(round, reply)| {
            let id = *self.rounds.get(&round)?;
            let step = self.take(id, from, reply, config, now)?;
            Some((id, self.follow(id, step, now)?))
        };
        replies.into_iter().filter_map(take).collect()
    }

    /// `None` if the reply does not count.
    fn take(
        &mut self,
        id: u64,
        from: PublicKey,
        reply: Reply,
        config: &Config,
        now: Time,
    ) -> Option<Step> {
        let operation = self.operations.get_mut(&id)?;
        let round = operation.round.as_mut()?;
        let group = &round.panel.group;
        // [S16] The lease may be newer than the round, and vouches for no group that has ended.
        let is_live = round.epoch == config.epoch() || config.group(group.id).is_some();
        let (gap, quorums) = (reply.gap_in(config), group.quorums());
        if reply.is_ahead_of(config) || gap.is_some() {
            self.gap = self.gap.or(gap);
            // By then the Config will have come.
            round.next_send = round.next_send.min(now + self.latency.hedge());
            self.unstarted.push(id);
            return None;
        }
        let is_shunned = round.sends <= 1 && operation.shunned.contains(&from);
        if !is_live || is_shunned || !round.asked().contains(&from) {
            return None;
        }
        if let Reply::Crowded = reply {
            if operation.phase.may_have_large_replies()
                && !std::mem::replace(&mut operation.goes_alone, true)
            {
                round.next_send = Time::ZERO;
                self.unstarted.push(id);
            }
            return None;
        }
        // [S2] A quorum counts distinct members.
        if !round.answered.insert(from) {
            return None;
        }
        let (key, highest) = (operation.key, operation.phase.highest());
        if let Some(glance) = &mut round.glance {
            let conclude = |version, item| {
                operation.phase.conclude_glance(key, version, item, &mut self.checker, config)
            };
            return Some(glance.take((from, reply), quorums, &mut self.panels, now, conclude));
        }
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
                &round.panel.group,
                &self.author,
                &mut self.checker,
                config,
            ),
        };
        if operation.phase.highest() > highest {
            operation.supplier = Some(from);
        }
        // The member that was asked does not have the chunk, so the rest are asked at once.
        if matches!(step, Step::Wait) && !round.reserve.is_empty() {
            (round.reserve, round.next_send) = (Vec::new(), Time::ZERO);
            self.unstarted.push(id);
        }
        Some(step)
    }

    /// Returns the call's outcome, if the step ends it.
    fn follow(&mut self, id: u64, step: Step, now: Time) -> Option<Outcome> {
        match step {
            Step::Wait => {}
            Step::Again => {
                self.end_round(id);
                self.unstarted.push(id);
            }
            Step::Next(phase) => {
                self.finish_round(id, now);
                self.operations.get_mut(&id)?.phase = phase;
                self.unstarted.push(id);
            }
            Step::Sign(write) => {
                self.finish_round(id, now);
                self.unsigned.insert(id, write);
            }
            Step::Done(outcome) => {
                self.finish_round(id, now);
                let wants_signatures = self.operations.remove(&id)?.wants_signatures;
                return Some(outcome.map(|found| match found {
                    Found::Object(item) if !wants_signatures => Found::Value(item.value()),
                    found => found,
                }));
            }
        }
        None
    }

    fn finish_round(&mut self, id: u64, now: Time) {
        if let Some(round) = self.end_round(id) {
            self.latency.observe(round.took(now));
        }
    }
}
