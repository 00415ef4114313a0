//! A reading of the driver's clock.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Time since an arbitrary start. It never goes back, and means nothing on another machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub Duration);

impl Time {
    /// Before every reading, so a timer set to it is due at once.
    pub const ZERO: Self = Self(Duration::ZERO);
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self(self.0.saturating_add(later))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}
