//! The trees that are kept for backups, which may take far longer than a checkpoint lasts.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Digest, Env, Time};

/// After it was taken or last read.
const KEPT: Duration = Duration::from_mins(2);
const MAX_SNAPSHOTS: usize = 64;

/// For each root, whether it is being read, and until when it is kept.
#[derive(Default)]
pub(super) struct Snapshots(BTreeMap<Digest, (bool, Time)>);

impl Snapshots {
    /// One that is being read goes last, since at version 1 a liar can order an admin's old request again.
    pub fn keep(&mut self, root: Digest, now: Time) {
        self.0.entry(root).or_default().1 = now + KEPT;
        let least =
            self.0.iter().filter(|&(&other, _)| other != root).min_by_key(|(_, worth)| **worth);
        if let Some((&least, _)) = least.filter(|_| self.0.len() > MAX_SNAPSHOTS) {
            self.0.remove(&least);
        }
    }

    pub fn renew(&mut self, root: Digest, now: Time) {
        self.0.entry(root).and_modify(|worth| *worth = (true, now + KEPT));
    }

    /// A node that is in no group keeps none.
    pub fn expire(&mut self, is_listed: bool, env: &mut Env) {
        self.0.retain(|_, (_, until)| is_listed && !env.is_due(*until));
    }

    pub fn roots(&self) -> impl Iterator<Item = Digest> + '_ {
        self.0.keys().copied()
    }
}
