//! Work that no client waits for, from version 2 on. A replica that sees some to do has a [`Chore`] ordered.
//!
//! \[S41\] Long work is cut into slices by what it counts, never by a clock, and each slice is a command of
//! its own. So all replicas cut it alike, other requests run in between, and it outlives restarts and handovers.

use rota_core::{Digest, codec};
use serde::{Deserialize, Serialize};

use super::clock::Round;
use super::{Effects, ExecContext, Executor, Meta};
use crate::state::layout;
use crate::{fs, kv};

/// It needs no signature, since it does nothing unless the state calls for it. Every replica makes the same
/// bytes, so it is ordered once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Chore {
    /// Wakes an item for its next slice. `sequence` is the item's when it asked for that slice.
    Slice { item: Digest, sequence: u64 },
    /// A query waits for an item's clock, which is lagging in this round.
    Rouse { item: Digest, round: Round },
}

impl Executor {
    pub(super) fn do_chore(&mut self, chore: Chore, shop: ExecContext, effects: &mut Effects) {
        match chore {
            Chore::Slice { item, sequence } => {
                let key = layout::next_slice(item);
                if self.view(shop).read(&key) != Some(sequence) {
                    return;
                }
                self.state.write(key, None);
                let mut meta = Meta::read(item, self.view(shop));
                // Any other service is woken only when its time has come, and may have put that off since.
                let is_bundled = [kv::SERVICE, fs::SERVICE].contains(&&*meta.service);
                if (is_bundled || meta.is_wake_due()) && !meta.is_half_restored() {
                    self.wake(item, &mut meta, shop, effects);
                    meta.write(item, &mut self.state);
                }
            }
            Chore::Rouse { item, round } => {
                // [S42] A brisk clock stays so. Replicas look at it only after a block, and must not miss that.
                let lags = self.lags(item, &Meta::read(item, self.view(shop)), shop);
                if lags && self.clock(item, shop).is_some_and(|clock| clock.round == round) {
                    self.rouse_clock(item, shop, effects);
                }
            }
        }
    }

    /// Has the item woken by a command of its own, unless that is on its way.
    pub(super) fn ask_for_slice(
        &mut self,
        item: Digest,
        meta: &Meta,
        shop: ExecContext,
        effects: &mut Effects,
    ) {
        let (key, sequence) = (layout::next_slice(item), meta.sequence);
        if self.view(shop).get(&key).is_none() {
            self.state.write(key, Some(codec::pack(&sequence)));
            effects.slices.insert(item);
        }
    }

    pub fn next_slice(&self, item: Digest, shop: ExecContext) -> Option<Chore> {
        Some(Chore::Slice { item, sequence: self.view(shop).read(&layout::next_slice(item))? })
    }
}
