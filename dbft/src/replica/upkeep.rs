//! The commands that a running replica submits by itself, with no client.
//!
//! - *Reports* are signed, and say what only this replica can know: that time has passed (`Ticks`
//!   at version 1, `Readings` from version 2 on), or that the group is `Idle` and should take a
//!   checkpoint. They take effect once f+1 members agree.
//! - *Chores* are unsigned, since every replica derives the same ones from the state: the next
//!   slice of an item's long work, or the rousing of its clock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rota_core::{ClusterId, ClusterVersion, Digest, Env, Time, Verified};

use super::Shared;
use super::timers::{Seen, Timer, Timers};
use crate::State;
use crate::executor::{Effects, ExecContext, Executor, Meta};
use crate::request::{Chore, Command, Idle, Readings, Ticks, in_batches};

/// Clocks whose steps end this close together are reported together, at the last one's time.
const TICK_SLACK: Duration = Duration::from_millis(10);
/// A timer that no successor on this node has taken up by then is of an item that has left the
/// node.
const HANDOVER_TIME: Duration = Duration::from_mins(1);
/// A group is idle once its blocks have done less than `IDLE_WORK` for this long.
const IDLE: Duration = Duration::from_secs(5);
const IDLE_WORK: usize = 256 << 10;

/// The timers that sealed groups leave to their successors on this node. If each group started its
/// timers afresh, a quick succession of reconfigurations would stop time.
#[derive(Default)]
pub(super) struct InheritedTimers {
    /// At version 1: when each step ends, by its item and the time that the clock showed.
    steps: BTreeMap<(Digest, Duration), Time>,
    /// From version 2 on: each item's timer, and when it was left here.
    timers: BTreeMap<Digest, (Timer, Time)>,
}

/// At version 1: one step of an item's clock.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    /// When the step is over, by this node's own clock.
    end: Time,
    item: Digest,
    /// What the item's clock showed when the step began.
    time: Duration,
}

/// What one running replica tracks in order to make its reports and chores.
pub(super) struct Upkeep {
    /// The executor's version as of the last block.
    version: ClusterVersion,
    /// At version 1: the step in progress of each running clock, in the order in which they end.
    steps: VecDeque<Step>,
    timers: Timers,
    /// The items that have asked for a slice since the last commands were made.
    slices: BTreeSet<Digest>,
    /// The executor's work in units of `IDLE_WORK`, as of the last block.
    work_units: usize,
    /// When to report the group idle, if `work_units` stays as it is. `None` once that time has come.
    idle_at: Option<Time>,
}

/// Sets the timer of `item` from the executor's state.
fn follow_clock(
    timers: &mut Timers,
    item: Digest,
    (executor, context): (&Executor, ExecContext),
    seen: Seen,
    now: Time,
) {
    let with_meta = |clock| (clock, Meta::read(item, executor.view(context)));
    timers.follow(item, executor.clock(item, context).map(with_meta), seen, now);
}

impl Upkeep {
    /// Starts a timer for each running clock in the state, going on with any that a predecessor
    /// left.
    pub fn open(executor: &Executor, shared: &mut Shared, env: &Env) -> Self {
        let (steps, timers, slices) = Default::default();
        let (version, idle_at) = (executor.version(), Some(env.now + IDLE));
        let mut upkeep = Self { version, steps, timers, slices, work_units: 0, idle_at };
        if executor.is_sealed() {
            return upkeep;
        }
        let mut inherited = std::mem::take(&mut shared.inherited_timers);
        let context = shared.exec_context(&env.disk);
        if version == ClusterVersion::V1 {
            let steps = executor.ticking_items(context).into_iter().map(|(item, time)| {
                let end = inherited.steps.remove(&(item, time)).unwrap_or(env.now + State::TICK);
                Step { end, item, time }
            });
            upkeep.steps = steps.collect::<BTreeSet<_>>().into_iter().collect();
        } else {
            for item in executor.timed_items(context) {
                if let Some((timer, _)) = inherited.timers.remove(&item)
                    && let Some(clock) = executor.clock(item, context)
                {
                    upkeep.timers.inherit(item, timer, clock.round, env.now);
                }
                follow_clock(
                    &mut upkeep.timers,
                    item,
                    (executor, context),
                    Seen::AfterRestart,
                    env.now,
                );
                // The item may have been waiting for a slice when the checkpoint was taken.
                upkeep.slices.insert(item);
            }
        }
        shared.inherited_timers = inherited;
        upkeep
    }

    /// Updates the timers and the pending chores from the effects of an executed block.
    pub fn follow_block(
        &mut self,
        effects: &mut Effects,
        seen: Seen,
        executor: &Executor,
        shared: &mut Shared,
        env: &Env,
    ) {
        // A raise changes how clocks are kept.
        if executor.version() > self.version {
            *self = Self::open(executor, shared, env);
            return;
        }
        let step = |(item, time)| Step { end: env.now + State::TICK, item, time };
        self.steps.extend(effects.ticking.drain(..).map(step));
        self.slices.append(&mut effects.slices);
        let state = (executor, shared.exec_context(&env.disk));
        for &item in &effects.clocks {
            follow_clock(&mut self.timers, item, state, seen, env.now);
        }
        if executor.work() / IDLE_WORK != self.work_units || self.idle_at.is_none() {
            (self.work_units, self.idle_at) = (executor.work() / IDLE_WORK, Some(env.now + IDLE));
        }
        if executor.is_sealed() {
            self.hand_over(&mut shared.inherited_timers, env.now);
        }
    }

    /// Leaves this sealed group's timers to its successors, and drops those that nobody has taken
    /// up.
    fn hand_over(&mut self, InheritedTimers { steps, timers }: &mut InheritedTimers, now: Time) {
        steps.retain(|_, end| now < *end + HANDOVER_TIME);
        steps.extend(self.steps.drain(..).map(|Step { end, item, time }| ((item, time), end)));
        timers.retain(|_, (_, left)| now < *left + HANDOVER_TIME);
        timers.extend(self.timers.take_all().into_iter().map(|(item, timer)| (item, (timer, now))));
    }

    /// Signs the reports that are due. The caller sends them to every member.
    pub fn reports(
        &mut self,
        executor: &Executor,
        cluster: ClusterId,
        shared: &Shared,
        env: &mut Env,
    ) -> Vec<Command> {
        let (group, key) = (executor.group().id, &shared.key);
        let ticks = in_batches(self.take_finished_steps(executor, shared, env), usize::MAX, |_| 0);
        let ticks = ticks.into_iter().map(|items| {
            Command::Ticks(Verified::sign(key, cluster, Ticks { group, items }).into_signed())
        });
        let readings = in_batches(self.timers.take_due(env), usize::MAX, |_| 0);
        let readings = readings.into_iter().map(|readings| {
            let readings = Verified::sign(key, cluster, Readings { group, readings });
            Command::Readings(readings.into_signed())
        });
        let mut reports: Vec<_> = ticks.chain(readings).collect();
        if self.wants_checkpoint(executor, shared, env) {
            let idle = Idle { group, checkpoint: executor.last_checkpoint() };
            reports.push(Command::Idle(Verified::sign(key, cluster, idle).into_signed()));
        }
        reports
    }

    /// Whether to report the group idle, which is at most once each time that it goes idle.
    fn wants_checkpoint(&mut self, executor: &Executor, shared: &Shared, env: &mut Env) -> bool {
        let may_ask = self.version > ClusterVersion::V1 && executor.unwritten_height().is_none();
        may_ask
            && self.idle_at.take_if(|time| env.is_due(*time)).is_some()
            && executor.has_use_for_checkpoint(shared.geometry, &shared.forest, &env.disk)
    }

    /// At version 1: the clocks whose steps have ended and that still show the time that they began
    /// at.
    fn take_finished_steps(
        &mut self,
        executor: &Executor,
        shared: &Shared,
        env: &mut Env,
    ) -> Vec<(Digest, Duration)> {
        let mut finished = Vec::new();
        if self.steps.front().is_some_and(|step| env.is_due(step.end + TICK_SLACK)) {
            while let Some(Step { item, time, .. }) =
                self.steps.pop_front_if(|step| step.end <= env.now)
            {
                if executor.is_ticking(item, time, shared.exec_context(&env.disk)) {
                    finished.push((item, time));
                }
            }
            self.steps.front().inspect(|step| env.wake_at(step.end + TICK_SLACK));
        }
        finished
    }

    /// The chores that the state calls for. Each is returned once.
    pub fn chores(&mut self, executor: &Executor, context: ExecContext) -> Vec<Chore> {
        let slices = std::mem::take(&mut self.slices).into_iter();
        let slices = slices.filter_map(|item| executor.next_slice(item, context));
        slices.chain(executor.take_awaited_clocks(context)).collect()
    }
}
