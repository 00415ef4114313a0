//! The client of the Byzantine quorum protocols: it sends each phase of each call to the key's
//! group, and resends until a quorum has answered.
//!
//! Replicas need no agreement and do not coordinate a call. The client gathers the quorum itself,
//! checks what it is told, and writes back what too few members have.
//!
//! | module | job |
//! | --- | --- |
//! | `call` | what a caller asks for, and what it gets |
//! | `phase`, `row_phase` | the protocols: quorum reads and writes, write-back and read repair |
//! | `object_read`, `row_read`, `list_read` | make one result of a quorum's differing replies, given a `context` |
//! | `digest_read` | a cheaper first try at a read |
//! | `round` | one try at one phase: whom to ask, hedging and retransmission |
//! | `operation` | one call's way through its phases and rounds |
//! | `signer` | signs the writes of one turn as a batch |
//!
//! A *turn* is one call of `Client::advance`.

mod call;
mod context;
mod digest_read;
mod list_read;
mod object_read;
mod operation;
mod phase;
mod round;
mod row_phase;
mod row_read;
mod signer;

use std::collections::BTreeMap;

use rota_core::trie::Gap;
use rota_core::{Author, Config, Env, Epoch, Latency, PublicKey, ReadQuorums, Refusal, Time};

use self::call::Outcome;
pub use self::call::{Call, Failure, Found};
use self::context::Context;
use self::operation::{Company, Operation};
use self::phase::{Phase, Step};
use self::round::{Batches, Round};
use self::row_phase::{Returns, RowPhase};
use self::signer::Signer;
use crate::Io;
use crate::message::{Action, Message, Reply};
use crate::record::Checker;

/// Until when `advance` need not look at the running rounds, which spares it a scan of all calls in
/// each turn.
#[derive(Clone, Copy)]
struct Quiet {
    until: Time,
    /// A Config of another epoch may have ended a round's group, and so ends the quiet.
    epoch: Epoch,
}

/// Runs calls on chunks, objects and rows, any number at once.
///
/// The driver calls [`start`](Self::start) for a new call and [`handle`](Self::handle) for each
/// message, and after either [`open`](Self::open) and [`advance`](Self::advance). \[S16\] It passes
/// in a Config only while it holds a lease: without one, the group that answers may have been
/// replaced long ago, and have more than f faulty members by now.
pub struct Client {
    author: Author,
    checker: Checker,
    /// The calls in progress, by the ids that the driver gave them.
    operations: BTreeMap<u64, Box<Operation>>,
    /// Maps the id of each running round, which replies carry, to the id of its call.
    rounds: BTreeMap<u64, u64>,
    next_round: u64,
    /// The calls that the next turn must look at: their phase has no round yet, or their round has
    /// something to send ahead of its timer.
    unstarted: Vec<u64>,
    signer: Signer,
    /// The calls on rows whose table's policy has yet to be looked up, and when each began.
    opening: BTreeMap<u64, Time>,
    /// `None` if the next turn has to look at every call.
    quiet: Option<Quiet>,
    /// How long rounds have taken, which sets the hedging and retransmission timeouts.
    latency: Latency,
    /// A part of the Config that a call waits for. A client holds only excerpts of a large Config.
    gap: Option<Gap>,
    /// Picks the members to ask first, and remembers which were slow or disagreed.
    picker: ReadQuorums,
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
            picker: ReadQuorums::default(),
        }
    }

    /// Takes on a call under an `id` of the driver's choice. Nothing is sent before the next turn.
    pub fn start(&mut self, id: u64, call: Call, now: Time) {
        match call {
            Call::Row(_) => drop(self.opening.insert(id, now)),
            _ => self.unstarted.push(id),
        }
        self.operations.insert(id, Box::new(Operation::new(call, &self.author)));
    }

    /// Gives a call up. Returns whether its write had been sent, in which case it may still take
    /// effect.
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

    /// Looks up the table policies for new calls on rows, and returns the calls that they rule out.
    ///
    /// A call fails only if `was_latest` says that `config` was the latest when the call began.
    /// Otherwise the call waits, since the table or the writer may have been added in a Config that
    /// this client has yet to see.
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

    /// Moves one call on a row into its first phase. The outer error is a part of the Config that
    /// is missing, and the inner one is the policy's refusal.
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
                *phase = Phase::Row(RowPhase::reading(Returns::Columns));
                self.unstarted.push(id);
            }
        }
        Ok(Ok(()))
    }

    /// Runs one turn: signs the writes that are ready, starts rounds, and sends the requests that
    /// are due. Returns a part of the Config for the driver to fetch, if a call waits for one.
    pub fn advance(&mut self, config: &Config, io: &mut Io) -> Option<Gap> {
        self.sign(config, io);
        self.picker.begin_turn(io.now);
        let mut calls = std::mem::take(&mut self.unstarted);
        let company = if calls.len() > 1 { Company::WithOthers } else { Company::Alone };
        let mut batches = Batches::default();
        let mut quiet =
            self.quiet.filter(|quiet| io.now < quiet.until && quiet.epoch == config.epoch());
        if quiet.is_none() {
            calls = self
                .operations
                .keys()
                .copied()
                .filter(|id| !self.opening.contains_key(id))
                .collect();
        }
        for id in calls {
            if let Some(next) = self.advance_call(id, company, config, &mut batches, io) {
                let until = quiet.map_or(next, |quiet| quiet.until.min(next));
                quiet = Some(Quiet { until, epoch: config.epoch() });
            }
        }
        batches.send(io);
        self.quiet = quiet;
        if let Some(Quiet { until, .. }) = quiet {
            io.wake_at(until);
        }
        self.gap.take()
    }

    fn sign(&mut self, config: &Config, env: &Env) {
        let signatures = &mut self.checker.batch_signatures;
        for (id, phase) in self.signer.sign(&self.author, config.epoch(), env.date, signatures) {
            if let Some(operation) = self.operations.get_mut(&id) {
                operation.phase = phase;
                self.unstarted.push(id);
            }
        }
    }

    /// Gives the call a round in its key's current group, and sends what is due in that round.
    /// Returns when the call next needs attention.
    fn advance_call(
        &mut self,
        id: u64,
        company: Company,
        config: &Config,
        batches: &mut Batches,
        io: &mut Io,
    ) -> Option<Time> {
        let operation = self.operations.get_mut(&id)?;
        if let Some(gap) = config.gap_at(operation.key) {
            self.gap = Some(gap);
            self.unstarted.push(id);
            return None;
        }
        let targets = self.picker.of(operation.key, config)?;
        if let Some(spent) = operation.take_spent_round(&targets, &mut self.picker, io.now) {
            self.rounds.remove(&spent.id);
        }
        if operation.round.is_none() {
            self.next_round += 1;
            self.rounds.insert(self.next_round, id);
            operation.start_round(self.next_round, targets, &self.picker, company, config, io.now);
        }
        let round = operation.round.as_mut()?;
        if io.now >= round.next_send {
            operation.has_written |= operation.phase.changes_something();
            round.send(
                operation.key,
                &operation.phase,
                &self.latency,
                io.now,
                |to, mut request| {
                    if let Some((name, (_, detail))) =
                        operation.name.as_ref().zip(request.action.read())
                    {
                        request.action = Action::ReadNamed(Box::new(name.clone()), detail);
                    }
                    match operation.goes_alone {
                        true => io.broadcast(to.iter().copied(), Message::Requests(vec![request])),
                        false => batches.add(to, request),
                    }
                },
            );
        }
        Some(round.next_send)
    }

    /// Counts a member's replies, and returns the calls that they complete.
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

    /// Counts one reply towards the round of call `id`. Returns `None` if the reply does not count.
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
        let (targets, key) = (round.targets.clone(), operation.key);
        let group = &targets.group;
        // [S16] The lease may be newer than the round, and vouches for no group that has ended.
        let is_live = round.epoch == config.epoch() || config.group(group.id).is_some();
        let gap = reply.gap_in(config);
        // A reply that cannot be judged yet is treated as lost, and not as forged: it may be an
        // honest member's, with a write from an epoch that this client has yet to see.
        if reply.is_ahead_of(config, date) || gap.is_some() {
            self.gap = self.gap.or(gap);
            // Ask again soon, by when the Config should have come.
            round.next_send = round.next_send.min(now + self.latency.hedge());
            self.unstarted.push(id);
            return None;
        }
        // The exclusion lasts only until the first retransmission. The excluded member may be
        // honest, and needed for a quorum.
        let is_excluded = round.sends <= 1 && operation.excluded.contains(&from);
        if !is_live || is_excluded || !round.asked().contains(&from) {
            return None;
        }
        // The member's message had no room for this reply. The request is repeated at once in a
        // message of its own, but only the first time, so that a liar cannot drive a loop of
        // resends.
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
        let step = operation.take(from, reply, context, &mut self.picker, now)?;
        let round = operation.round.as_mut()?;
        // The member that was asked does not have the chunk, so the rest are asked at once.
        if matches!(step, Step::Wait) && !round.reserve.is_empty() {
            (round.reserve, round.next_send) = (Vec::new(), Time::ZERO);
            self.unstarted.push(id);
        }
        Some(step)
    }

    /// Carries out what a reply has led to. Returns the call's outcome, if the step ends the call.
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

    /// Ends a round that has reached its quorum, and learns from how long it took.
    fn finish_round(&mut self, id: u64, now: Time) {
        if let Some(round) = self.end_round(id) {
            self.latency.observe(round.took(now));
        }
    }
}
