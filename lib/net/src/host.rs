//! What the operating system supplies besides sockets.

use std::time::{Duration, SystemTime};

use rota_core::{Entropy, Stamp, Time};
use rustix::time::{ClockId, clock_gettime};

/// \[S16\] A clock that runs during suspend, so that a lease runs out while its holder sleeps.
pub fn now() -> Time {
    #[cfg(target_os = "linux")]
    let reading = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let reading = clock_gettime(ClockId::Monotonic);
    Time(Duration::try_from(reading).unwrap_or_default())
}

/// The wall clock, which may jump. Timeouts and leases use [`now`].
pub fn date() -> Stamp {
    Stamp::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Randomness straight from the operating system. It keeps no state from which an intruder could
/// work out earlier or later secrets.
pub struct OsEntropy;

impl OsEntropy {
    pub fn array<const N: usize>() -> [u8; N] {
        <dyn Entropy>::array(&mut Self)
    }
}

impl Entropy for OsEntropy {
    fn fill(&mut self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the operating system supplies randomness");
    }
}

/// Waits until [`now`] reads `time`, or for ever if that is `None`.
pub async fn sleep_until(time: Option<Time>) {
    match time {
        // A tokio timer would wait for its next tick even though the time has come.
        Some(time) if time <= now() => tokio::task::coop::consume_budget().await,
        Some(time) => tokio::time::sleep(time - now()).await,
        None => std::future::pending().await,
    }
}
