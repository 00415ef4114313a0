//! Runs an operation or a wake on an item, and applies what it has done.

use rota_core::{ClusterVersion, Digest, Refusal};

use super::bills::{Caller, OverQuota};
use super::budget::BudgetClass;
use super::{Effects, ExecContext, Executor, Meta};
use crate::item::{Context, Results};
use crate::request::Outcome;
use crate::{Item, Rejection, Service};

impl Executor {
    pub(super) fn wake(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        shop: ExecContext,
        effects: &mut Effects,
    ) {
        self.change(key, meta, None, shop, effects, |service, item| {
            service.wake(item).map(|()| Vec::new())
        });
    }

    /// Keeps what `call` did only if it succeeds. `None` if it has to wait, and so counts as not having run.
    pub(super) fn change(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        caller: Option<Caller>,
        shop: ExecContext,
        effects: &mut Effects,
        call: impl FnOnce(&dyn Service, &mut Item) -> Result<Vec<u8>, Rejection>,
    ) -> Option<Outcome> {
        meta.sequence += 1;
        let (old_wake, caller_key) = (meta.wake, caller.map(|caller| caller.key));
        // A wake is used up by being called, unless it fails.
        let context = Context { wake: caller.and(meta.wake), ..meta.context(caller_key) };
        let mut item = self.item(key, context, shop);
        let outcome = self.guarded(&meta.service, meta, &mut item, shop, call);
        match caller_key {
            Some(caller) => effects.budget.spend(caller, BudgetClass::NewOperations, item.cost()),
            None if item.has_slices() => effects.budget.spend_on_upkeep(item.cost()),
            None => {}
        }
        let (is_stale, has_read_time) =
            (self.is_stale(key, meta, &item, shop), item.has_read_time());
        if is_stale || item.must_wait() {
            meta.sequence -= 1;
            if is_stale {
                self.rouse_clock(key, shop, effects);
            }
            return None;
        }
        effects.changed.insert(key);
        let is_done = matches!(outcome, Outcome::Done(_));
        if !is_done {
            item.undo();
        }
        let Results { writes, wake, makes_room, has_more_work } = item.into_results();
        if let Err(OverQuota) = self.bill(key, meta, caller, (&writes, makes_room), shop) {
            return Some(Outcome::Refused(Refusal::OverQuota));
        }

        self.state.apply(writes, shop.forest, shop.disk);
        if is_done {
            meta.wake = wake;
        }
        if has_more_work {
            self.ask_for_slice(key, meta, shop, effects);
        }
        if self.version > ClusterVersion::V1 {
            self.tend_clock(key, meta, (old_wake, has_read_time), shop, effects);
        } else if meta.wake.is_some() != old_wake.is_some() {
            self.restart_ticks(key, meta, effects);
        }
        Some(outcome)
    }

    /// \[S42\] Whether the call has read a clock that lags.
    pub(super) fn is_stale(
        &self,
        key: Digest,
        meta: &Meta,
        item: &Item,
        shop: ExecContext,
    ) -> bool {
        self.version > ClusterVersion::V1 && item.has_read_time() && self.lags(key, meta, shop)
    }
}
