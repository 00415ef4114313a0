//! How a node's process ends, or starts again.

use std::os::unix::process::CommandExt;

use tokio::sync::watch;

use crate::cli::Running;
use crate::commands::{cannot_start, stop_signal};
use crate::failure::Result;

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
        Err(cannot_start(
            std::process::Command::new(program).args(std::env::args_os().skip(1)).exec(),
        ))
    }
}
