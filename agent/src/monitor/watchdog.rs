//! Times the node's steps and commits, and tells when one of them is stuck.
//!
//! One thread runs all protocols, and every write waits for the commit before it. So a stuck step
//! or commit stops the node, while the process and its HTTP server live on and would seem healthy.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A step that takes this long is worth a warning. Leaders are replaced for not much more.
const LONG_STEP: Duration = Duration::from_millis(500);
const WARNING_PAUSE: Duration = Duration::from_secs(10);

/// The two kinds of work that can stop a node. At most one of each is under way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Step,
    Commit,
}

impl Work {
    /// How long the work may last before `/healthz` fails. A restart is the usual answer to that,
    /// so the limits are far above what a slow machine takes.
    fn stuck_after(self) -> Duration {
        Duration::from_secs(match self {
            Self::Step => 30,
            Self::Commit => 60,
        })
    }
}

/// Work that should have ended long ago.
#[derive(Debug, PartialEq)]
pub struct Stall(Work, Duration);

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (what, remedy) = match self.0 {
            Work::Step => ("the protocols' thread has been in one step", "restart the node"),
            Work::Commit => (
                "the storage engine has been in one commit",
                "check the disk, and restart the node",
            ),
        };
        write!(f, "{what} for {} s; {remedy}", self.1.as_secs())
    }
}

#[derive(Default)]
pub struct Watchdog(Mutex<State>);

#[derive(Default)]
struct State {
    /// When each kind of work began, while it is under way.
    began: [Option<Instant>; 2],
    last_warning: Option<Instant>,
}

impl Watchdog {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn begin(&self, work: Work, now: Instant) {
        self.state().began[work as usize] = Some(now);
    }

    /// Marks the work as ended, and returns how long it took.
    pub fn end(&self, work: Work, now: Instant) -> Duration {
        self.state().began[work as usize].take().map_or(Duration::ZERO, |began| now - began)
    }

    /// Whether to warn of a step that has just ended. That happens at most once in `WARNING_PAUSE`.
    pub fn should_warn(&self, step: Duration, now: Instant) -> bool {
        if step < LONG_STEP {
            return false;
        }
        let last = &mut self.state().last_warning;
        last.take_if(|last| now - *last >= WARNING_PAUSE);
        last.is_none().then(|| *last = Some(now)).is_some()
    }

    /// The work that has passed its limit, if any. A stuck commit is named first, since it can also
    /// hold up a step that reads from the store.
    pub fn stall(&self, now: Instant) -> Option<Stall> {
        let began = self.state().began;
        [Work::Commit, Work::Step].into_iter().find_map(|work| {
            let lasted = now - began[work as usize]?;
            (lasted >= work.stuck_after()).then_some(Stall(work, lasted))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn only_work_that_is_under_way_can_stall() {
        let (watchdog, start) = (Watchdog::default(), Instant::now());
        let stall_at = |seconds| watchdog.stall(start + SECOND * seconds);
        assert_eq!(stall_at(1000), None);

        watchdog.begin(Work::Step, start);
        watchdog.begin(Work::Commit, start);
        assert_eq!(stall_at(29), None);
        assert_eq!(stall_at(30), Some(Stall(Work::Step, SECOND * 30)));
        assert_eq!(stall_at(60), Some(Stall(Work::Commit, SECOND * 60)));
        for work in [Work::Step, Work::Commit] {
            assert_eq!(watchdog.end(work, start + SECOND * 61), SECOND * 61);
        }
        assert_eq!(stall_at(1000), None);
    }

    #[test]
    fn long_steps_do_not_fill_the_log() {
        let (watchdog, start) = (Watchdog::default(), Instant::now());
        assert!(!watchdog.should_warn(LONG_STEP / 2, start));
        let warned = (0..25).filter(|&at| watchdog.should_warn(LONG_STEP, start + SECOND * at));
        assert_eq!(warned.collect::<Vec<_>>(), [0, 10, 20]);
    }
}
