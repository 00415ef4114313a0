//! A client's adaptive timeouts: when to hedge a request, and when to retransmit it.

use std::time::Duration;

const MIN_HEDGE: Duration = Duration::from_millis(50);
const MIN_RESEND: Duration = Duration::from_millis(400);
const MAX_RESEND: Duration = Duration::from_secs(10);

/// A moving average of a round trip's time, which rises quickly and falls slowly.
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

    /// How long to wait before another member is asked as well.
    pub fn hedge(&self) -> Duration {
        (3 * self.0).clamp(MIN_HEDGE, MAX_RESEND)
    }

    /// How long to wait before all members are asked again, after `sends` tries.
    pub fn resend(&self, sends: u32) -> Duration {
        MIN_RESEND.max(4 * self.0).saturating_mul(sends).min(MAX_RESEND)
    }
}
