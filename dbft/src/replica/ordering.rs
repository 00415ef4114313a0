//! An instance as the [`App`] of its consensus.
//!
//! Ordering is decoupled from execution. A commit only takes commands out of the pool and notes
//! which clients wait for them. `Running` reads the committed log later, so a replica can vote and
//! lead while it has no state.

use bytes::Bytes;
use rota_core::{Env, Observation, Time};
use rota_hotstuff::App;

use super::callers::Callers;
use super::gate::Gate;
use super::pool::Pool;
use crate::command_ids::CommandIds;

/// The parts of an instance that one step of consensus borrows.
pub(super) struct Ordering<'a> {
    pub pool: &'a mut Pool,
    pub callers: &'a mut Callers,
    pub command_ids: &'a mut CommandIds,
    pub gate: Gate<'a>,
    pub is_sealed: bool,
}

impl App for Ordering<'_> {
    fn propose(&mut self, in_flight: &[Bytes]) -> Option<Bytes> {
        self.pool.check_signatures_if_few(self.gate.config.cluster());
        self.pool.propose(in_flight, self.command_ids).inspect(|_| self.pool.note_proposal())
    }

    fn expects_more(&self) -> bool {
        self.pool.expects_more()
    }

    fn validate(&mut self, payload: &[u8]) -> bool {
        // A command in the pool has passed the gate, so its origin is known.
        let is_allowed =
            |&(id, command): &(_, &[u8])| self.pool.contains(id) || self.gate.allows(command);
        // No checkpoint follows the seal, so nothing would ever truncate what came after it.
        let commands = self.command_ids.list(payload).filter(|_| !self.is_sealed);
        commands.is_some_and(|commands| !commands.is_empty() && commands.iter().all(is_allowed))
    }

    fn execute(&mut self, payload: &[u8], env: &mut Env) {
        for (id, _) in self.command_ids.list(payload).unwrap_or_default() {
            let waiting = self.pool.committed(id, env.now);
            if let Some((_, since)) = waiting {
                env.observe(Observation::Ordered(env.now - since));
            }
            self.callers.committed(id, waiting.map(|(link, _)| link));
        }
    }

    fn waiting_since(&self) -> Option<Time> {
        self.pool.waiting_since()
    }
}
