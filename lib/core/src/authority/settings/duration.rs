//! Durations as people write them, such as `10s`. The binary encoding is that of [`Duration`].

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::InvalidSetting;

/// Reads a duration with its unit. Letter case is ignored, so `10M` is ten minutes and not ten
/// months.
pub fn parse_duration(text: &str) -> Result<Duration, InvalidSetting> {
    humantime::parse_duration(&text.trim().to_ascii_lowercase())
        .map_err(|_| InvalidSetting::NotADuration(text.into()))
}

pub fn serialize<S: Serializer>(value: &Duration, to: S) -> Result<S::Ok, S::Error> {
    if to.is_human_readable() {
        to.collect_str(&humantime::format_duration(*value))
    } else {
        value.serialize(to)
    }
}

pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    if from.is_human_readable() {
        parse_duration(&String::deserialize(from)?).map_err(de::Error::custom)
    } else {
        Duration::deserialize(from)
    }
}
