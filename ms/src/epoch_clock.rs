//! When this node first saw its present epoch.
//!
//! \[S14\] The setting `epoch` bounds the life of a share only if an epoch's age outlasts restarts. Otherwise
//! seats that restart in turn would each begin to count again, and none would ever say that the time is up.

use std::time::Duration;

use rota_core::{Env, Epoch, Stamp, Table};

const KEY: &[u8] = b"epoch began";

#[derive(Default)]
pub(crate) struct EpochClock(Option<(Epoch, Stamp)>);

impl EpochClock {
    pub fn began(&self, epoch: Epoch) -> Option<Stamp> {
        self.0.filter(|&(known, _)| known == epoch).map(|(_, date)| date)
    }

    /// The first time that this process is told of `epoch`, returns for how long the node has known it.
    /// The date may jump, so from then on the age goes by the process's own clock.
    pub fn follow(&mut self, epoch: Epoch, env: &mut Env) -> Option<Duration> {
        if self.began(epoch).is_some() {
            return None;
        }
        self.0 = env.disk.get(Table::Meta, KEY);
        let began = self.began(epoch).filter(|&began| began <= env.date).unwrap_or_else(|| {
            env.disk.put(Table::Meta, KEY, &(epoch, env.date));
            env.date
        });
        self.0 = Some((epoch, began));
        Some(Duration::from_micros(env.date.0 - began.0))
    }
}
