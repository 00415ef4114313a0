//! What an app needs in order to judge the leader's pace by itself, and to act on its verdict.

use rota_core::Env;

use super::{Io, Replica};

impl Replica {
    /// Rewrites what a vote writes, so that the next message waits for a sync as a vote would.
    pub fn write_as_for_a_vote(&self, env: &mut Env) {
        self.persist(env);
    }

    /// Times out of the current view now. Returns false if it had done so already.
    pub fn give_up_on_leader(&mut self, io: &mut Io) -> bool {
        let is_first = self.safety.timed_out() < self.view();
        if is_first {
            self.leave_view(io);
        }
        is_first
    }
}
