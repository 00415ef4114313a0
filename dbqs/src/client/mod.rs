//! The client's side: sends each phase of each call to its group until a quorum has answered.
//!
//! `phase` holds the protocol itself, with `latest` and `census`. `digest_read` is a shortcut through its
//! reads, `round` one try at either, and `operation` a call's way through them. `signer` signs writes
//! together. Whoever drives this calls it only while holding a lease.

mod census;
mod digest_read;
mod latest;
mod operation;
mod phase;
mod round;
mod signer;

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::trie::Gap;
use rota_core::{
    Author, ClusterId, Config, Digest, Env, Epoch, Latency, PublicKey, ReadQuorums, Refusal, Span,
    Time,
};

use self::operation::Operation;
pub(crate) use self::phase::{Context, Phase, Step};
use self::round::{Post, Round};
use self::signer::Signer;
use crate::message::{Message, Reply};
use crate::record::Checker;
use crate::table::{self, Columns, RowName};
use crate::{Chunk, Head, Io, Keys, ObjectName, Record};

#[derive(Clone, Debug)]
pub enum Call {
    PutChunk(Chunk),
    GetChunk(Digest),
    /// `None` deletes.
    PutObject(ObjectName, Option<Bytes>),
    GetObject(Digest),
    /// As `GetObject`, with its signatures.
    CopyObject(Digest),
    /// An object from a backup of that cluster.
    RestoreObject(ClusterId, Box<Head>, Bytes),
    List(Span),
    Row(table::Call),
    /// A row by its key, from a quorum whatever its table's consistency.
    CopyRow(Digest),
}

#[derive(Clone, Debug)]
pub enum Found {
    /// A write finds nothing.
    Value(Option<Bytes>),
    Object(Record),
    Columns(Columns),
    Row(RowName, Columns),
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
    NoTable,
}

type Outcome = Result<Found, Failure>;

pub struct Client {
    author: Author,
    checker: Checker,
    operations: BTreeMap<u64, Box<Operation>>,
    /// From a round's id to its call's.
    rounds: BTreeMap<u64, u64>,
    next_round: u64,
    /// Calls whose phase has no round yet.
    unstarted: Vec<u64>,
    signer: Signer,
    /// Calls on rows whose policies have yet to be found, and when each began.
    opening: BTreeMap<u64, Time>,
    /// No round is due before this time, or under this epoch.
    quiet: Option<(Time, Epoch)>,
    latency: Latency,
    /// A part of the Config that a call has needed.
    gap: Option<Gap>,
    read_quorums: ReadQuorums,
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
            signer: Signer::default(),
            opening: BTreeMap::new(),
            quiet: None,
            latency: Latency::default(),
            gap: None,
            read_quorums: ReadQuorums::default(),
        }
    }

    pub fn start(&mut self, id: u64, call: Call, now: Time) {
        match call {
            Call::Row(_) => drop(self.opening.insert(id, now)),
            _ => self.unstarted.push(id),
        }
        self.operations.insert(id, Box::new(Operation::new(call, &self.author)));
    }

    /// Whether the call may have changed something.
    pub fn cancel(&mut self, id: u64) -> bool {
        self.signer.cancel(id);
        self.opening.remove(&id);
        self.end_round(id);
        self.operations.remove(&id).is_some_and(|operation| operation.has_written)
    }

    fn end_round(&mut self, id: u64) -> Option<Round> {
        let round = self.operations.get_mut(&id)?.round.take()?;
        self.rounds.remove(&round.id);
        Some(round)
    }

    /// Looks up the policies of calls on rows, and returns the calls that these rule out. That takes
    /// a Config which `was_latest` when the call began.
    pub fn open(
        &mut self,
        config: &Config,
        mut was_latest: impl FnMut(Time) -> bool,
    ) -> Vec<(u64, Failure)> {
        let mut failures = Vec::new();
        for (id, began) in std::mem::take(&mut self.opening) {
            match self.open_call(id, config) {
                Ok(Ok(())) => {}
                Ok(Err(failure)) if was_latest(began) => failures.push((id, failure)),
                waits => {
                    self.gap = self.gap.or(waits.err());
                    self.opening.insert(id, began);
                }
            }
        }
        failures.iter().for_each(|(id, _)| drop(self.operations.remove(id)));
        failures
    }

    fn open_call(&mut self, id: u64, config: &Config) -> Result<Result<(), Failure>, Gap> {
        let Some(Operation { phase, consistency, .. }) =
            self.operations.get_mut(&id).map(Box::as_mut)
        else {
            return Ok(Ok(()));
        };
        let Phase::Opening(call) = phase else { return Ok(Ok(())) };
        let Some(policy) = config.policy(call.name().table())? else {
            return Ok(Err(Failure::NoTable));
        };
        if call.is_write() && !policy.has_writer(self.author.key.public()) {
            return Ok(Err(Failure::Refused(Refusal::NotAWriter)));
        }
        *consistency = policy.consistency;
        match call.take_unsigned() {
            Some(write) => drop(self.signer.rows.insert(id, write)),
            None => {
                *phase = Phase::Table(table::Phase::reading(false));
                self.unstarted.push(id);
            }
        }
        Ok(Ok(()))
    }

    /// Returns a part of the Config that a call waits for.
    pub fn advance(&mut self, config: &Config, io: &mut Io) -> Option<Gap> {
        self.sign(config, io);
        self.read_quorums.begin_turn(io.now);
        let mut calls = std::mem::take(&mut self.unstarted);
        let (is_busy, mut post) = (calls.len() > 1, Post::default());
        let mut quiet =
            self.quiet.filter(|&(until, epoch)| io.now < until && epoch == config.epoch());
        if quiet.is_none() {
            calls = self
                .operations
                .keys()
                .copied()
                .filter(|id| !self.opening.contains_key(id))
                .collect();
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

    fn sign(&mut self, config: &Config, env: &Env) {
        for (id, phase) in self.signer.sign(
            &self.author,
            (config.epoch(), env.date),
            &mut self.checker.batch_signatures,
        ) {
            if let Some(operation) = self.operations.get_mut(&id) {
                operation.phase = phase;
                self.unstarted.push(id);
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
        let read_quorum = self.read_quorums.of(operation.key, config)?;
        if let Some(spent) =
            operation.take_spent_round(&read_quorum, &mut self.read_quorums, io.now)
        {
            self.rounds.remove(&spent.id);
        }
        if operation.round.is_none() {
            self.next_round += 1;
            self.rounds.insert(self.next_round, id);
            operation.start_round(
                self.next_round,
                read_quorum,
                &self.read_quorums,
                is_busy,
                (config, io.now),
            );
        }
        let round = operation.round.as_mut()?;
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
        env: &Env,
    ) -> Vec<(u64, Outcome)> {
        let Message::Replies(replies) = message else { return Vec::new() };
        let take = |(round, reply)| {
            let id = *self.rounds.get(&round)?;
            let step = self.take(id, from, reply, config, env)?;
            Some((id, self.follow(id, step, env.now)?))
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
        &Env { now, date, .. }: &Env,
    ) -> Option<Step> {
        let operation = self.operations.get_mut(&id)?;
        let round = operation.round.as_mut()?;
        let (read_quorum, key) = (round.read_quorum.clone(), operation.key);
        let group = &read_quorum.group;
        // [S16] The lease may be newer than the round, and vouches for no group that has ended.
        let is_live = round.epoch == config.epoch() || config.group(group.id).is_some();
        let gap = reply.gap_in(config);
        if reply.is_ahead_of(config, date) || gap.is_some() {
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
        let (consistency, author, checker) =
            (operation.consistency, &self.author, &mut self.checker);
        let context = Context { key, group, consistency, author, checker, config, date };
        let step = operation.take(from, reply, context, &mut self.read_quorums, now)?;
        let round = operation.round.as_mut()?;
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
                self.signer.objects.insert(id, write);
            }
            Step::Done(outcome) => {
                self.finish_round(id, now);
                let wants_signatures = self.operations.remove(&id)?.wants_signatures;
                return Some(outcome.map(|found| match found {
                    Found::Object(record) if !wants_signatures => Found::Value(record.value()),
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
