//! Warnings that a caller can cause, and so must not be able to fill the log with.

use std::fmt::Arguments;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_secs(10);

/// One kind of warning, which is logged at most once in each `PAUSE`.
pub struct Warning(Mutex<Option<Instant>>);

impl Warning {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn give(&self, message: Arguments) {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() >= PAUSE) {
            *last = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}
