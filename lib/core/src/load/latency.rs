//! How long a client waits before it asks again.

use std::time::Duration;

const MIN_HEDGE: Duration = Duration::from_millis(50);
const MIN_RESEND: Duration = Duration::from_millis(400);
const MAX_RESEND: Duration = Duration::from_secs(10);

/// An estimate of one round's time, which rises quickly and falls slowly.
pub struct Latency(Duration);

impl Default for Latency {
    fn default() -> Self {
        Self(MIN_HEDGE)
    }
}

impl Latency {
    pub fn observe(&mut self, took: Duration) {
        // A round may have waited for a repair, which says little about the network, so one round
        // can only double the estimate.
        let took = took.min(2 * self.0 + MIN_HEDGE);
        let weight = if took > self.0 { 2 } else { 16 };
        self.0 = (self.0 * (weight - 1) + took) / weight;
    }

    pub fn typical(&self) -> Duration {
        self.0
    }

    /// Before another member is asked as well.
    pub fn hedge(&self) -> Duration {
        (3 * self.0).clamp(MIN_HEDGE, MAX_RESEND)
    }

    /// Before all are asked again, after they have been asked so many times.
    pub fn resend(&self, sends: u32) -> Duration {
        MIN_RESEND.max(4 * self.0).saturating_mul(sends).min(MAX_RESEND)
    }
}
