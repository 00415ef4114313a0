//! The errors of parsing and checking settings, as an operator reads them.

use crate::ClusterVersion;

const NAMES: &str = "f, f_ms, epoch, min_epoch, lease, probe_interval, inactive_after, remove_after, probe_share, tombstone_grace, \
    recover_every, f_attested, attested_masking, mobile_model, mobile_f, mobile_delay, mobile_period, domains, version";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSetting {
    #[error("write a setting as KEY=VALUE, with one of the keys {NAMES}")]
    NoValue,
    #[error("unknown setting {0:?}; the settings are {NAMES}")]
    Unknown(String),
    #[error("{0:?} is not a whole number")]
    NotANumber(String),
    #[error("{0:?} is not a whole number, nor auto")]
    NotASize(String),
    #[error("{0:?} is not a duration; write it with a unit, such as 500ms, 10s, 1h or 7d")]
    NotADuration(String),
    #[error("{name} must be from {least} to {most}")]
    OutOfRange { name: &'static str, least: String, most: String },
    #[error("mobile_model is cam, cum or off")]
    NotAModel,
    #[error("domains is on or off")]
    NotOnOrOff,
    #[error("mobile_period must be longer than mobile_delay")]
    PeriodWithinDelay,
    #[error("this release of Rota supports the versions 1 to {}", ClusterVersion::NEWEST)]
    UnknownVersion,
}
