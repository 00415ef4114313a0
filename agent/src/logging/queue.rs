//! Lines that wait to be written. Whoever logs never waits: once the queue is full, new lines are counted and dropped.
//!
//! `tracing-appender` has such a queue, but when it gives up at the exit it says so on the stream that has stalled.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const MAX_QUEUED_BYTES: usize = 4 << 20;

/// A bounded queue of log lines, which any thread may fill and one thread empties.
pub struct Queue {
    state: Mutex<State>,
    has_changed: Condvar,
}

struct State {
    lines: VecDeque<Vec<u8>>,
    /// The size of `lines`, and of the line that is being written.
    bytes: usize,
    /// How many lines found the queue full, or could not be written.
    lost: u64,
    /// How many of the lost lines the log itself has told of.
    reported: u64,
}

impl Queue {
    pub const fn new() -> Self {
        let state = State { lines: VecDeque::new(), bytes: 0, lost: 0, reported: 0 };
        Self { state: Mutex::new(state), has_changed: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues `line`, or counts it as lost if the queue is full.
    pub fn push(&self, line: &[u8]) {
        let mut state = self.state();
        if state.bytes + line.len() > MAX_QUEUED_BYTES {
            state.lost += 1;
        } else {
            state.bytes += line.len();
            state.lines.push_back(line.into());
            self.has_changed.notify_all();
        }
    }

    /// Waits for a line, and writes it. Once the destination has caught up, this returns how many lines
    /// have been lost since it last did; until then, zero.
    pub fn write_next(&self, destination: &mut impl Write) -> u64 {
        let waited = self.has_changed.wait_while(self.state(), |state| state.lines.is_empty());
        let line = waited.unwrap_or_else(PoisonError::into_inner).lines.pop_front();
        let line = line.expect("it has waited for one");
        // The lock is not held here, so a write that blocks holds up no caller of `push`.
        let is_written = destination.write_all(&line).is_ok();

        let mut state = self.state();
        state.bytes -= line.len();
        state.lost += u64::from(!is_written);
        self.has_changed.notify_all();
        // A loss is reported in a new line, which a stalled or failing destination would lose too.
        if !is_written || !state.lines.is_empty() {
            return 0;
        }
        let lost = state.lost;
        lost - std::mem::replace(&mut state.reported, lost)
    }

    /// Waits until every line is written, and returns whether that came before the timeout.
    pub fn flush(&self, timeout: Duration) -> bool {
        let waited = self.has_changed.wait_timeout_while(self.state(), timeout, |it| it.bytes > 0);
        waited.is_ok_and(|(state, _)| state.bytes == 0)
    }

    pub fn lost_lines(&self) -> u64 {
        self.state().lost
    }
}

/// The subscriber writes each event with one call.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_limit_are_dropped_and_reported_once_the_rest_is_written() {
        let (queue, mut written) = (Queue::new(), Vec::new());
        (0..7).for_each(|line| queue.push(&vec![line; MAX_QUEUED_BYTES / 4]));
        assert!(!queue.flush(Duration::ZERO));
        assert_eq!([(); 4].map(|()| queue.write_next(&mut written)), [0, 0, 0, 3]);
        written.dedup();
        assert_eq!(written, [0, 1, 2, 3]);
        assert!(queue.flush(Duration::ZERO));

        queue.push(b"more");
        assert_eq!((queue.write_next(&mut written), queue.lost_lines()), (0, 3));
    }

    #[test]
    fn a_destination_that_fails_loses_the_line_and_hears_of_it_later() {
        let queue = Queue::new();
        queue.push(b"first");
        assert_eq!(queue.write_next(&mut &mut [0; 0][..]), 0);
        queue.push(b"second");
        assert_eq!(queue.write_next(&mut Vec::new()), 1);
    }
}
