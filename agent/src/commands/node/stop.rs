//! How a node's process ends, or starts again.

use std::os::unix::process::CommandExt;
use std::time::Duration;

use tokio::sync::watch;

use crate::cli::Running;
use crate::commands::{cannot_start, stop_signal};
use crate::failure::{Failure, Result};
use crate::logging;
use crate::monitor::Monitor;

const STALL_CHECK_PAUSE: Duration = Duration::from_secs(1);

/// Whether it has been told to stop. That is noticed also while nothing waits for it.
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    pub fn listen(running: &Running) -> Result<Self> {
        let (signalled, is_supervised) = (stop_signal()?, running.supervised);
        let (sender, receiver) = watch::channel(false);
        tokio::spawn(async move {
            let (mut stdin, mut sink) = (tokio::io::stdin(), tokio::io::sink());
            tokio::select! {
                () = signalled => {}
                _ = tokio::io::copy(&mut stdin, &mut sink), if is_supervised => {}
            }
            sender.send_replace(true);
        });
        Ok(Self(receiver))
    }

    pub async fn requested(&self) {
        let _ = self.0.clone().wait_for(|&is_requested| is_requested).await;
    }

    /// Logs each stall. A node that has stalled cannot stop in order, so a request to stop then ends
    /// the process from here. That is as safe as `kill -9`.
    pub fn watch_for_stalls(&self, monitor: Monitor) {
        let is_requested = self.0.clone();
        tokio::spawn(async move {
            let mut was_stalled = false;
            loop {
                tokio::time::sleep(STALL_CHECK_PAUSE).await;
                let stall = monitor.stall();
                match &stall {
                    Some(stall) if *is_requested.borrow() => {
                        Failure::Unavailable(stall.to_string()).exit()
                    }
                    Some(stall) if !was_stalled => tracing::error!("{stall}"),
                    _ => {}
                }
                was_stalled = stall.is_some();
            }
        });
    }

    /// Running the same command line again in this very process is the surest way to leave nothing of
    /// the old incarnation behind. That would forget a request to stop, so one is obeyed instead.
    pub fn or_start_afresh(&self) -> Result {
        if *self.0.borrow() {
            return Ok(());
        }
        let program = std::env::current_exe().map_err(cannot_start)?;
        // Linux says so of a binary that has been upgraded in place.
        let upgraded = program.to_str().and_then(|path| path.strip_suffix(" (deleted)"));
        let program = upgraded.map_or(program.as_os_str(), AsRef::as_ref);
        logging::flush();
        Err(cannot_start(
            std::process::Command::new(program).args(std::env::args_os().skip(1)).exec(),
        ))
    }
}
