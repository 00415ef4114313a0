//! Which request comes next. The `ycsb` mixes are those of YCSB's core workloads.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use rand::{Rng, RngExt};
use rand_distr::{Distribution, Zipf};

use crate::cli::Workload;

const ZIPF_EXPONENT: f64 = 0.99;
const LONGEST_SCAN: u64 = 100;
/// As in YCSB, a popular key is the hash of one of so many ranks, however many keys there are.
const SCRAMBLED_RANKS: f64 = 1e10;

/// Each has the number of its key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Read(u64),
    Update(u64),
    Insert(u64),
    /// Up to, and without, the second.
    Scan(u64, u64),
    ReadModifyWrite(u64),
    CompareAndSwap(u64),
}

pub struct Mix {
    workload: Workload,
    loaded: u64,
    ranks: Zipf<f64>,
    next_insert: AtomicU64,
    /// All keys below it exist.
    present: AtomicU64,
    /// The inserts that have overtaken an earlier one.
    early: Mutex<BTreeSet<u64>>,
}

impl Mix {
    pub fn new(workload: Workload, loaded: u64) -> Self {
        let ranks = if workload == Workload::YcsbD { loaded as f64 } else { SCRAMBLED_RANKS };
        let ranks = Zipf::new(ranks, ZIPF_EXPONENT).expect("there is at least one key");
        let (next_insert, present) = (loaded.into(), loaded.into());
        Self { workload, loaded, ranks, next_insert, present, early: Mutex::default() }
    }

    pub fn draw(&self, caller: u32, random: &mut impl Rng) -> Request {
        use Workload::*;
        let present = self.present.load(Ordering::Relaxed);
        match (self.workload, random.random_range(0..100)) {
            (KvPut | ObjectPut | BlobPut, _) => {
                Request::Update(random.random_range(0..self.loaded))
            }
            (KvGet | ObjectGet | BlobGet, _) => Request::Read(random.random_range(0..self.loaded)),
            (KvCas, _) => Request::CompareAndSwap(u64::from(caller) % self.loaded),
            (YcsbA, ..50) | (YcsbB, ..5) => Request::Update(self.popular(random)),
            (YcsbF, ..50) => Request::ReadModifyWrite(self.popular(random)),
            (YcsbA | YcsbB | YcsbC | YcsbF, _) => Request::Read(self.popular(random)),
            (YcsbD | YcsbE, ..5) => {
                Request::Insert(self.next_insert.fetch_add(1, Ordering::Relaxed))
            }
            (YcsbD, _) => Request::Read(present - 1 - self.rank(random)),
            (YcsbE, _) => {
                let first = self.popular(random);
                Request::Scan(first, present.min(first + random.random_range(1..=LONGEST_SCAN)))
            }
        }
    }

    /// From 0.
    fn rank(&self, random: &mut impl Rng) -> u64 {
        self.ranks.sample(random) as u64 - 1
    }

    fn popular(&self, random: &mut impl Rng) -> u64 {
        scramble(self.rank(random)) % self.loaded
    }

    pub fn acknowledge(&self, inserted: u64) {
        let mut early = self.early.lock().unwrap_or_else(PoisonError::into_inner);
        early.insert(inserted);
        while early.remove(&self.present.load(Ordering::Relaxed)) {
            self.present.fetch_add(1, Ordering::Relaxed);
        }
    }
}

fn scramble(rank: u64) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(rank)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;

    fn percent(mix: &Mix, is_counted: impl Fn(Request) -> bool) -> usize {
        let mut random = SmallRng::seed_from_u64(1);
        ((0..100_000).filter(|_| is_counted(mix.draw(0, &mut random))).count() + 500) / 1000
    }

    #[test]
    fn the_mixes_have_ycsbs_shares_and_skew() {
        use Workload::*;
        let reads = |request| matches!(request, Request::Read(_) | Request::Scan(..));
        let shares =
            [YcsbA, YcsbB, YcsbC, YcsbD, YcsbE, YcsbF].map(|w| percent(&Mix::new(w, 1000), reads));
        assert_eq!(shares, [50, 95, 100, 95, 95, 50]);
        // The first rank has 1 / 26.47 of the draws.
        let hottest = Request::Read(scramble(0) % 1000);
        assert_eq!(percent(&Mix::new(YcsbC, 1000), |request| request == hottest), 4);
    }

    #[test]
    fn the_latest_key_is_the_last_below_which_none_is_missing() {
        let mix = Mix::new(Workload::YcsbD, 1000);
        for (inserted, latest) in [(1001, 999), (1000, 1001)] {
            mix.acknowledge(inserted);
            assert_eq!(percent(&mix, |request| request == Request::Read(latest)), 12);
        }
    }
}
