//! An item's clock, from version 2 on. It runs while the item waits for a wake.
//!
//! Each replica keeps a *reading* of it on its own timer, and now and then has that ordered. The clock
//! shows the (f+1)-th highest reading, so it is never ahead of all honest replicas. How seldom readings come
//! is up to the replicas' `timers`. In between, the clock lags, and a lease that began at what it showed
//! would end early. So a call that reads the time runs only while the clock is *brisk*:
//!
//! ```text
//!           a call reads the time            a quorum has sent new readings
//! lagging ───────────────────────▶ roused ─────────────────────────────────▶ brisk
//!    ▲                                                                         │
//!    └──────────────────────── no call has read it for 2 s ────────────────────┘
//! ```
//!
//! \[S42\] While it is brisk no honest reading is more than [`State::TICK`](crate::State::TICK) ahead of it,
//! and readings from before that are void. So f+1 replicas have each measured a lease's whole time to live
//! since they executed its latest grant or renewal, by the time that it ends.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Digest, GroupId, PublicKey, Span, codec};
use serde::{Deserialize, Serialize};

use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use super::meta::Meta;
use crate::request::{Reading, Round};
use crate::state::layout::{self, CLOCKS};

/// A call that had to wait for the clock must find it brisk when it is sent again, also over a slow link.
const BRISK_FOR: Duration = Duration::from_secs(2);
/// A clock that is roused within this time of lagging stays brisk for as long. No leader can hold a call back for
/// that long, so none can have it miss the clock again and again.
const LONG_BRISK_FOR: Duration = Duration::from_secs(10);
/// Once a block has cost this much, further wakes get commands of their own.
const MAX_COST_BEFORE_A_WAKE: usize = 64 << 10;

/// Whether calls may read the clock. The module's documentation has the transitions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Pace {
    /// Brisk until the clock shows this time, and lagging from then on.
    BriskUntil(Duration),
    /// Waiting for a quorum's readings. It holds the time since which the clock had lagged.
    Roused(Duration),
}

/// What is kept of a running clock. The time that it shows is in the item's [`Meta`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Clock {
    pub round: Round,
    pace: Pace,
    /// Each member's highest reading in this round. Only one group's members add up.
    readings: Option<(GroupId, BTreeMap<PublicKey, Duration>)>,
}

impl Clock {
    fn brisk(round: Round, now: Duration) -> Self {
        Self { round, pace: Pace::BriskUntil(now + BRISK_FOR), readings: None }
    }

    pub fn is_brisk(&self, now: Duration) -> bool {
        matches!(self.pace, Pace::BriskUntil(end) if now < end)
    }

    pub fn is_roused(&self) -> bool {
        matches!(self.pace, Pace::Roused(_))
    }

    fn next_round(&self) -> Round {
        Round { number: self.round.number + 1, ..self.round }
    }
}

impl Executor {
    /// The items that have a running clock or wait for a slice.
    pub fn timed_items(&self, context: ExecContext) -> Vec<Digest> {
        let (start, end) = layout::range(CLOCKS, Span::RING);
        let keys = self.view(context).range(&start, Some(&end));
        keys.filter_map(|(key, _)| Some(Digest(*key.get(1..)?.first_chunk()?))).collect()
    }

    pub fn clock(&self, item: Digest, context: ExecContext) -> Option<Clock> {
        let record = self.view(context).get(&layout::of_item(CLOCKS, item))?;
        // Version 1 has only the time there, and its leases count on a clock that is brisk.
        let from_ticks = codec::unpack(&record).map(|now| Clock::brisk(Round::default(), now));
        from_ticks.ok().or_else(|| self.view(context).decode(&record))
    }

    fn set_clock(&mut self, item: Digest, clock: Option<&Clock>, effects: &mut Effects) {
        self.tree.write(layout::of_item(CLOCKS, item), clock.map(codec::pack));
        effects.clocks.insert(item);
    }

    /// Whether a call that has read the time has to wait, and run again.
    pub(super) fn lags(&self, item: Digest, meta: &Meta, context: ExecContext) -> bool {
        self.clock(item, context).is_some_and(|clock| !clock.is_brisk(meta.now))
    }

    /// Begins a new round, which voids all earlier readings, unless the clock is roused already.
    pub(super) fn rouse_clock(
        &mut self,
        item: Digest,
        context: ExecContext,
        effects: &mut Effects,
    ) {
        if let Some(clock @ Clock { pace: Pace::BriskUntil(end), .. }) = self.clock(item, context) {
            let roused =
                Clock { round: clock.next_round(), pace: Pace::Roused(end), readings: None };
            self.set_clock(item, Some(&roused), effects);
        }
    }

    /// Starts, stops or keeps brisk the clock of an item on which a call has run. `old_wake` is what the item
    /// waited for before the call.
    pub(super) fn tend_clock(
        &mut self,
        item: Digest,
        meta: &Meta,
        (old_wake, has_read_time): (Option<Duration>, bool),
        context: ExecContext,
        effects: &mut Effects,
    ) {
        if meta.wake != old_wake {
            effects.clocks.insert(item);
        }
        match (old_wake, meta.wake) {
            (None, Some(_)) => {
                let clock = Clock::brisk(Round { start: meta.sequence, number: 0 }, meta.now);
                self.set_clock(item, Some(&clock), effects);
            }
            (Some(_), None) => self.set_clock(item, None, effects),
            (Some(_), Some(_)) if has_read_time => {
                let end = meta.now + BRISK_FOR;
                if let Some(clock @ Clock { pace: Pace::BriskUntil(old), .. }) =
                    self.clock(item, context)
                    && old < end
                {
                    let pace = Pace::BriskUntil(end);
                    self.set_clock(item, Some(&Clock { pace, ..clock }), effects);
                }
            }
            _ => {}
        }
    }

    /// Counts one member's reading, steps the clock if enough members are ahead of it, and runs a wake that is due.
    pub(super) fn witness_reading(
        &mut self,
        witness: PublicKey,
        Reading { item, round, time }: Reading,
        context: ExecContext,
        effects: &mut Effects,
    ) {
        let Some(mut clock) = self.clock(item, context).filter(|clock| clock.round == round) else {
            return;
        };
        let (mut meta, quorums) = (Meta::read(item, self.view(context)), self.group.quorums());
        clock.readings.take_if(|(group, _)| *group != self.group.id);
        let (_, readings) = clock.readings.get_or_insert_with(|| (self.group.id, BTreeMap::new()));
        readings.entry(witness).and_modify(|old| *old = time.max(*old)).or_insert(time);
        let mut times: Vec<_> = readings.values().copied().collect();
        times.sort();

        let before = meta.now;
        // The (f+1)-th highest reading is no higher than some honest member's, so f liars cannot end a lease
        // early.
        let witnessed = times.iter().copied().nth_back(quorums.witnesses() - 1);
        meta.now = before.max(witnessed.unwrap_or_default());
        // With fewer, a liar's low reading would decide, and all the time since the last step would be lost.
        let has_caught_up = clock.is_roused() && times.len() >= quorums.quorum();
        if has_caught_up && let Pace::Roused(lagged_since) = clock.pace {
            let is_soon = meta.now < lagged_since + LONG_BRISK_FOR;
            let pace =
                Pace::BriskUntil(meta.now + if is_soon { LONG_BRISK_FOR } else { BRISK_FOR });
            clock = Clock { round: clock.next_round(), pace, readings: None };
            effects.changed.insert(item);
        }
        self.set_clock(item, Some(&clock), effects);
        if meta.now == before && !has_caught_up {
            return;
        }
        if meta.is_wake_due() {
            if effects.budget.total() < MAX_COST_BEFORE_A_WAKE {
                self.wake(item, &mut meta, context, effects);
            } else {
                self.ask_for_slice(item, &meta, context, effects);
            }
        }
        meta.write(item, &mut self.tree);
    }
}
