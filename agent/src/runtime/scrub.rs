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
/// It works for so long, and rests for nine times as long as that took.
const STINT: Duration = Duration::from_millis(10);

/// Returns only when it has found something wrong.
pub async fn run(store: Arc<dyn Store>, every: Duration, monitor: &Monitor) -> StoreError {
    sleep(every.min(FIRST_PAUSE)).await;
    loop {
        let began = Instant::now();
        match pass(&store).await {
            Ok(bytes) => {
                tracing::info!(bytes, "the scrub found no damage");
                monitor.note_scrub();
            }
            Err(error) => return error,
        }
        sleep(every.saturating_sub(began.elapsed()).max(MIN_PAUSE)).await;
    }
}

async fn pass(store: &Arc<dyn Store>) -> Result<usize, StoreError> {
    let [first] = OsEntropy::array();
    let (mut scrub, mut bytes) = (Scrub::starting_at(first), 0);
    while !scrub.is_done() {
        let (store, began) = (store.clone(), Instant::now());
        let stint = move || {
            while !scrub.is_done() && began.elapsed() < STINT {
                bytes += scrub.step(&*store)?;
            }
            Ok::<_, StoreError>((scrub, bytes))
        };
        (scrub, bytes) = super::joined(tokio::task::spawn_blocking(stint).await)?;
        sleep_until(began + 10 * began.elapsed()).await;
    }
    Ok(bytes)
}
