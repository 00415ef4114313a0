//! Estimates what disaster recovery has lost, from the disks that survive.
//!
//! A write is acknowledged by 2f+1 members of its group, so any f+1 of that group's disks have it
//! between them. With fewer, the group's latest writes may be missing.

use std::collections::BTreeSet;

use rota_core::{Config, Group};

use super::Survivor;

/// What salvaged disks may lack, if they are honest and current. Shares are of all data, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Losses {
    /// The share held by groups with too few disks left to be sure of their latest writes.
    pub doubtful: f64,
    /// The share held by groups with no disk left.
    pub gone: f64,
    /// At least so many items are left out, since their restore had not been finished.
    pub half_restored: u64,
}

impl Losses {
    /// Judges by the latest Config that any of the `survivors` knew. Returns `None` if there are no
    /// survivors.
    pub fn of(survivors: &[&Survivor]) -> Option<Self> {
        let latest = survivors.iter().max_by_key(|survivor| survivor.header.epoch)?;
        let half_restored = survivors.iter().map(|survivor| survivor.half_restored).max()?;
        let mut losses = Self { half_restored, ..Self::default() };
        let Some(config) =
            Config::new(latest.header.clone(), latest.body.clone()).filter(Config::is_whole)
        else {
            return Some(Self { doubtful: 1.0, ..losses });
        };
        let disks = |group: &Group| {
            let holders = survivors.iter().filter(|survivor| survivor.groups.contains(&group.id));
            holders.map(|survivor| survivor.member).collect::<BTreeSet<_>>().len()
        };

        for group in config.groups() {
            // Until a group has settled, its earlier writes may be only with its predecessors.
            let sources = || config.predecessors(group.id).iter().chain([&group]);
            if sources().all(|source| disks(source) == 0) {
                losses.gone += group.arc.share();
            } else if sources().any(|source| disks(source) < source.quorums().witnesses()) {
                losses.doubtful += group.arc.share();
            }
        }
        Some(losses)
    }
}
