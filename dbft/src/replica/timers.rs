//! This replica's readings of its items' clocks, and when it submits them for ordering.
//!
//! Execution must be deterministic, so it cannot read a local clock. An item's clock is replicated
//! state instead, and *steps* to the (f+1)-th highest reading that members have had ordered.
//! `executor::clock` has that protocol, and says what *brisk*, *lagging* and *roused* mean.
//!
//! A reading runs on through the steps of its clock, so the time that a step takes to commit is not
//! lost. It stops at a *ceiling*, a little past the step that is due. So an outage costs a lease at
//! most one step.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Digest, Env, Time};

use crate::State;
use crate::executor::{Clock, Meta};
use crate::request::{Reading, Round};

/// The step of a brisk clock. The rest of a tick is for its commit.
const SHORTEST_STEP: Duration = Duration::from_millis(250);
const LONGEST_STEP: Duration = Duration::from_mins(5);
/// A lagging clock steps by this part of the time to its wake. That is what an outage can take from a lease,
/// and what a restart of the whole group can add.
const STEP_PART: u32 = 8;
/// A replica that is this far ahead of a step sends its reading at once. That step came from
/// restarted peers, and this replica may be the next to restart and lose its reading.
const FAR_AHEAD: Duration = Duration::from_secs(1);
/// Readings that are due this close together are sent together.
const GATHER: Duration = Duration::from_millis(10);

/// How a replica has come to a clock's state.
#[derive(Clone, Copy)]
pub(super) enum Seen {
    /// By executing a block that has just committed.
    Live,
    /// From a checkpoint or a replayed block, so the time that has passed since is unknown.
    AfterRestart,
}

/// This replica's local measure of one item's clock.
#[derive(Clone, Copy)]
pub(super) struct Timer {
    round: Round,
    /// A moment on this node's clock, and the reading at that moment.
    anchor: (Time, Duration),
    /// The reading at which the timer stops until the clock steps.
    ceiling: Duration,
    /// The time that the replicated clock shows.
    shown: Duration,
    /// Where the clock's next step should take it.
    target: Duration,
    /// The last reading that was sent in this round.
    sent: Option<Duration>,
    is_roused: bool,
    /// The longest step for now. It doubles from a restart on, since otherwise restarts that come more often
    /// than a step would stop the clock.
    longest_step: Duration,
    /// When to send the next reading: the timer's key in `Timers::queue`.
    due: Option<Time>,
}

impl Timer {
    fn reading(&self, now: Time) -> Duration {
        self.ceiling.min(self.anchor.1 + (now - self.anchor.0))
    }

    /// The next reading that is worth sending.
    fn wanted(&self) -> Option<Duration> {
        let known = self.shown.max(self.sent.unwrap_or_default());
        if self.is_roused && self.sent.is_none() {
            return Some(Duration::ZERO);
        }
        (known < self.target).then(|| self.target.min(known + self.longest_step))
    }
}

/// The timers of all of a group's running clocks, with a queue by when each is due.
#[derive(Default)]
pub(super) struct Timers {
    timers: BTreeMap<Digest, Timer>,
    queue: BTreeSet<(Time, Digest)>,
}

impl Timers {
    /// Sets an item's timer from its clock's replicated `state`, or removes the timer if the clock
    /// has stopped.
    pub fn follow(&mut self, item: Digest, state: Option<(Clock, Meta)>, seen: Seen, now: Time) {
        let old = self.remove(item);
        let Some((clock, meta)) = state else { return };
        // A clock that has stopped and started again has nothing to do with the old timer.
        let old = old.filter(|old| old.round.start == clock.round.start);
        let (shown, is_brisk) = (meta.now, clock.is_brisk(meta.now));

        let left = meta.wake.unwrap_or_default().saturating_sub(shown);
        let longest = if is_brisk { SHORTEST_STEP } else { LONGEST_STEP };
        let step = (left / STEP_PART).clamp(SHORTEST_STEP, longest);
        let ceiling = if is_brisk {
            // [S42] A lease is granted at what a brisk clock shows, plus a tick. If a reading could
            // run further ahead, that lease would end early.
            shown + State::TICK
        } else {
            // A wake that has moved closer must not take back time that has passed.
            let own = shown + step + SHORTEST_STEP.max(step / 2);
            old.map_or(own, |old| old.ceiling.max(own))
        };
        let reading = old.map_or(shown, |old| old.reading(now)).clamp(shown, ceiling);
        let sent = old.filter(|old| old.round == clock.round).and_then(|old| old.sent);

        let mut target = shown + if left.is_zero() { step } else { step.min(left) };
        // See `FAR_AHEAD`.
        if old.is_some_and(|old| old.shown < shown || old.target <= reading)
            && reading > shown.max(sent.unwrap_or_default()) + FAR_AHEAD
        {
            target = target.min(reading);
        }
        let first_step = match seen {
            Seen::Live => LONGEST_STEP,
            Seen::AfterRestart => SHORTEST_STEP,
        };
        let timer = Timer {
            round: clock.round,
            anchor: (now, reading),
            ceiling,
            shown,
            target,
            sent,
            is_roused: clock.is_roused(),
            longest_step: old.map_or(first_step, |old| old.longest_step),
            due: None,
        };
        self.insert(item, timer, now);
    }

    /// Goes on with a timer that this node ran in the predecessor group. \[S42\] It does so only in
    /// the same round: in another, the clock may have been read by calls that this node has not
    /// executed.
    pub fn inherit(&mut self, item: Digest, timer: Timer, round: Round, now: Time) {
        if timer.round == round {
            self.insert(item, Timer { sent: None, longest_step: SHORTEST_STEP, ..timer }, now);
        }
    }

    fn insert(&mut self, item: Digest, mut timer: Timer, now: Time) {
        let wait = timer.wanted().map(|wanted| wanted.saturating_sub(timer.reading(now)));
        timer.due = wait.map(|wait| now + wait);
        self.queue.extend(timer.due.map(|due| (due, item)));
        self.timers.insert(item, timer);
    }

    fn remove(&mut self, item: Digest) -> Option<Timer> {
        let timer = self.timers.remove(&item)?;
        timer.due.inspect(|&due| _ = self.queue.remove(&(due, item)));
        Some(timer)
    }

    pub fn take_all(&mut self) -> BTreeMap<Digest, Timer> {
        std::mem::take(self).timers
    }

    /// The readings to submit now.
    pub fn take_due(&mut self, env: &mut Env) -> Vec<Reading> {
        let Some(&(first, item)) = self.queue.first() else { return Vec::new() };
        // Calls wait for a clock that has been roused, so its reading does not wait for others to
        // gather.
        let is_urgent = self.timers.get(&item).is_some_and(|timer| timer.is_roused);
        if !env.is_due(first + if is_urgent { Duration::ZERO } else { GATHER }) {
            return Vec::new();
        }
        let due: Vec<_> =
            self.queue.iter().take_while(|(due, _)| *due <= env.now).copied().collect();
        let readings = due.into_iter().filter_map(|(_, item)| {
            let timer = self.remove(item)?;
            let time = timer.reading(env.now);
            let longest_step = LONGEST_STEP.min(2 * timer.longest_step);
            self.insert(item, Timer { sent: Some(time), longest_step, ..timer }, env.now);
            Some(Reading { item, round: timer.round, time })
        });
        let readings = readings.collect();
        self.queue.first().inspect(|(due, _)| env.wake_at(*due));
        readings
    }
}
