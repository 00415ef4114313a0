//! Tells whether an engine's lookups are waiting for the device.
//!
//! Neither engine has a lookup that gives up where it would wait. So lookups are timed, and while many are slow, the
//! engine counts as *cold* and a caller that must not wait leaves them to another thread. Those are timed too,
//! which is how the engine comes to count as warm again.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rota_core::{Entry, StoreError};

use super::{Tree, Write};

/// A lookup in the page cache takes a fraction of this, and a fast device a little more.
const SLOW: Duration = Duration::from_micros(60);
/// One slow lookup outweighs so many quick ones. Some are slow only because their thread has lost the processor.
const SLOW_WEIGHT: u32 = 8;
const COLD: u32 = 4 * SLOW_WEIGHT;
const COLDEST: u32 = 8 * COLD;

/// An engine, with a record of how its lookups have gone.
pub struct Timed {
    engine: Box<dyn Tree>,
    coldness: AtomicU32,
}

fn after_lookup(coldness: u32, took: Duration) -> u32 {
    if took < SLOW { coldness.saturating_sub(1) } else { COLDEST.min(coldness + SLOW_WEIGHT) }
}

impl Timed {
    pub fn new(engine: Box<dyn Tree>) -> Self {
        Self { engine, coldness: AtomicU32::new(0) }
    }

    pub fn is_cold(&self) -> bool {
        self.coldness.load(Ordering::Relaxed) >= COLD
    }
}

impl Tree for Timed {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let began = Instant::now();
        let value = self.engine.get(key);
        // Two threads may lose one lookup between them, which an estimate can bear.
        let coldness = after_lookup(self.coldness.load(Ordering::Relaxed), began.elapsed());
        self.coldness.store(coldness, Ordering::Relaxed);
        value
    }

    fn scan(&self, keys: RangeInclusive<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, StoreError> {
        self.engine.scan(keys, limit)
    }

    fn commit(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        self.engine.commit(writes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_slow_lookups_makes_an_engine_cold_and_stray_ones_do_not() {
        let after = |start, lookups: u32, slow_one_in: u32| {
            let took = |n| if n % slow_one_in == 0 { 100 * SLOW } else { SLOW / 10 };
            (1..=lookups).map(took).fold(start, after_lookup)
        };
        assert!(after(0, 4, 1) >= COLD);
        assert!(after(0, 100, 4) >= COLD);
        assert!(after(0, 10_000, 20) < COLD);
        assert!(after(after(0, 10_000, 1), 250, u32::MAX) < COLD);
    }
}
