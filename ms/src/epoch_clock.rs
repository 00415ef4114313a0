//! The age of the current epoch, kept across restarts.
//!
//! \[S14\] The setting `epoch` bounds the life of a share, which is the window of vulnerability,
//! only if an epoch's age outlasts restarts. Otherwise seats that restart in turn would each begin
//! to count again, and none would ever say that the time is up.

use std::time::Duration;

use rota_core::{Env, Epoch, Stamp, Table};

const KEY: &[u8] = b"epoch began";

/// The latest epoch that this node has seen, and the date at which it first saw it.
#[derive(Default)]
pub(crate) struct EpochClock(Option<(Epoch, Stamp)>);

impl EpochClock {
    pub fn began(&self, epoch: Epoch) -> Option<Stamp> {
        self.0.filter(|&(known, _)| known == epoch).map(|(_, date)| date)
    }

    /// Returns for how long the node has known `epoch`, but only on this process's first call for
    /// that epoch. The date may jump, so from then on the caller counts on its monotonic clock.
    pub fn follow(&mut self, epoch: Epoch, env: &mut Env) -> Option<Duration> {
        if self.began(epoch).is_some() {
            return None;
        }
        self.0 = env.disk.get(Table::Meta, KEY);
        // A stored date in the future means that the clock was set back. The count then starts
        // again.
        let began = self.began(epoch).filter(|&began| began <= env.date).unwrap_or_else(|| {
            env.disk.put(Table::Meta, KEY, &(epoch, env.date));
            env.date
        });
        self.0 = Some((epoch, began));
        Some(Duration::from_micros(env.date.0 - began.0))
    }
}
