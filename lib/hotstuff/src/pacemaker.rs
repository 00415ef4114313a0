//! The pacemaker: which view this replica is in, and how long that view's leader gets. Only
//! liveness depends on this module, never safety.
//!
//! - View synchronisation: a replica enters a view on seeing a QC of that view or a TC of the one
//!   before, and on joining f+1 members that have timed out of it.
//! - The view timeout is four times the recent commit latency, within bounds.
//! - Exponential backoff: the timeout doubles with each view entered since the last commit, so that
//!   a leader gets enough time once the network is synchronous again.
//!
//! `replica::view_change` runs the timer and sends the messages.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Quorums, Seat, Signature, Time};

use crate::types::{Position, Tc, View};

/// The shortest view timeout, for every four members. It grows with the group because a round's
/// signature checks do, and a needless view change costs a large group most.
const MIN_VIEW_TIMEOUT: Duration = Duration::from_millis(500);
/// The most that measured latency can raise the view timeout to. Without this cap a Byzantine
/// leader could commit ever more slowly, and teach its followers to put up with that.
const MAX_LEARNED_VIEW_TIMEOUT: Duration = Duration::from_secs(5);
/// The backoff stops at 32 times the view timeout.
const MAX_DOUBLINGS: u32 = 5;

/// One member's signed timeout of `view`, with the position of its highest QC.
#[derive(Clone, Debug)]
struct Timeout {
    view: View,
    high: Position,
    signature: Signature,
}

#[derive(Clone, Debug)]
pub(crate) struct Pacemaker {
    min_view_timeout: Duration,
    view: View,
    /// When this replica entered `view`.
    entered: Time,
    /// The highest TC seen. The leader of the view after it puts it into block 0.
    entry: Option<Tc>,
    /// Views entered since the last commit: the exponent of the backoff.
    failures: u32,
    /// A moving average of how long work takes to commit.
    latency: Duration,
    /// Each member's latest timeout. Keeping one each bounds the memory that a liar can take.
    timeouts: BTreeMap<Seat, Timeout>,
}

impl Pacemaker {
    pub fn new(members: usize, view: View, entry: Option<Tc>, now: Time) -> Self {
        let (latency, timeouts) = Default::default();
        let min_view_timeout = MIN_VIEW_TIMEOUT * (members / 4).max(1) as u32;
        Self { min_view_timeout, view, entered: now, entry, failures: 0, latency, timeouts }
    }

    pub fn view(&self) -> View {
        self.view
    }

    pub fn entry(&self) -> Option<&Tc> {
        self.entry.as_ref()
    }

    pub fn min_view_timeout(&self) -> Duration {
        self.min_view_timeout
    }

    /// How long work may wait before this replica gives up on the leader.
    pub fn view_timeout(&self) -> Duration {
        let learned = (4 * self.latency).min(MAX_LEARNED_VIEW_TIMEOUT).max(self.min_view_timeout);
        learned * (1 << self.failures.min(MAX_DOUBLINGS))
    }

    /// When the view timer starts for work that has waited since `waiting_since`. A leader answers
    /// only for the time since its view began, or old work would depose each new leader at once.
    pub fn counted_from(&self, waiting_since: Time) -> Time {
        waiting_since.max(self.entered)
    }

    /// Moves to `view` if it is higher than the current one.
    pub fn enter(&mut self, view: View, now: Time) {
        if view > self.view {
            tracing::debug!(view = view.0, "entering a view");
            (self.view, self.entered) = (view, now);
            self.failures = self.failures.saturating_add(1);
        }
    }

    /// Keeps a verified `tc` and enters the view after it. Returns whether `tc` is the highest so
    /// far, in which case the caller persists it.
    pub fn enter_after(&mut self, tc: &Tc, now: Time) -> bool {
        let is_news = self.entry.as_ref().is_none_or(|entry| entry.view < tc.view);
        if is_news {
            self.entry = Some(tc.clone());
            self.enter(tc.view.next(), now);
        }
        is_news
    }

    /// Resets the backoff. `waiting_since` is given if the commit served the oldest work, and then
    /// yields a sample of the latency.
    pub fn note_commit(&mut self, waiting_since: Option<Time>, now: Time) {
        self.failures = 0;
        if let Some(since) = waiting_since {
            self.latency = (3 * self.latency + (now - self.counted_from(since))) / 4;
        }
    }

    /// Records a timeout whose signature the caller has verified.
    pub fn note_timeout(&mut self, seat: Seat, view: View, high: Position, signature: Signature) {
        if self.timeouts.get(&seat).is_none_or(|known| known.view < view) {
            self.timeouts.insert(seat, Timeout { view, high, signature });
        }
    }

    /// Whether `seat` is known to have stopped voting in the current view.
    pub fn has_left_view(&self, seat: Seat) -> bool {
        self.timeouts.get(&seat).is_some_and(|timeout| timeout.view >= self.view)
    }

    /// The highest view that f+1 members have timed out of or gone past. One of them is honest, so
    /// f liars cannot drag the others into a view change.
    pub fn abandoned_view(&self, quorums: Quorums) -> Option<View> {
        let mut views: Vec<_> = self.timeouts.values().map(|timeout| timeout.view).collect();
        views.sort();
        views.into_iter().nth_back(quorums.witnesses() - 1)
    }

    /// The TC of the current view, once a quorum has timed out of it.
    pub fn certificate(&self, quorums: Quorums) -> Option<Tc> {
        let current = self.timeouts.iter().filter(|(_, timeout)| timeout.view == self.view);
        let reports: BTreeMap<_, _> = current.map(|(&at, t)| (at, (t.high, t.signature))).collect();
        (reports.len() >= quorums.quorum()).then_some(Tc { view: self.view, reports })
    }
}
