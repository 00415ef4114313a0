//! Runs an operation or a wake on an item, and applies what it has done.

use rota_core::{ClusterVersion, Digest, Refusal};

use super::bills::{OverQuota, Payer};
use super::budget::BudgetClass;
use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use super::meta::Meta;
use crate::request::Outcome;
use crate::service::{CallContext, Rejection, Results, Service, State};

impl Executor {
    /// Calls the service's `wake`, which has no caller to pay or to answer.
    pub(super) fn wake(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        context: ExecContext,
        effects: &mut Effects,
    ) {
        self.change(key, meta, None, context, effects, |service, state| {
            service.wake(state).map(|()| Vec::new())
        });
    }

    /// Runs `call`, and keeps its writes only if it succeeds and is within the caller's quota. `None` if the call
    /// has to wait, and so counts as not having run.
    pub(super) fn change(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        caller: Option<Payer>,
        context: ExecContext,
        effects: &mut Effects,
        call: impl FnOnce(&dyn Service, &mut State) -> Result<Vec<u8>, Rejection>,
    ) -> Option<Outcome> {
        meta.sequence += 1;
        let (old_wake, caller_key) = (meta.wake, caller.map(|caller| caller.key));
        // A wake is used up by being called, unless it fails.
        let call_context = CallContext {
            wake: caller.and(meta.wake),
            has_quota: caller.is_some_and(|caller| caller.quota_bytes.is_some()),
            ..meta.call_context(caller_key)
        };
        let mut state = self.open_state(key, call_context, context);
        let outcome = self.guarded(&meta.service, meta, &mut state, context, call);
        // The work is charged before the outcome is known, or calls that fail or wait would be free.
        match caller_key {
            Some(caller) => effects.budget.spend(caller, BudgetClass::NewOperations, state.cost()),
            None if state.has_slices() => effects.budget.spend_on_upkeep(state.cost()),
            None => {}
        }
        let (is_stale, has_read_time) =
            (self.is_stale(key, meta, &state, context), state.has_read_time());
        // The call gives its number back and leaves no write, so the same request can run when it comes again.
        if is_stale || state.must_wait() {
            meta.sequence -= 1;
            if is_stale {
                self.rouse_clock(key, context, effects);
            }
            return None;
        }
        let is_done = matches!(outcome, Outcome::Done(_));
        if !is_done {
            state.undo();
        }
        let Results { writes, wake, makes_room, more_log_bytes, has_more_work } =
            state.into_results();
        assert!(is_done || writes.is_empty(), "a call that fails changes nothing");
        effects.written.entry(key).or_default().add(&writes, more_log_bytes);
        if let Err(OverQuota) = self.bill(key, meta, caller, (&writes, makes_room), context) {
            return Some(Outcome::Refused(Refusal::OverQuota));
        }

        self.tree.apply(writes, context.forest, context.disk);
        if is_done {
            meta.wake = wake;
        }
        if has_more_work {
            self.ask_for_slice(key, meta, context, effects);
        }
        if self.version > ClusterVersion::V1 {
            self.tend_clock(key, meta, (old_wake, has_read_time), context, effects);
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
        state: &State,
        context: ExecContext,
    ) -> bool {
        self.version > ClusterVersion::V1 && state.has_read_time() && self.lags(key, meta, context)
    }
}
