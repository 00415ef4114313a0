//! Work that no client waits for, from version 2 on. A replica that sees some to do has a [`Chore`] ordered.
//!
//! \[S41\] Long work is cut into slices by what it counts, never by a clock, and each slice is a command of
//! its own. So all replicas cut it alike, other requests run in between, and it outlives restarts and handovers.

use rota_core::{Digest, codec};

use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use super::meta::Meta;
use crate::request::Chore;
use crate::state::layout;

impl Executor {
    /// Does a chore if the state still calls for it. Any member can have any chore ordered, any number of times.
    pub(super) fn do_chore(&mut self, chore: Chore, context: ExecContext, effects: &mut Effects) {
        match chore {
            Chore::Nothing => {}
            Chore::Slice { item, sequence } => {
                let key = layout::next_slice(item);
                if self.view(context).read(&key) != Some(sequence) {
                    return;
                }
                self.tree.write(key, None);
                let mut meta = Meta::read(item, self.view(context));
                // A wake that did not fit in its block comes as a slice too, and the service may have put it off
                // since. Only one that works in slices expects to be woken before its time.
                let works_in_slices = context.services.works_in_slices(&meta.service);
                if (works_in_slices || meta.is_wake_due()) && !meta.is_half_restored() {
                    self.wake(item, &mut meta, context, effects);
                    meta.write(item, &mut self.tree);
                }
            }
            Chore::Rouse { item, round } => {
                // [S42] A brisk clock stays so. Replicas look at it only after a block, and must not miss that.
                let lags = self.lags(item, &Meta::read(item, self.view(context)), context);
                if lags && self.clock(item, context).is_some_and(|clock| clock.round == round) {
                    self.rouse_clock(item, context, effects);
                }
            }
        }
    }

    /// Has the item woken by a command of its own, unless that is on its way.
    pub(super) fn ask_for_slice(
        &mut self,
        item: Digest,
        meta: &Meta,
        context: ExecContext,
        effects: &mut Effects,
    ) {
        let (key, sequence) = (layout::next_slice(item), meta.sequence);
        if self.view(context).get(&key).is_none() {
            self.tree.write(key, Some(codec::pack(&sequence)));
            effects.slices.insert(item);
        }
    }

    /// The chore that the item waits for, if it has asked for a slice.
    pub fn next_slice(&self, item: Digest, context: ExecContext) -> Option<Chore> {
        Some(Chore::Slice { item, sequence: self.view(context).read(&layout::next_slice(item))? })
    }
}
