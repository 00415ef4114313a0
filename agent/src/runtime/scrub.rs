//! Runs the scrub on a blocking thread, slowly enough to leave the disk to the node.

use std::sync::Arc;
use std::time::Duration;

use rota_core::{Scrub, Store, StoreError};
use rota_net::OsEntropy;
use tokio::time::{Instant, sleep, sleep_until};

use crate::monitor::Monitor;

/// So that a node that has just started catches up first.
const FIRST_PAUSE: Duration = Duration::from_mins(1);
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// It works for so long, and then rests.
const STINT: Duration = Duration::from_millis(10);
/// It has one part of the time in so many, and in so many while it gives way to clients.
const PARTS: u32 = 10;
const PARTS_UNDER_LOAD: u32 = 100;
/// A second's worth. Fewer do not notice it.
const BUSY_REQUESTS: f64 = 1000.0;

/// Returns only when it has found something wrong.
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

async fn pass(
    store: &Arc<dyn Store>,
    every: Duration,
    monitor: &Monitor,
) -> Result<usize, StoreError> {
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
        if gives_way(load, pass_began.elapsed(), every) {
            sleep_until(began + PARTS_UNDER_LOAD * worked).await;
        }
    }
    Ok(bytes)
}

/// Only early in a pass, so that load delays none by more than half its period.
fn gives_way(requests_a_second: f64, in_pass: Duration, every: Duration) -> bool {
    requests_a_second > BUSY_REQUESTS && in_pass < every / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scrub_gives_way_to_a_busy_node_until_half_its_period_is_over() {
        for (load, hours, expected) in
            [(5e3, 0, true), (5e3, 11, true), (5e3, 12, false), (50.0, 0, false)]
        {
            assert_eq!(
                gives_way(load, Duration::from_hours(hours), Duration::from_hours(24)),
                expected
            );
        }
    }
}
