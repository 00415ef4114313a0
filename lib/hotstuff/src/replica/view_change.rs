//! View change: replacing a leader that has crashed, stalls or censors.
//!
//! 1. A replica whose oldest work has waited for the view timeout stops voting in the view, and
//!    broadcasts a signed timeout with its highest QC.
//! 2. A replica that sees f+1 timeouts joins them, even if it has no complaint of its own.
//! 3. 2f+1 timeouts form a TC. Whoever forms it enters the next view, and sends it to that view's
//!    leader.
//! 4. The new leader proposes block 0, with the TC, on a QC at least as high as any that it
//!    reports.
//!
//! There are no heartbeats. With no work waiting no timer runs, so a dead leader of an idle
//! instance is replaced only when work arrives.

use rota_core::{PublicKey, Seat, Signature};

use super::{Io, Replica};
use crate::App;
use crate::types::{Claim, Message, Progress, View};

impl Replica {
    /// Runs the view timer: times out when the oldest work is overdue, and then retransmits the
    /// timeout for as long as work waits in this view.
    pub(super) fn run_view_timer(&mut self, app: &mut dyn App, io: &mut Io) {
        let has_work = !self.tree.work_up_to(self.safety.high().block).is_empty();
        self.stalled_since = has_work.then(|| self.stalled_since.unwrap_or(io.now));
        let Some(since) = self.waiting_since(app) else { return };
        let since = self.pacemaker.counted_from(since);
        // Time that this node spent in its own long steps or syncs is not the leader's fault.
        let deadline = since + self.pacemaker.view_timeout() + io.own_work.excuse(since);
        let deadline = if self.is_view_deserted(io) { since } else { deadline };
        let has_timed_out = self.safety.timed_out() >= self.view();
        if io.is_due(if has_timed_out { self.next_timeout } else { deadline }) {
            self.leave_view(io);
        }
    }

    /// Times out of the current view, which may complete a view change, and sets the timer to say so again.
    pub(super) fn leave_view(&mut self, io: &mut Io) {
        self.time_out(self.view(), io);
        self.change_view_if_agreed(io);
        io.wake_at(self.next_timeout);
    }

    /// Whether goodbyes show that this view can commit nothing, so that nobody need wait for it.
    /// Either the leader has gone, or the voters that are left make no quorum: a member that has
    /// timed out alone is not missed until another stops.
    fn is_view_deserted(&self, io: &Io) -> bool {
        if io.departed.is_empty() {
            return false;
        }
        let members = (0..).zip(&self.instance.members);
        let voters = members.filter(|&(seat, key)| {
            !io.departed.contains(key) && !self.pacemaker.has_left_view(seat)
        });
        io.departed.contains(&self.leader()) || voters.count() < self.instance.quorums().quorum()
    }

    /// \[S33\] Times out of all views of earlier cluster versions than this replica's Config has.
    /// So whatever needs the new version, and every block after it, is certified only by binaries
    /// that support it.
    pub(super) fn leave_outdated_views(&mut self, io: &mut Io) {
        if let Some(exit) = self.instance.exit_from(self.view()) {
            self.time_out(exit, io);
        }
    }

    /// Gives up on `view`: enters it if need be, stops voting in it, and broadcasts a signed
    /// timeout.
    pub(super) fn time_out(&mut self, view: View, io: &mut Io) {
        self.pacemaker.enter(view, io.now);
        // Peers verify the signature against the view in `progress`, which is the current one.
        assert_eq!(view, self.view(), "a replica never times out of a view that it has left");
        let is_first = self.safety.timed_out() < view;
        let high = self.safety.time_out(view).position;
        if is_first {
            self.persist(io);
        }
        let signature = self.sign(Claim::Timeout { view, high });
        self.pacemaker.note_timeout(self.seat, view, high, signature);
        self.next_timeout = io.now + self.pacemaker.min_view_timeout();
        io.broadcast(self.others(), Message::Timeout { progress: self.progress(), signature });
    }

    /// Counts a peer's timeout, and joins or completes the view change if that is now due.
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
        // The reported QC must itself be valid, so a TC formed here reports none that this replica
        // lacks.
        let is_valid = high.view <= view
            && self.instance.signed(seat, Claim::Timeout { view, high }, &signature)
            && self.accept_qc(&progress.high, app, io);
        if !is_valid {
            return;
        }
        self.watch.note_timeout(seat, (view, high, signature), &self.instance);
        // The peer may have timed out only because it missed a commit or a view change.
        self.send_missing(from, &progress, io);
        self.pacemaker.note_timeout(seat, view, high, signature);
        // f+1 timeouts include an honest one, and pull the rest along. Otherwise replicas with no
        // work waiting would never time out, and those that have stopped voting would lack a
        // quorum.
        if let Some(abandoned) = self.pacemaker.abandoned_view(self.instance.quorums())
            && abandoned >= self.view()
            && abandoned > self.safety.timed_out()
        {
            self.time_out(abandoned, io);
        }
        self.change_view_if_agreed(io);
    }

    /// Forms the TC and enters the next view, if a quorum has timed out of the current one.
    pub(super) fn change_view_if_agreed(&mut self, io: &mut Io) {
        if let Some(tc) = self.pacemaker.certificate(self.instance.quorums()) {
            self.accept_tc(&tc, io);
            // The next leader may have missed the timeouts.
            if self.leader() != self.key.public() {
                io.send(self.leader(), Message::CatchUp(self.catch_up(Vec::new(), false)));
            }
        }
    }
}
