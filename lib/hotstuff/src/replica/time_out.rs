//! Replacing a leader that stalls or passes work over.

use rota_core::{PublicKey, Seat, Signature};

use super::{Io, Replica};
use crate::App;
use crate::types::{Claim, Message, Progress, View};

impl Replica {
    pub(super) fn watch_leader(&mut self, app: &mut dyn App, io: &mut Io) {
        let has_work = !self.tree.work_up_to(self.promises.high().block).is_empty();
        self.stalled_since = has_work.then(|| self.stalled_since.unwrap_or(io.now));
        let Some(since) = self.waiting_since(app) else { return };
        let since = self.pacemaker.counted_from(since);
        let deadline = since + self.pacemaker.view_timeout() + io.own_work.excuse(since);
        let has_timed_out = self.promises.timed_out() >= self.view();
        if io.is_due(if has_timed_out { self.next_timeout } else { deadline }) {
            self.time_out(self.view(), io);
            self.change_view_if_agreed(io);
            io.wake_at(self.next_timeout);
        }
    }

    /// \[S33\] A replica whose Config has a version votes in no view of an earlier one. So whatever needs
    /// that version, and every block after it, is certified only by binaries that support it.
    pub(super) fn leave_outdated_views(&mut self, io: &mut Io) {
        if let Some(exit) = self.instance.exit_from(self.view()) {
            self.time_out(exit, io);
        }
    }

    fn time_out(&mut self, view: View, io: &mut Io) {
        self.pacemaker.enter(view, io.now);
        let is_first = self.promises.timed_out() < view;
        let high = self.promises.time_out(view).position;
        if is_first {
            self.persist(io);
        }
        let signature = self.sign(Claim::Timeout { view, high });
        self.pacemaker.note_timeout(self.seat, view, high, signature);
        self.next_timeout = io.now + self.pacemaker.min_view_timeout();
        io.broadcast(self.others(), Message::Timeout { progress: self.progress(), signature });
    }

    pub(super) fn handle_timeout(
        &mut self,
        from: PublicKey,
        seat: Seat,
        progress: Progress,
        signature: Signature,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        let (view, high) = (progress.view, progress.high.position);
        let is_valid = high.view <= view
            && self.instance.signed(seat, Claim::Timeout { view, high }, &signature)
            && self.accept_qc(&progress.high, app, io);
        if !is_valid {
            return;
        }
        self.help(from, &progress, io);
        self.pacemaker.note_timeout(seat, view, high, signature);
        // Enough timeouts to include an honest one pull the rest along.
        if let Some(abandoned) = self.pacemaker.abandoned_view(self.instance.quorums())
            && abandoned >= self.view()
            && abandoned > self.promises.timed_out()
        {
            self.time_out(abandoned, io);
        }
        self.change_view_if_agreed(io);
    }

    fn change_view_if_agreed(&mut self, io: &mut Io) {
        if let Some(tc) = self.pacemaker.certificate(self.instance.quorums()) {
            self.accept_tc(&tc, io);
            // The next leader may have missed the timeouts.
            if self.leader() != self.key.public() {
                io.send(self.leader(), Message::CatchUp(self.catch_up(Vec::new(), false)));
            }
        }
    }
}
