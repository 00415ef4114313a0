//! Which view it is, and how long its leader gets. Only progress depends on this, never agreement.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Quorums, Seat, Signature, Time};

use crate::types::{Position, Tc, View};

/// For every four members, since the signatures that a round takes grow with them. These are what
/// a needless change of view costs most of.
const MIN_VIEW_TIMEOUT: Duration = Duration::from_millis(500);
/// A slow leader cannot buy itself more than this.
const MAX_LEARNED_VIEW_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DOUBLINGS: u32 = 5;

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
    entered: Time,
    /// The last timeout certificate seen.
    entry: Option<Tc>,
    /// Views entered since the last commit.
    failures: u32,
    /// A moving average of how long work takes to commit.
    latency: Duration,
    /// Each member's latest.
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

    pub fn view_timeout(&self) -> Duration {
        let learned = (4 * self.latency).min(MAX_LEARNED_VIEW_TIMEOUT).max(self.min_view_timeout);
        learned * (1 << self.failures.min(MAX_DOUBLINGS))
    }

    /// A leader answers only for the time since its view began.
    pub fn counted_from(&self, waiting_since: Time) -> Time {
        waiting_since.max(self.entered)
    }

    pub fn enter(&mut self, view: View, now: Time) {
        if view > self.view {
            tracing::debug!(view = view.0, "entering a view");
            (self.view, self.entered) = (view, now);
            self.failures = self.failures.saturating_add(1);
        }
    }

    /// Whether `tc` is news.
    pub fn enter_after(&mut self, tc: &Tc, now: Time) -> bool {
        let is_news = self.entry.as_ref().is_none_or(|entry| entry.view < tc.view);
        if is_news {
            self.entry = Some(tc.clone());
            self.enter(tc.view.next(), now);
        }
        is_news
    }

    pub fn note_commit(&mut self, waiting_since: Option<Time>, now: Time) {
        self.failures = 0;
        if let Some(since) = waiting_since {
            self.latency = (3 * self.latency + (now - self.counted_from(since))) / 4;
        }
    }

    pub fn note_timeout(&mut self, seat: Seat, view: View, high: Position, signature: Signature) {
        if self.timeouts.get(&seat).is_none_or(|known| known.view < view) {
            self.timeouts.insert(seat, Timeout { view, high, signature });
        }
    }

    /// The highest view that an honest member is known to have given up.
    pub fn abandoned_view(&self, quorums: Quorums) -> Option<View> {
        let mut views: Vec<_> = self.timeouts.values().map(|timeout| timeout.view).collect();
        views.sort();
        views.into_iter().nth_back(quorums.witnesses() - 1)
    }

    /// A certificate that ends the current view, once a quorum has timed out of it.
    pub fn certificate(&self, quorums: Quorums) -> Option<Tc> {
        let current = self.timeouts.iter().filter(|(_, timeout)| timeout.view == self.view);
        let reports: BTreeMap<_, _> = current.map(|(&at, t)| (at, (t.high, t.signature))).collect();
        (reports.len() >= quorums.quorum()).then_some(Tc { view: self.view, reports })
    }
}
