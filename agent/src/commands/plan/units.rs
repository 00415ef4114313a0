//! Times and chances, as a plan writes them.

use std::time::Duration;

const YEAR_SECONDS: f64 = 8766.0 * 3600.0;

/// To a tenth of its unit.
pub(super) fn roughly(duration: Duration) -> String {
    let (seconds, units) = (duration.as_secs_f64(), [(86_400.0, "d"), (3600.0, "h"), (60.0, "m")]);
    let (length, unit) =
        units.into_iter().find(|&(length, _)| seconds >= length * 0.999).unwrap_or((1.0, "s"));
    format!("{}{unit}", (seconds / length * 10.0).round() / 10.0)
}

pub(super) fn chance(chance: f64) -> String {
    match chance {
        _ if chance.fract() == 0.0 => chance.to_string(),
        0.01..0.99 => format!("{chance:.2}"),
        _ => format!("{chance:.1e}"),
    }
}

/// A time that may be too long for a `Duration`.
pub(super) fn after(seconds: f64) -> String {
    match seconds / YEAR_SECONDS {
        ..2.0 => roughly(Duration::from_secs_f64(seconds)),
        years @ ..10_000.0 => format!("{years:.0} years"),
        years => format!("{years:.1e} years"),
    }
}
