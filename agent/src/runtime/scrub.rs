//! Paces the scrub, which reads the whole store back to find damage before a request does. The
//! scrub runs on a blocking thread, in short stints with rests that leave the disk to the node.

use std::sync::Arc;
use std::time::Duration;

use rota_core::{Scrub, Store, StoreError};
use rota_net::OsEntropy;
use tokio::time::{Instant, sleep, sleep_until};

use crate::monitor::Monitor;

/// The delay before the first pass, so that a node that has just started catches up first.
const FIRST_PAUSE: Duration = Duration::from_mins(1);
/// The least rest between two passes, for a pass that has outlasted its period.
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// How long the scrub works before it rests.
const STINT: Duration = Duration::from_millis(10);
/// The scrub works for one part of the time in this many.
const PARTS: u32 = 10;
/// What replaces [`PARTS`] while the scrub gives way to clients.
const PARTS_UNDER_LOAD: u32 = 100;
/// The rate, in requests a second, above which the scrub gives way to clients.
const BUSY_REQUESTS: f64 = 1000.0;

/// Scrubs the store once in `every`. Returns only when a pass fails, with what it has found.
pub async fn run(store: Arc<dyn Store>, every: Duration, monitor: &Monitor) -> StoreError {
    sleep(every.min(FIRST_PAUSE)).await;
    loop {
        let began = Instant::now();
        match pass(&store, every, monitor).await {
            Ok(bytes) => {
                tracing::info!(bytes, "the scrub found no damage");
                monitor.note_scrub();
            }
            Err(error) => return error,
        }
        sleep(every.saturating_sub(began.elapsed()).max(MIN_PAUSE)).await;
    }
}

/// Reads the whole store once, and returns how many bytes that was.
async fn pass(
    store: &Arc<dyn Store>,
    every: Duration,
    monitor: &Monitor,
) -> Result<usize, StoreError> {
    // A pass starts at a random place, so that a node that restarts often does not always check the
    // same part.
    let ([first], pass_began) = (OsEntropy::array(), Instant::now());
    let (mut scrub, mut bytes) = (Scrub::starting_at(first), 0);
    while !scrub.is_done() {
        let (store, began, requests) = (store.clone(), Instant::now(), monitor.requests());
        let stint = move || {
            while !scrub.is_done() && began.elapsed() < STINT {
                bytes += scrub.step(&*store)?;
            }
            Ok::<_, StoreError>((scrub, bytes))
        };
        (scrub, bytes) = super::joined(tokio::task::spawn_blocking(stint).await)?;
        let worked = began.elapsed();
        sleep_until(began + PARTS * worked).await;
        let load = (monitor.requests() - requests) as f64 / began.elapsed().as_secs_f64();
        sleep(longer_rest(worked, load, (every / 2).saturating_sub(pass_began.elapsed()))).await;
    }
    Ok(bytes)
}

/// The extra rest after a stint, which is zero unless the node is busy. `leeway` is what is left of
/// the first half of the period, so load delays no pass by more than that half.
fn longer_rest(worked: Duration, requests_a_second: f64, leeway: Duration) -> Duration {
    let parts = if requests_a_second > BUSY_REQUESTS { PARTS_UNDER_LOAD } else { PARTS };
    leeway.min((parts - PARTS) * worked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scrub_gives_way_to_a_busy_node_for_as_long_as_it_has_leeway() {
        let ms = Duration::from_millis;
        for (load, leeway, rest) in
            [(5e3, 9000, 900), (5e3, 200, 200), (5e3, 0, 0), (50.0, 9000, 0)]
        {
            assert_eq!(longer_rest(STINT, load, ms(leeway)), ms(rest));
        }
    }
}
