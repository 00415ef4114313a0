//! What a waiting query waits for, and what a block has written, so that a replica can tell which queries to run
//! again. This affects only how soon a query is answered: its client repeats it every few seconds anyway.

use crate::state::layout::{self, LOG};
use crate::state::{Changes, Key};

/// The writes that may change the answer of a query that follows a log of changes to some keys.
#[doc(hidden)]
#[derive(Debug)]
pub struct Interest {
    /// Any write from the first of these keys up to, and without, the second.
    pub keys: (Vec<u8>, Vec<u8>),
    /// So many new entries of the log.
    pub log_entries: usize,
    /// New entries of the log whose values have so many bytes in all.
    pub log_bytes: usize,
}

impl Interest {
    /// About how much memory it takes.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>() + self.keys.0.len() + self.keys.1.len()
    }

    /// Counts what has been `written`, which is sorted. Returns whether the query is to run again.
    pub(crate) fn note(&mut self, written: &Written) -> bool {
        self.log_entries = self.log_entries.saturating_sub(written.log_entries);
        self.log_bytes = self.log_bytes.saturating_sub(written.log_bytes);
        let (start, end) = &self.keys;
        let first = written.keys.partition_point(|key| key[..] < start[..]);
        written.keys.get(first).is_some_and(|key| key[..] < end[..])
            || self.log_entries == 0
            || self.log_bytes == 0
    }
}

/// What one block has written to one item. The keys are as its service knows them.
#[derive(Default)]
pub(crate) struct Written {
    /// Those outside the log.
    keys: Vec<Key>,
    log_entries: usize,
    log_bytes: usize,
}

impl Written {
    /// Adds the writes of one call.
    pub fn add(&mut self, writes: &Changes, more_log_bytes: usize) {
        self.log_bytes += more_log_bytes;
        for (key, value) in writes {
            let Some((_, _, key)) = layout::split(key) else { continue };
            match (key, value) {
                ([LOG, ..], Some(value)) => {
                    self.log_entries += 1;
                    self.log_bytes += value.len();
                }
                ([LOG, ..], None) => {}
                _ => self.keys.push(Key::from_slice(key)),
            }
        }
    }

    pub fn sort(&mut self) {
        self.keys.sort_unstable();
    }
}
