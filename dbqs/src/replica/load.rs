//! Whether clients keep this replica busy, in which case anti-entropy slows down for them.

use std::time::Duration;

use rota_core::Time;

/// A replica is busy if it gets more requests than this in one second.
const BUSY_REQUESTS: usize = 1000;
const SECOND: Duration = Duration::from_secs(1);

/// Counts requests in windows of one second.
#[derive(Default)]
pub(super) struct Load {
    counted_until: Time,
    requests: usize,
    busy_until: Time,
}

impl Load {
    pub fn count(&mut self, requests: usize, now: Time) {
        if now >= self.counted_until {
            (self.counted_until, self.requests) = (now + SECOND, 0);
        }
        self.requests += requests;
        if self.requests > BUSY_REQUESTS {
            self.busy_until = self.counted_until + SECOND;
        }
    }

    /// When the replica stops counting as busy, unless the load goes on.
    pub fn busy_until(&self) -> Time {
        self.busy_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_many_requests_within_a_second_make_a_replica_busy() {
        let (mut load, at) = (Load::default(), |ms| Time(Duration::from_millis(ms)));
        for (ms, requests, until) in
            [(0, 900, 0), (1000, 900, 0), (1900, 200, 3000), (2500, 1, 3000)]
        {
            load.count(requests, at(ms));
            assert_eq!(load.busy_until(), at(until));
        }
    }
}
