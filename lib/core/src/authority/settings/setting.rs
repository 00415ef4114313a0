//! One setting, as it is typed and signed.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{InvalidSetting, MobileModel, Settings, duration, parse_duration};
use crate::{ClusterVersion, Extension};

/// One `KEY=VALUE`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    RecoverEvery(#[serde(with = "duration")] Duration),
    FAttested(u8),
    AttestedMasking(#[serde(with = "duration")] Duration),
    MobileModel(MobileModel),
    MobileF(u8),
    MobileDelay(#[serde(with = "duration")] Duration),
    MobilePeriod(#[serde(with = "duration")] Duration),
    /// This and the next are no part of [`Settings`], whose encoding release 1 has fixed. They go into the
    /// header's extensions.
    Version(ClusterVersion),
    /// A setting that came after version 2.
    Extension(Extension),
    /// Whether placement follows the members' domains. It is in the header's extensions too.
    Domains(bool),
}

impl Setting {
    /// `f_ms=auto`.
    pub fn auto_committee() -> Self {
        Self::Extension(Extension::auto_committee())
    }

    /// Whether `settings` leave `f_ms` at `auto`; `None` if they do not set it.
    pub fn auto_committee_among(settings: &[Self]) -> Option<bool> {
        settings.iter().rev().find_map(|setting| match setting {
            Self::FMs(_) => Some(false),
            Self::Extension(it) if it.tag == Extension::AUTO_COMMITTEE => Some(true),
            _ => None,
        })
    }

    /// The lowest cluster version whose binaries can read the setting and do what it says.
    pub fn version(&self) -> ClusterVersion {
        match *self {
            Self::Version(version) => version.max(ClusterVersion::V2),
            Self::Extension(_) | Self::Domains(_) => ClusterVersion::V2,
            _ => ClusterVersion::V1,
        }
    }

    /// Whether `settings` turn domains on or off, if either.
    pub fn domains_among(settings: &[Self]) -> Option<bool> {
        settings.iter().rev().find_map(|setting| match setting {
            Self::Domains(is_on) => Some(*is_on),
            _ => None,
        })
    }

    /// The cluster version that `settings` ask for. As with any setting, the last one counts.
    pub fn version_among(settings: &[Self]) -> Option<ClusterVersion> {
        settings.iter().rev().find_map(|setting| match setting {
            Self::Version(version) => Some(*version),
            _ => None,
        })
    }
}

impl FromStr for Setting {
    type Err = InvalidSetting;

    fn from_str(text: &str) -> Result<Self, InvalidSetting> {
        let (name, value) = text.split_once('=').ok_or(InvalidSetting::NoValue)?;
        let number = || value.trim().parse().map_err(|_| InvalidSetting::NotANumber(value.into()));
        let small = |number: u32| u8::try_from(number).unwrap_or(u8::MAX);
        let setting = match name.trim().to_ascii_lowercase().as_str() {
            "f" => Self::F(small(number()?)),
            "f_ms" if value.trim().eq_ignore_ascii_case("auto") => Self::auto_committee(),
            "f_ms" => {
                Self::FMs(small(number().map_err(|_| InvalidSetting::NotASize(value.into()))?))
            }
            "epoch" => Self::Epoch(parse_duration(value)?),
            "min_epoch" => Self::MinEpoch(parse_duration(value)?),
            "lease" => Self::Lease(parse_duration(value)?),
            "probe_interval" => Self::ProbeInterval(parse_duration(value)?),
            "inactive_after" => Self::InactiveAfter(number()?),
            "remove_after" => Self::RemoveAfter(parse_duration(value)?),
            "probe_share" => Self::ProbeShare(number()?),
            "tombstone_grace" => Self::TombstoneGrace(parse_duration(value)?),
            "recover_every" => Self::RecoverEvery(parse_duration(value)?),
            "f_attested" => Self::FAttested(small(number()?)),
            "attested_masking" => Self::AttestedMasking(parse_duration(value)?),
            "mobile_model" => Self::MobileModel(value.parse()?),
            "mobile_f" => Self::MobileF(small(number()?)),
            "mobile_delay" => Self::MobileDelay(parse_duration(value)?),
            "mobile_period" => Self::MobilePeriod(parse_duration(value)?),
            "domains" => match value.trim().to_ascii_lowercase().as_str() {
                "on" => Self::Domains(true),
                "off" => Self::Domains(false),
                _ => return Err(InvalidSetting::NotOnOrOff),
            },
            "version" => match u16::try_from(number()?).map(ClusterVersion) {
                Ok(version) if (ClusterVersion::V1..=ClusterVersion::NEWEST).contains(&version) => {
                    Self::Version(version)
                }
                _ => return Err(InvalidSetting::UnknownVersion),
            },
            _ => return Err(InvalidSetting::Unknown(name.trim().into())),
        };
        Settings::default().with(std::slice::from_ref(&setting)).check()?;
        Ok(setting)
    }
}
