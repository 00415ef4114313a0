//! What sets one kind of storm apart.

use std::ops::RangeInclusive;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use rota_core::Settings;

use super::ms;
use super::strikes::Strike;
use crate::workload::Workload;
use crate::{Host, Verdict, World};

#[derive(Clone, Copy, PartialEq)]
pub enum Theme {
    Plain,
    /// Half of the seeds have a false proxy for their first liar, and all a faulty writer.
    Tables,
    /// From version 1 to the next. A fifth of the seeds have a downgrader for their first liar.
    Upgrade,
    /// The grace is seconds, and faults last for about as long. Most liars hoard.
    Tombstones,
    /// A hundred short epochs, in which liars are expelled and others taken over.
    Century,
    /// Leases are short enough to run out, and most faults strike one kind of message.
    Sieve,
    /// Admins are busy, and make mistakes. Half of the seeds have no liar, so that members can be recovered.
    Operators,
    /// The usual faults, under every operation that the built-in services have.
    Services,
}

impl Theme {
    /// How many founders there are, and their settings. Neither `f` nor `f_ms` is ever less than this `f_ms`.
    pub(super) fn founding(self, rng: &mut ChaCha8Rng) -> (usize, Settings) {
        let sizes: &[usize] = match self {
            Self::Tombstones => &[4, 4, 4, 5, 7],
            _ => &[4, 4, 4, 4, 5, 5, 6, 7],
        };
        let founders = *sizes.choose(rng).unwrap_or(&4);
        let f_ms = if founders == 7 && (self == Self::Tombstones || rng.random()) { 2 } else { 1 };
        let usual = Settings {
            f: rng.random_range(f_ms..=(founders as u8 - 1) / 3),
            f_ms,
            epoch: ms(rng.random_range(2000..5000)),
            min_epoch: ms(rng.random_range(300..900)),
            lease: ms(rng.random_range(4000..24_000)),
            probe_interval: ms(rng.random_range(200..400)),
            inactive_after: rng.random_range(2..=4),
            remove_after: ms(if rng.random_bool(0.3) { 1000 } else { 3_600_000 }),
            probe_share: if rng.random_bool(0.25) { 4 } else { 1024 },
            ..Settings::default()
        };
        let settings = match self {
            Self::Tombstones => Settings {
                tombstone_grace: ms(rng.random_range(8000..14_000)),
                // Versions rank by their epochs first, so in short ones a faulty writer can outrank a recent write.
                epoch: ms(if founders == 7 {
                    rng.random_range(1500..4000)
                } else {
                    rng.random_range(8000..40_000)
                }),
                min_epoch: ms(rng.random_range(300..900)),
                lease: ms(rng.random_range(20_000..120_000)),
                probe_interval: ms(2000),
                // Mostly a member that is cut off stays one.
                inactive_after: if rng.random_bool(0.2) { 3 } else { 1000 },
                remove_after: ms(3_600_000),
                probe_share: 1024,
                ..usual
            },
            Self::Century => Settings {
                epoch: ms(rng.random_range(150..400)),
                min_epoch: ms(100),
                lease: ms(rng.random_range(3000..6000)),
                ..usual
            },
            Self::Sieve => Settings {
                epoch: ms(rng.random_range(600..1500)),
                min_epoch: ms(200),
                lease: ms(rng.random_range(1000..2000)),
                ..usual
            },
            Self::Operators => Settings {
                min_epoch: ms(200),
                inactive_after: 2,
                remove_after: ms(if rng.random() { 500 } else { 3_600_000 }),
                ..usual
            },
            _ => usual,
        };
        (founders, settings)
    }

    pub(super) fn strikes(self) -> RangeInclusive<usize> {
        match self {
            Self::Tombstones => 3..=8,
            Self::Sieve | Self::Operators => 6..=12,
            _ => 2..=8,
        }
    }

    /// The storm goes on until there have been so many.
    pub(super) fn epochs(self) -> usize {
        if self == Self::Century { 100 } else { 0 }
    }

    /// How likely the strike is, beside the others.
    pub(super) fn weight(self, strike: Strike) -> u32 {
        use Strike::*;
        let [usual, tombstones, century, sieve, operators] = match strike {
            Join => [4, 1, 2, 2, 5],
            Revoke => [3, 1, 1, 1, 1],
            Replacements => [1, 7, 1, 3, 0],
            RevokeClient => [0, 2, 0, 0, 0],
            Crash => [3, 2, 2, 1, 5],
            Mend => [3, 1, 12, 2, 2],
            Blackout => [1, 1, 1, 0, 0],
            Partition => [2, 1, 1, 0, 0],
            Cut => [3, 4, 2, 1, 1],
            Clog => [1, 9, 1, 1, 0],
            Restart => [2, 1, 3, 0, 1],
            Pause => [1, 4, 1, 1, 0],
            Delay => [1, 1, 1, 1, 0],
            FailSyncs => [1, 0, 0, 0, 0],
            ChangeSettings => [3, 1, 1, 2, 3],
            Expel => [0, 0, 4, 0, 0],
            SpoilDisk => [8, 2, 0, 3, 0],
            Sieve => [3, 0, 0, 14, 0],
            Funnel => [0, 0, 0, 3, 0],
            Ambush => [1, 0, 0, 8, 0],
            Counterfeit => [0, 0, 0, 0, 5],
            Reapply => [0, 0, 0, 0, 4],
            Amend => [0, 0, 0, 0, 4],
            Recover => [0, 0, 0, 0, 5],
        };
        match self {
            Self::Tombstones => tombstones,
            Self::Century => century,
            Self::Sieve => sieve,
            Self::Operators => operators,
            _ => usual,
        }
    }

    /// Clients that go through proxies use `suspects`.
    pub(super) fn workload(
        self,
        world: &mut World,
        admin: Host,
        suspects: &[Host],
        rng: &mut ChaCha8Rng,
    ) -> Verdict<Workload> {
        if self == Self::Tombstones {
            return Workload::aging(world, admin, world.genesis.settings.tombstone_grace);
        }
        if self == Self::Services {
            return Workload::services(world, admin);
        }
        let mut workload = Workload::new(world, self == Self::Tables || rng.random_bool(0.4))?;
        if self == Self::Tables {
            workload.add_tables(world, admin, &[suspects[1], suspects[0]])?;
        } else if self != Self::Century && rng.random_bool(0.4) {
            workload.add_backups(world, admin);
        }
        Ok(workload)
    }
}
