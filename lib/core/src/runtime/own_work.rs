//! The time that a node has lost to its own long steps and syncs. It is not held against a leader,
//! or a slow disk at a follower would cause view changes.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;

/// The most that a timeout is put off. A node that is always busy must still replace a leader that
/// does nothing.
const MAX_EXCUSE: Duration = Duration::from_secs(3);
/// How many spells are remembered. This many of the shortest that a driver reports add up to more
/// than `MAX_EXCUSE`.
const MAX_SPELLS: usize = 256;

/// The start and the end of the latest busy spells, in order. No two overlap.
#[derive(Default)]
pub struct OwnWork(VecDeque<(Time, Time)>);

impl OwnWork {
    /// Adds a spell, and merges it with those that it overlaps. Spells must be noted in the order
    /// of their ends.
    pub fn note(&mut self, mut start: Time, end: Time) {
        while let Some((earlier, _)) = self.0.pop_back_if(|(_, end)| *end >= start) {
            start = start.min(earlier);
        }
        if self.0.len() >= MAX_SPELLS {
            self.0.pop_front();
        }
        self.0.push_back((start, end));
    }

    /// By how much to put off a timeout that began at `since`.
    pub fn excuse(&self, since: Time) -> Duration {
        let spells = self.0.iter().rev().take_while(|(_, end)| *end > since);
        MAX_EXCUSE.min(spells.map(|&(start, end)| end - start.max(since)).sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_moment_counts_twice_and_the_excuse_has_a_limit() {
        let (mut work, at) = (OwnWork::default(), |ms| Time(Duration::from_millis(ms)));
        for (start, end) in [(0, 100), (200, 300), (250, 400), (150, 500)] {
            work.note(at(start), at(end));
        }
        assert_eq!([0, 50, 400, 600].map(|ms| work.excuse(at(ms)).as_millis()), [450, 400, 100, 0]);
        work.note(at(1000), at(9000));
        assert_eq!(work.excuse(at(0)), MAX_EXCUSE);
    }
}
