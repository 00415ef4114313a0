//! How long a round of votes would take if this replica led: its yardstick for the leader's pace.
//!
//! A *dry run* asks all other members a question that each answers after a sync, through the same
//! queues as a vote. It ends when enough have answered to make a quorum with the asker. So distance,
//! slow disks and load lengthen it as they do an honest leader's rounds, and f liars cannot. A near
//! liar that answers here and withholds its votes can make it shorter than any real round, which the
//! doubling of the allowance makes up for.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rota_core::{PublicKey, Time};

const INTERVAL: Duration = Duration::from_millis(500);
/// A dry run that has not ended by then has lost a message, and counts as this long.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The yardstick is the longest of so many, since a busy machine's rounds vary widely.
const REMEMBERED: usize = 4;

#[derive(Default)]
pub(super) struct DryRuns {
    /// The latest one's number, which its answers repeat.
    number: u64,
    began: Time,
    is_under_way: bool,
    answered: BTreeSet<PublicKey>,
    lengths: VecDeque<Duration>,
}

impl DryRuns {
    /// When the next may begin.
    pub fn next(&self) -> Time {
        self.began + if self.is_under_way { TIMEOUT } else { INTERVAL }
    }

    /// Returns the new dry run's number.
    pub fn begin(&mut self, now: Time) -> u64 {
        self.end(now);
        self.answered.clear();
        (self.number, self.began, self.is_under_way) = (self.number + 1, now, true);
        self.number
    }

    /// Counts an answer, of which it takes `needed`. Returns whether it is to the latest question.
    pub fn hear(&mut self, from: PublicKey, number: u64, needed: usize, now: Time) -> bool {
        if number == self.number && self.answered.insert(from) && self.answered.len() >= needed {
            self.end(now);
        }
        number == self.number
    }

    fn end(&mut self, now: Time) {
        if std::mem::take(&mut self.is_under_way) {
            self.lengths.push_front(TIMEOUT.min(now - self.began));
            self.lengths.truncate(REMEMBERED);
        }
    }

    /// The length of a round. `None` until one has been measured.
    pub fn round(&self) -> Option<Duration> {
        self.lengths.iter().copied().max()
    }
}
