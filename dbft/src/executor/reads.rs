//! Answers queries, whether they have been ordered or not.

use rota_core::PublicKey;

use super::context::ExecContext;
use super::machine::{Executor, Opened};
use crate::request::{Action, Chore, Outcome, Reply, Request};
use crate::service::{Interest, Rejection, Service, State};

/// What comes of a query.
pub(crate) struct Answer {
    pub reply: Reply,
    /// For the caller's budget, in bytes, the reply's included.
    pub cost: usize,
    /// What a query that has to wait is waiting for, if it has said so.
    pub interest: Option<Box<Interest>>,
}

/// What a query has cost, whether or not its answer is used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub total: usize,
    /// The part beyond the reply, such as a long scan that found little.
    pub work: usize,
}

impl Answer {
    pub fn costs(&self) -> Cost {
        Cost { total: self.cost, work: self.cost - self.reply.outcome.bytes() }
    }
}

impl Executor {
    /// Answers a read-only request without ordering it. An operation is rejected.
    pub fn read(&self, caller: PublicKey, request: &Request, context: ExecContext) -> Answer {
        let mut last = self.last_read.borrow_mut();
        last.take_if(|last| last.name != request.name);
        let opened = last.get_or_insert_with(|| Opened::new(&request.name, self.view(context)));
        let answer = self.answer(caller, request, opened, context);
        // [S58] The item may have looked absent.
        last.take_if(|_| context.disk.has_missed());
        answer
    }

    /// Runs a query on an opened item.
    pub(super) fn answer(
        &self,
        caller: PublicKey,
        request: &Request,
        &Opened { key, ref meta, .. }: &Opened,
        context: ExecContext,
    ) -> Answer {
        let mut state = self.open_state(key, meta.call_context(Some(caller)), context);
        let answer = |service: &dyn Service, state: &mut State| match &request.action {
            Action::Query(query) => service.query(state, query),
            Action::Sequence => Ok(Vec::new()).inspect(|_| state.stamp(0)),
            Action::Execute { .. } | Action::Snapshot | Action::SnapshotUpTo { .. } => {
                Err(Rejection::new("an operation has to be ordered"))
            }
        };
        let outcome = match request.action {
            Action::Query(_) if meta.is_half_restored() => Outcome::Restoring,
            _ => self.guarded(&request.name.service, meta, &mut state, context, answer),
        };
        // An answer from a lagging clock would overstate what is left of a lease. A query cannot write, so the
        // replica has a chore ordered to rouse the clock, and the query waits.
        let is_stale = self.is_stale(key, meta, &state, context);
        if is_stale && !context.disk.has_missed() {
            self.awaited_clocks.borrow_mut().insert(key);
        }
        let outcome = if is_stale { Outcome::NotYet } else { outcome };
        let cost = state.cost() + outcome.bytes();
        // A restore brings old answers back, which must not have their old stamps.
        let stamp = state.stamped() ^ u64::from(meta.restores) << 48;
        let reply = Reply { id: request.id, sequence: meta.sequence, stamp, outcome };
        Answer { reply, cost, interest: state.take_interest() }
    }

    /// The chores that would let the waiting queries run.
    pub fn take_awaited_clocks(&self, context: ExecContext) -> Vec<Chore> {
        let rouse = |item| {
            let clock = self.clock(item, context).filter(|clock| !clock.is_roused())?;
            Some(Chore::Rouse { item, round: clock.round })
        };
        self.awaited_clocks.take().into_iter().filter_map(rouse).collect()
    }
}
