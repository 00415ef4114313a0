//! The settings that the authority chooses, and their limits.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Quorums;

/// The largest `f` and `f_ms`.
pub const MAX_FAULTS: u8 = 16;

const YEAR: Duration = Duration::from_hours(365 * 24 + 6);
const NAMES: &str = "f, f_ms, epoch, min_epoch, lease, probe_interval, inactive_after, remove_after, probe_share, tombstone_grace";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub f: u8,
    pub f_ms: u8,
    #[serde(with = "duration")]
    pub epoch: Duration,
    #[serde(with = "duration")]
    pub min_epoch: Duration,
    #[serde(with = "duration")]
    pub lease: Duration,
    #[serde(with = "duration")]
    pub probe_interval: Duration,
    pub inactive_after: u32,
    #[serde(with = "duration")]
    pub remove_after: Duration,
    /// How many members one committee probes. A larger cluster draws helpers.
    pub probe_share: u32,
    /// How long the record of a deletion is kept.
    #[serde(with = "duration")]
    pub tombstone_grace: Duration,
}

/// For production: a reboot moves no data, and a weekend's outage evicts nobody.
impl Default for Settings {
    fn default() -> Self {
        Self {
            f: 1,
            f_ms: 1,
            epoch: Duration::from_mins(10),
            min_epoch: Duration::from_secs(5),
            lease: Duration::from_mins(5),
            probe_interval: Duration::from_secs(10),
            inactive_after: 90,
            remove_after: Duration::from_hours(7 * 24),
            probe_share: 1024,
            tombstone_grace: Duration::from_hours(10 * 24),
        }
    }
}

impl Settings {
    /// For trying Rota out: things happen while one watches.
    pub fn brisk() -> Self {
        Self {
            epoch: Duration::from_secs(10),
            min_epoch: Duration::from_secs(1),
            lease: Duration::from_secs(10),
            probe_interval: Duration::from_millis(500),
            inactive_after: 6,
            remove_after: Duration::from_hours(1),
            ..Self::default()
        }
    }

    pub fn group(&self) -> Quorums {
        Quorums::tolerating(self.f)
    }

    pub fn committee(&self) -> Quorums {
        Quorums::tolerating(self.f_ms)
    }

    pub fn members_needed(&self) -> usize {
        self.group().max(self.committee()).size()
    }

    /// How long a member leaves probes unanswered before it is inactive.
    pub fn silence_until_inactive(&self) -> Duration {
        self.probe_interval.saturating_mul(self.inactive_after)
    }

    pub fn with(mut self, changes: &[Setting]) -> Self {
        for change in changes {
            match *change {
                Setting::F(value) => self.f = value,
                Setting::FMs(value) => self.f_ms = value,
                Setting::Epoch(value) => self.epoch = value,
                Setting::MinEpoch(value) => self.min_epoch = value,
                Setting::Lease(value) => self.lease = value,
                Setting::ProbeInterval(value) => self.probe_interval = value,
                Setting::InactiveAfter(value) => self.inactive_after = value,
                Setting::RemoveAfter(value) => self.remove_after = value,
                Setting::ProbeShare(value) => self.probe_share = value,
                Setting::TombstoneGrace(value) => self.tombstone_grace = value,
            }
        }
        self
    }

    /// Each setting's name and value, as they are typed.
    pub fn pairs(&self) -> [(&'static str, String); 10] {
        [
            ("f", self.f.to_string()),
            ("f_ms", self.f_ms.to_string()),
            ("epoch", text(&self.epoch)),
            ("min_epoch", text(&self.min_epoch)),
            ("lease", text(&self.lease)),
            ("probe_interval", text(&self.probe_interval)),
            ("inactive_after", self.inactive_after.to_string()),
            ("remove_after", text(&self.remove_after)),
            ("probe_share", self.probe_share.to_string()),
            ("tombstone_grace", text(&self.tombstone_grace)),
        ]
    }

    pub fn check(&self) -> Result<(), InvalidSetting> {
        let at_least_ms = |ms| Duration::from_millis(ms)..=YEAR;
        within("f", self.f, 1..=MAX_FAULTS, u8::to_string)?;
        within("f_ms", self.f_ms, 1..=MAX_FAULTS, u8::to_string)?;
        within("epoch", self.epoch, at_least_ms(100), text)?;
        within("min_epoch", self.min_epoch, at_least_ms(100), text)?;
        within("lease", self.lease, at_least_ms(500), text)?;
        within("probe_interval", self.probe_interval, at_least_ms(10), text)?;
        within("inactive_after", self.inactive_after, 1..=1_000_000, u32::to_string)?;
        within("remove_after", self.remove_after, at_least_ms(100), text)?;
        within("probe_share", self.probe_share, 4..=10_000, u32::to_string)?;
        within("tombstone_grace", self.tombstone_grace, at_least_ms(4000), text)
    }
}

fn text(duration: &Duration) -> String {
    humantime::format_duration(*duration)
        .to_string()
        .replace("days", "d")
        .replace("day", "d")
        .replace(' ', "")
}

fn within<T: PartialOrd>(
    name: &'static str,
    value: T,
    range: RangeInclusive<T>,
    text: impl Fn(&T) -> String,
) -> Result<(), InvalidSetting> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(InvalidSetting::OutOfRange { name, least: text(range.start()), most: text(range.end()) })
}

/// One `KEY=VALUE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    F(u8),
    FMs(u8),
    Epoch(#[serde(with = "duration")] Duration),
    MinEpoch(#[serde(with = "duration")] Duration),
    Lease(#[serde(with = "duration")] Duration),
    ProbeInterval(#[serde(with = "duration")] Duration),
    InactiveAfter(u32),
    RemoveAfter(#[serde(with = "duration")] Duration),
    ProbeShare(u32),
    TombstoneGrace(#[serde(with = "duration")] Duration),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSetting {
    #[error("write a setting as KEY=VALUE, with one of the keys {NAMES}")]
    NoValue,
    #[error("unknown setting {0:?}; the settings are {NAMES}")]
    Unknown(String),
    #[error("{0:?} is not a whole number")]
    NotANumber(String),
    #[error("{0:?} is not a duration; write it with a unit, such as 500ms, 10s, 1h or 7d")]
    NotADuration(String),
    #[error("{name} must be from {least} to {most}")]
    OutOfRange { name: &'static str, least: String, most: String },
}

impl FromStr for Setting {
    type Err = InvalidSetting;

    fn from_str(text: &str) -> Result<Self, InvalidSetting> {
        let (name, value) = text.split_once('=').ok_or(InvalidSetting::NoValue)?;
        let number = || value.trim().parse().map_err(|_| InvalidSetting::NotANumber(value.into()));
        let small = |number: u32| u8::try_from(number).unwrap_or(u8::MAX);
        let setting = match name.trim().to_ascii_lowercase().as_str() {
            "f" => Self::F(small(number()?)),
            "f_ms" => Self::FMs(small(number()?)),
            "epoch" => Self::Epoch(parse_duration(value)?),
            "min_epoch" => Self::MinEpoch(parse_duration(value)?),
            "lease" => Self::Lease(parse_duration(value)?),
            "probe_interval" => Self::ProbeInterval(parse_duration(value)?),
            "inactive_after" => Self::InactiveAfter(number()?),
            "remove_after" => Self::RemoveAfter(parse_duration(value)?),
            "probe_share" => Self::ProbeShare(number()?),
            "tombstone_grace" => Self::TombstoneGrace(parse_duration(value)?),
            _ => return Err(InvalidSetting::Unknown(name.trim().into())),
        };
        Settings::default().with(&[setting]).check()?;
        Ok(setting)
    }
}

/// Ignores letter case, so `10M` is ten minutes and not ten months.
pub fn parse_duration(text: &str) -> Result<Duration, InvalidSetting> {
    humantime::parse_duration(&text.trim().to_ascii_lowercase())
        .map_err(|_| InvalidSetting::NotADuration(text.into()))
}

/// `10s` in files that people read.
mod duration {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    pub fn serialize<S: Serializer>(value: &Duration, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            to.collect_str(&humantime::format_duration(*value))
        } else {
            value.serialize(to)
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        if from.is_human_readable() {
            super::parse_duration(&String::deserialize(from)?).map_err(de::Error::custom)
        } else {
            Duration::deserialize(from)
        }
    }
}
