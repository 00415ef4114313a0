//! An item's clock at version 1. It steps when enough replicas to include an honest one have each waited a tick
//! since its last step. So it never runs fast, does not leap after a stall, and carries on through
//! restarts and handovers from where it was.

use std::time::Duration;

use rota_core::{Digest, PublicKey, Span, codec};

use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use super::meta::Meta;
use crate::service::State;
use crate::state::layout::{self, CLOCKS};

impl Executor {
    /// Every clock that runs, and the time that it shows.
    pub fn ticking_items(&self, context: ExecContext) -> Vec<(Digest, Duration)> {
        let (start, end) = layout::range(CLOCKS, Span::RING);
        let view = self.view(context);
        let clocks = view.range(&start, Some(&end));
        clocks
            .filter_map(|(key, time)| Some((Digest(*key.last_chunk()?), view.decode(&time)?)))
            .collect()
    }

    pub fn is_ticking(&self, item: Digest, time: Duration, context: ExecContext) -> bool {
        self.view(context).read(&layout::of_item(CLOCKS, item)) == Some(time)
    }

    /// Begins a step, or stops the clock. A clock that stops skips a nanosecond, so that what was
    /// witnessed before cannot count once it runs again.
    pub(super) fn restart_ticks(&mut self, item: Digest, meta: &mut Meta, effects: &mut Effects) {
        meta.witnesses = None;
        self.tree.write(layout::of_item(CLOCKS, item), meta.wake.map(|_| codec::pack(&meta.now)));
        match meta.wake {
            Some(_) => effects.ticking.push((item, meta.now)),
            None => meta.now += Duration::from_nanos(1),
        }
    }

    /// Counts a member's statement that a tick has passed since the clock showed `time`. One for an earlier step
    /// counts for nothing, so a leader cannot speed the clock up by ordering it again.
    pub(super) fn witness_tick(
        &mut self,
        witness: PublicKey,
        item: Digest,
        time: Duration,
        context: ExecContext,
        effects: &mut Effects,
    ) {
        if !self.is_ticking(item, time, context) {
            return;
        }
        let mut meta = Meta::read(item, self.view(context));
        meta.witnesses.take_if(|(group, _)| *group != self.group.id);
        let (_, witnesses) =
            meta.witnesses.get_or_insert_with(|| (self.group.id, Default::default()));
        witnesses.insert(witness);
        if witnesses.len() >= self.group.quorums().witnesses() {
            meta.now += State::TICK;
            self.restart_ticks(item, &mut meta, effects);
            if meta.is_wake_due() {
                self.wake(item, &mut meta, context, effects);
            }
        }
        meta.write(item, &mut self.tree);
    }
}
