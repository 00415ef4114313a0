//! How the writes that are not in the tree yet change its counts: +1 for each key that has come to life,
//! and −1 for each that has been deleted. They lie in runs with a sum each, so a count need not visit them all.

use super::Key;

/// A longer run is split in two.
const MAX_RUN: usize = 256;

/// A delta for each key, in runs that are in the order of their keys.
#[derive(Default)]
pub(super) struct Deltas(Vec<Run>);

/// Neighbouring keys' deltas with their sum. A run is sorted, and never empty.
struct Run {
    deltas: Vec<(Key, i64)>,
    sum: i64,
}

fn sum(deltas: &[(Key, i64)]) -> i64 {
    deltas.iter().map(|(_, delta)| delta).sum()
}

impl Run {
    fn new(deltas: Vec<(Key, i64)>) -> Self {
        Self { sum: sum(&deltas), deltas }
    }

    fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.deltas.binary_search_by(|(other, _)| other[..].cmp(key))
    }
}

impl Deltas {
    /// The index of the run in which `key` belongs.
    fn run_for(&self, key: &[u8]) -> usize {
        self.0.partition_point(|run| run.deltas[0].0[..] <= *key).saturating_sub(1)
    }

    pub fn add(&mut self, key: &[u8], delta: i64) {
        let index = self.run_for(key);
        let Some(run) = self.0.get_mut(index) else {
            return self.0.push(Run::new(vec![(Key::from_slice(key), delta)]));
        };
        run.sum += delta;
        match run.search(key) {
            Ok(at) => run.deltas[at].1 += delta,
            Err(at) => run.deltas.insert(at, (Key::from_slice(key), delta)),
        }
        if run.deltas.len() > MAX_RUN {
            let upper = Run::new(run.deltas.split_off(MAX_RUN / 2));
            run.deltas.shrink_to_fit();
            run.sum -= upper.sum;
            self.0.insert(index + 1, upper);
        }
    }

    /// The sum for the keys below `key`.
    fn below(&self, key: &[u8]) -> i64 {
        let index = self.run_for(key);
        let within = self.0.get(index).map_or(0, |run| {
            let (Ok(at) | Err(at)) = run.search(key);
            sum(&run.deltas[..at])
        });
        within + self.0[..index].iter().map(|run| run.sum).sum::<i64>()
    }

    /// The sum from `start` up to, and without, `end`.
    pub fn between(&self, start: &[u8], end: &[u8]) -> i64 {
        if start < end { self.below(end) - self.below(start) } else { 0 }
    }
}
