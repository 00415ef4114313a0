//! The commands that a running replica has ordered of its own accord: the time, and chores.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rota_core::{ClusterId, ClusterVersion, Digest, Env, Time, Verified};

use super::Shared;
use super::timers::{Timer, Timers};
use crate::Item;
use crate::executor::{Chore, Effects, ExecContext, Executor, Meta};
use crate::request::{Command, Idle, Readings, Ticks, in_batches};

/// Clocks whose steps end this close together are witnessed together, at the last one's time.
const TICK_SLACK: Duration = Duration::from_millis(10);
/// What no successor on this node has taken up by then belongs to items that have left it.
const HANDOVER_TIME: Duration = Duration::from_mins(1);
/// A group is idle once its blocks have done less than `IDLE_WORK` for this long.
const IDLE: Duration = Duration::from_secs(5);
const IDLE_WORK: usize = 256 << 10;

/// The timers of sealed groups, each with when it was left. A successor goes on with them, since otherwise
/// a quick succession of groups would stop time.
#[derive(Default)]
pub(super) struct Handover {
    steps: BTreeMap<(Digest, Duration), Time>,
    timers: BTreeMap<Digest, (Timer, Time)>,
}

pub(super) struct Upkeep {
    /// The executor's, as of the last block.
    version: ClusterVersion,
    /// At version 1: when each running clock's step is over by this node's clock, and the time that it showed.
    steps: VecDeque<(Time, Digest, Duration)>,
    timers: Timers,
    /// The items that have asked for a slice since the last commands were made.
    slices: BTreeSet<Digest>,
    /// The executor's work in units of `IDLE_WORK`, and when to offer a checkpoint if it stays at that.
    idle: (usize, Option<Time>),
}

fn follow_clock(
    timers: &mut Timers,
    item: Digest,
    (executor, shop): (&Executor, ExecContext),
    is_restart: bool,
    now: Time,
) {
    let with_meta = |clock| (clock, Meta::read(item, executor.view(shop)));
    timers.follow(item, executor.clock(item, shop).map(with_meta), is_restart, now);
}

impl Upkeep {
    pub fn open(executor: &Executor, shared: &mut Shared, env: &Env) -> Self {
        let (steps, timers, slices) = Default::default();
        let (version, idle) = (executor.version(), (0, Some(env.now + IDLE)));
        let mut upkeep = Self { version, steps, timers, slices, idle };
        if executor.is_sealed() {
            return upkeep;
        }
        let mut handover = std::mem::take(&mut shared.handover);
        let shop = shared.exec_context(&env.disk);
        if version == ClusterVersion::V1 {
            let steps = executor.ticking_items(shop).into_iter().map(|(item, time)| {
                (handover.steps.remove(&(item, time)).unwrap_or(env.now + Item::TICK), item, time)
            });
            upkeep.steps = steps.collect::<BTreeSet<_>>().into_iter().collect();
        } else {
            for item in executor.timed_items(shop) {
                if let Some((timer, _)) = handover.timers.remove(&item)
                    && let Some(clock) = executor.clock(item, shop)
                {
                    upkeep.timers.inherit(item, timer, clock.round, env.now);
                }
                follow_clock(&mut upkeep.timers, item, (executor, shop), true, env.now);
                upkeep.slices.insert(item);
            }
        }
        shared.handover = handover;
        upkeep
    }

    /// `is_replay` says that the block had committed before this replica started.
    pub fn follow_block(
        &mut self,
        effects: &mut Effects,
        is_replay: bool,
        executor: &Executor,
        shared: &mut Shared,
        env: &Env,
    ) {
        if executor.version() > self.version {
            *self = Self::open(executor, shared, env);
            return;
        }
        let step = |(item, time)| (env.now + Item::TICK, item, time);
        self.steps.extend(effects.ticking.drain(..).map(step));
        self.slices.append(&mut effects.slices);
        let state = (executor, shared.exec_context(&env.disk));
        for &item in &effects.clocks {
            follow_clock(&mut self.timers, item, state, is_replay, env.now);
        }
        if executor.work() / IDLE_WORK != self.idle.0 || self.idle.1.is_none() {
            self.idle = (executor.work() / IDLE_WORK, Some(env.now + IDLE));
        }
        if executor.is_sealed() {
            self.hand_over(&mut shared.handover, env.now);
        }
    }

    fn hand_over(&mut self, Handover { steps, timers }: &mut Handover, now: Time) {
        steps.retain(|_, end| now < *end + HANDOVER_TIME);
        steps.extend(self.steps.drain(..).map(|(end, item, time)| ((item, time), end)));
        timers.retain(|_, (_, left)| now < *left + HANDOVER_TIME);
        timers.extend(self.timers.take_all().into_iter().map(|(item, timer)| (item, (timer, now))));
    }

    /// This replica's signed words, on the time and on idleness. The other members are to be sent it too.
    pub fn witness(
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
        let mut words: Vec<_> = ticks.chain(readings).collect();
        if self.wants_checkpoint(executor, shared, env) {
            let idle = Idle { group, checkpoint: executor.last_checkpoint() };
            words.push(Command::Idle(Verified::sign(key, cluster, idle).into_signed()));
        }
        words
    }

    /// It holds once for each time that the group goes idle.
    fn wants_checkpoint(&mut self, executor: &Executor, shared: &Shared, env: &mut Env) -> bool {
        let may_ask = self.version > ClusterVersion::V1 && executor.unwritten_height().is_none();
        may_ask
            && self.idle.1.take_if(|time| env.is_due(*time)).is_some()
            && executor.has_use_for_checkpoint(shared.geometry, &shared.forest, &env.disk)
    }

    fn take_finished_steps(
        &mut self,
        executor: &Executor,
        shared: &Shared,
        env: &mut Env,
    ) -> Vec<(Digest, Duration)> {
        let mut finished = Vec::new();
        if self.steps.front().is_some_and(|&(end, ..)| env.is_due(end + TICK_SLACK)) {
            while let Some((_, item, time)) = self.steps.pop_front_if(|(end, ..)| *end <= env.now) {
                if executor.is_ticking(item, time, shared.exec_context(&env.disk)) {
                    finished.push((item, time));
                }
            }
            self.steps.front().inspect(|(end, ..)| env.wake_at(*end + TICK_SLACK));
        }
        finished
    }

    /// Each is returned once. Every replica comes to the same by itself.
    pub fn chores(&mut self, executor: &Executor, shop: ExecContext) -> Vec<Chore> {
        let slices = std::mem::take(&mut self.slices).into_iter();
        let slices = slices.filter_map(|item| executor.next_slice(item, shop));
        slices.chain(executor.take_awaited_clocks(shop)).collect()
    }
}
