//! The size of the keyspace, for Status.
//!
//! Replicas count a keyspace's history, from version 2 on, but not the bytes of its keys. So the gateway reads those,
//! within an allowance: a small keyspace's size follows each change, and a large one's is measured seldom, however
//! often Status is polled.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rota_client::kv::Keyspace;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::scan::{everything, scan};

/// The size of an empty keyspace. `etcdctl endpoint status` divides by the size, so that is never 0.
const EMPTY_BYTES: u64 = 4096;
/// What a key's counters add to it.
const KEY_OVERHEAD_BYTES: u64 = 32;
/// What the scans may read in the long run.
const SCAN_BYTES_PER_SECOND: f64 = (256 << 10) as f64;
/// The most allowance that can be saved up: 16 MiB.
const MAX_SAVED: Duration = Duration::from_secs(64);
/// Status is a health check, so after this it answers with the size that it has.
const MAX_WAIT: Duration = Duration::from_millis(500);

pub struct Size {
    keyspace: Keyspace,
    /// As of the last scan, or as far as a larger one has come.
    key_bytes: AtomicU64,
    history_bytes: AtomicU64,
    /// Locked while a measurement is under way.
    scans: Arc<Mutex<Scans>>,
}

/// Decides when the keys are read again.
struct Scans {
    /// The revision of the last scan that was completed.
    revision: Option<u64>,
    /// When the allowance will have paid for all scans so far, if [`MAX_SAVED`] is left out.
    paid_until: Instant,
}

impl Scans {
    fn is_due(&self, revision: u64, now: Instant) -> bool {
        self.revision != Some(revision) && self.paid_until <= now + MAX_SAVED
    }

    fn charge(&mut self, bytes: u64, now: Instant) {
        let cost = Duration::from_secs_f64(bytes as f64 / SCAN_BYTES_PER_SECOND);
        self.paid_until = self.paid_until.max(now) + cost;
    }
}

impl Size {
    pub fn new(keyspace: Keyspace) -> Self {
        let scans = Arc::new(Mutex::new(Scans { revision: None, paid_until: Instant::now() }));
        Self { keyspace, key_bytes: AtomicU64::new(0), history_bytes: AtomicU64::new(0), scans }
    }

    pub fn bytes(&self) -> u64 {
        EMPTY_BYTES + self.key_bytes.load(Relaxed) + self.history_bytes.load(Relaxed)
    }

    /// Starts a measurement unless one is under way, and waits a little for it. `revision` is the current one.
    pub async fn refresh(self: &Arc<Self>, revision: u64) {
        let Ok(mut scans) = self.scans.clone().try_lock_owned() else { return };
        let size = self.clone();
        let measurement = tokio::spawn(async move { size.measure(&mut scans, revision).await });
        _ = timeout(MAX_WAIT, measurement).await;
    }

    /// A part that cannot be read keeps its last size.
    async fn measure(&self, scans: &mut Scans, revision: u64) {
        if let Ok(history) = self.keyspace.history().await {
            self.history_bytes.store(history.bytes, Relaxed);
        }
        if !scans.is_due(revision, Instant::now()) {
            return;
        }
        let mut bytes = 0;
        let read = scan(&self.keyspace, everything(), |page| {
            let sizes = page.entries.iter().map(|entry| entry.key.len() + entry.value.len());
            bytes += sizes.map(|size| size as u64 + KEY_OVERHEAD_BYTES).sum::<u64>();
            self.key_bytes.fetch_max(bytes, Relaxed);
        });
        if let Ok(revision) = read.await {
            self.key_bytes.store(bytes, Relaxed);
            scans.revision = Some(revision);
        }
        scans.charge(bytes, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often a keyspace of this size is read in an hour, if it keeps changing and Status is called each second.
    fn scans_in_an_hour(bytes: u64) -> usize {
        let start = Instant::now();
        let mut scans = Scans { revision: None, paid_until: start };
        let polls = (0..3600).filter(|&second| {
            let now = start + Duration::from_secs(second);
            let is_due = scans.is_due(second, now);
            if is_due {
                scans.charge(bytes, now);
            }
            is_due
        });
        polls.count()
    }

    #[test]
    fn a_small_keyspace_is_measured_at_each_change_and_a_large_one_seldom() {
        assert_eq!([100 << 10, 100 << 20, 2 << 30].map(scans_in_an_hour), [3600, 10, 1]);
        let unchanged = Scans { revision: Some(7), paid_until: Instant::now() };
        assert!(!unchanged.is_due(7, Instant::now()));
    }
}
