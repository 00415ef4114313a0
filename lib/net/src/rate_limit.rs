//! Rate limiting: holds one direction of one lane to the rate in a client's credential. It is a
//! token bucket that may go into debt, so a frame of any size passes and those after it wait.

use std::sync::Mutex;
use std::time::Duration;

use rota_core::Time;

use crate::{lock, now, sleep_until};

/// How much of its rate a client that has been quiet may use at once.
const BURST: Duration = Duration::from_secs(1);

/// One rate limiter. With no rate it never waits.
pub(crate) struct RateLimiter {
    bytes_per_second: Option<u64>,
    /// When the traffic so far would have ended, had it gone at exactly that rate.
    paid_at: Mutex<Time>,
}

impl RateLimiter {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second, paid_at: Mutex::new(Time::ZERO) }
    }

    pub fn bytes_per_second(&self) -> Option<u64> {
        self.bytes_per_second
    }

    pub fn is_in_debt(&self) -> bool {
        *lock(&self.paid_at) > now()
    }

    /// Waits until all earlier bytes are paid for, and then charges these `bytes`.
    pub async fn take(&self, bytes: usize) {
        let Some(rate) = self.bytes_per_second else { return };
        let turn = {
            let mut paid_at = lock(&self.paid_at);
            let turn = (*paid_at).max(Time(now().0.saturating_sub(BURST)));
            *paid_at = turn + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
            turn
        };
        if turn > now() {
            sleep_until(Some(turn)).await;
        }
    }
}

/// Counts events in windows of a second, for traffic that is refused past a limit and never waits.
#[derive(Default)]
pub(crate) struct PerSecond {
    window_end: Time,
    count: u32,
}

impl PerSecond {
    /// Counts one event, and returns how many its window has had.
    pub fn count(&mut self) -> u32 {
        let now = now();
        if now >= self.window_end {
            *self = Self { window_end: now + Duration::from_secs(1), count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}
